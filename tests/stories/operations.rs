//! Probes, metrics, logs and shutdown.

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use crate::harness::*;

#[tokio::test]
async fn metrics_count_what_happens() {
    let hub = Hub::start(&[]);
    let mut app = hub.join("Patient-open").await;
    for event in [open_patient("p1"), filler(0), sync_error(&json!("e1")), measure("v", "o1")] {
        hub.post(&event).await;
    }
    app.next().await;
    for name in [
        "sessions",
        r#"events_total{kind="open"}"#,
        r#"events_total{kind="other"}"#,
        r#"rejections_total{reason="CONTEXT_NOT_OPEN"}"#,
        "sync_errors_total",
        "delivery_latency_seconds_count",
        r#"delivery_latency_seconds_bucket{le="+Inf"}"#,
    ] {
        assert_eq!(hub.nodes[0].metric(name).await, 1.0, "{name}");
    }
    assert_eq!(
        (hub.nodes[0].admin_page("/livez").await.status, hub.nodes[0].admin_page("/readyz").await.status),
        (200, 200)
    );
}

#[tokio::test]
async fn each_request_gets_one_audit_line_in_which_users_text_is_one_value() {
    let issuer = Issuer::start().await;
    let subject = "forged\n\" outcome=\"ACCEPTED\u{1b}[2J";
    for format in ["text", "json"] {
        let hub = issuer.hub(&["--log-format", format]);
        let client = hub.with_token(&issuer.key.token(json!({"sub": subject})));
        client.publish(&open_patient("p1")).await;
        client.post(&measure("v", "o1")).await;
        hub.service().context("").await.unwrap();
        let log = hub.nodes[0].whole_log().await;
        let log = Vec::from_iter(log.lines().filter(|line| !line.contains("issuer's keys"))).join("\n");
        assert!(log.lines().count() == 3 && !log.contains('\u{1b}'), "{log}");
        if format == "json" {
            let lines: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
            let said: Vec<_> =
                lines.iter().map(|line| ["who", "action", "outcome"].map(|name| text(&line[name]))).collect();
            assert_eq!(
                said,
                [
                    [subject, "open", "ACCEPTED"],
                    [subject, "update", "CONTEXT_NOT_OPEN"],
                    ["127.0.0.1", "get_context", "ACCEPTED"]
                ]
            );
            assert!(
                lines.iter().all(|line| line["session"] == lines[0]["session"] && text(&line["session"]).len() == 8)
            );
        }
    }
}

#[tokio::test]
async fn no_secret_or_patient_data_reaches_logs_metrics_or_errors() {
    let issuer = Issuer::start().await;
    let (hub, token) = (issuer.hub(&["--log-level=trace"]), issuer.key.token(json!({})));
    let client = hub.with_token(&token);
    let (mut app, _stream) = (client.join(REPORT_EVENTS).await, hub.service().follow(&[]).await);
    let version = client.publish_for_version(&open_report("r1", "confidential")).await;
    app.answer(json!(500)).await;
    let version = hub.service().measure(&version, "confidential").await.unwrap().version_id;
    let mut output = hub.service().close("Patient/confidential").await.unwrap_err().to_string();
    client.publish(&event("org.example.note", json!(["confidential"]))).await;
    for reply in [
        client.post(&update(&version, [delete("Patient/confidential")])).await,
        client.post(&update(&version, [with(put(patient("confidential")), "/request/method", "confidential")])).await,
        client.post_to("", format!(r#"{{"{TOPIC}": confidential}}"#)).await,
        client.post_to("/confidential", open_patient("confidential").to_string()).await,
        client.form(&[("hub.topic", "confidential"), ("hub.channel.endpoint", &app.endpoint)]).await,
        hub.with_token(&format!("{token}x")).get(&format!("/{TOPIC}")).await,
    ] {
        assert!(reply.status >= 400);
        output += &reply.body;
    }
    client.unsubscribe(&app.endpoint).await.accepted();
    output += &(hub.nodes[0].admin_page("/metrics").await.body + &hub.nodes[0].whole_log().await);
    assert!(output.contains("audit"));
    let endpoint_secret = app.endpoint.split_at(app.endpoint.len() - 32).1;
    for secret in [TOPIC, "confidential", "Testfamily", endpoint_secret, token.rsplit('.').next().unwrap()] {
        assert!(!output.contains(secret), "{secret} is in {output}");
    }
}

#[tokio::test]
async fn sigterm_finishes_calls_flushes_queues_and_says_goodbye() {
    let mut hub = Hub::start(&["--shutdown-timeout=25s"]);
    let (mut app, (_, mut stream)) = (hub.join("Patient-open,SyncError").await, hub.service().follow(&[]).await);
    let body = open_patient("p1").to_string();
    let mut call = TcpStream::connect(hub.nodes[0].http_address()).await.unwrap();
    let head = format!("POST /fhircast HTTP/1.1\r\nExpect: 100-continue\r\nContent-Length: {}\r\n\r\n", body.len());
    call.write_all(head.as_bytes()).await.unwrap();
    call.read_exact(&mut [0; "HTTP/1.1 100 Continue\r\n\r\n".len()]).await.unwrap();

    hub.nodes[0].process.signal("TERM");
    eventually(async || hub.nodes[0].admin_page("/readyz").await.body == "not ready: shutting down\n").await;
    call.write_all(body.as_bytes()).await.unwrap();
    let mut answer = String::new();
    call.read_to_string(&mut answer).await.unwrap();
    assert!(answer.starts_with("HTTP/1.1 202"), "{answer}");

    assert_eq!((headline(&app.next().await), app.next_or_close().await), ("Patient-open p1".into(), Err(1001)));
    assert_eq!(stream.event().await.name, "Patient-open");
    stream.ending().await.refused(tonic::Code::Unavailable, "HUB_UNAVAILABLE", "shutting down");
    assert!(hub.nodes[0].process.exit().await.success());
}

#[tokio::test]
async fn clients_that_do_not_let_go_cannot_hold_up_the_exit() {
    let mut hub = Hub::start(&["--shutdown-timeout=1s", "--body-timeout=1h"]);
    let _never_read = hub.join("Patient-open").await;
    let mut call = TcpStream::connect(hub.nodes[0].http_address()).await.unwrap();
    call.write_all(b"POST /fhircast HTTP/1.1\r\nExpect: 100-continue\r\nContent-Length: 9\r\n\r\n").await.unwrap();
    call.read_exact(&mut [0; 12]).await.unwrap();
    hub.nodes[0].process.signal("TERM");
    assert!(hub.nodes[0].process.exit().await.success());
}

#[tokio::test]
async fn a_misspelled_event_name_is_pointed_out() {
    let hub = Hub::start(&[]);
    hub.service().follow(&["DiagnosticReport-open", "org.example.ping"]).await;
    hub.service().follow(&["Report-open"]).await;
    hub.subscribe(&[("hub.events", "Patient_open")]).await;
    assert_eq!(hub.nodes[0].whole_log().await.matches("misspelled").count(), 2);
}
