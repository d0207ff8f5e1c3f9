//! Past each limit comes a clear refusal, and other sessions carry on.

use futures_util::SinkExt;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};
use tonic::Code;

use crate::harness::*;

stories!([memory, replicas] {
    an_event_past_a_limit_of_size_depth_or_entries_is_too_large,
    a_full_session_takes_what_shrinks_it,
    an_open_past_the_limit_discards_the_oldest_context_without_content,
    subscriptions_are_limited_and_one_that_never_connects_lapses,
    an_idle_session_is_discarded_and_one_with_a_subscriber_is_not,
});

async fn an_event_past_a_limit_of_size_depth_or_entries_is_too_large(way: Way) {
    let hub = way.start(&["--max-event-bytes=300KiB", "--max-json-depth=20", "--max-bundle-entries=2"]).await;
    let version = hub.publish_for_version(&open_report("r1", "p1")).await;
    hub.post(&filler(4 << 20)).await.refused(413, "TOO_LARGE", "307200 bytes");
    let nested = |levels| event(MARKER, (0..levels).fold(json!(1), |inner, _| json!([inner])));
    hub.publish(&nested(18)).await;
    hub.post(&nested(19)).await.refused(413, "TOO_LARGE", "20 levels");
    hub.post_to("", "[".repeat(100_000) + &"]".repeat(100_000)).await.refused(413, "TOO_LARGE", "levels");
    hub.post(&update(&version, ["a", "b", "c"].map(|id| put(observation(id))))).await.refused(
        413,
        "TOO_LARGE",
        "2 entries",
    );
    let deletes = vec!["Observation/a".into(), "Observation/b".into()];
    hub.service().update(api::UpdateContentRequest { deletes, ..measurement(&version, "c") }).await.refused(
        Code::ResourceExhausted,
        "TOO_LARGE",
        "entries",
    );

    let mut app = hub.join("Home-open").await;
    app.send(&filler(310 << 10)).await;
    assert_eq!(issue(&app.next().await)["code"], "too-long");
    let _ = app.socket.send(tokio_websockets::Message::text(" ".repeat(9 << 20))).await;
    let code = soon(app.close_code()).await;
    assert!([1009, 1006].contains(&code), "{code}");
}

async fn a_full_session_takes_what_shrinks_it(way: Way) {
    let hub = way.start(&["--max-session-bytes=100KiB"]).await;
    let version = hub.publish_for_version(&open_report("r1", "p1")).await;
    let version = hub.publish_for_version(&update(&version, [put(bulky("o1", 80_000))])).await;
    hub.post(&update(&version, [put(bulky("o2", 80_000))])).await.refused(429, "LIMIT_REACHED", "delete content");
    hub.publish(&update(&version, [put(bulky("o2", 80_000)), delete("Observation/o1")])).await;
}

async fn an_open_past_the_limit_discards_the_oldest_context_without_content(way: Way) {
    let hub = way.start(&["--max-session-contexts=3"]).await;
    hub.publish(&measure(&hub.publish_for_version(&open_report("r1", "p1")).await, "o1")).await;
    for id in ["p1", "p2", "p3"] {
        hub.publish(&open_patient(id)).await;
    }
    assert_eq!(hub.service().list().await[0].open_anchors, [REPORT, "Patient/p2", "Patient/p3"]);

    let hub = way.start(&["--max-session-contexts=1"]).await;
    hub.publish(&open_patient("p1")).await;
    hub.post(&open_patient("p2")).await.refused(429, "LIMIT_REACHED", "close one");
}

async fn subscriptions_are_limited_and_one_that_never_connects_lapses(way: Way) {
    let hub = way.start(&["--max-session-subscriptions=2", "--connect-timeout=2s"]).await;
    let (mut connected, unconnected) = (hub.join("Patient-open").await, hub.subscribe(&[]).await);
    hub.form(&[]).await.refused(429, "LIMIT_REACHED", "subscriptions");
    hub.service().subscribe(on_topic()).await.refused(Code::ResourceExhausted, "LIMIT_REACHED", "subscriptions");
    eventually(async || hub.form(&[]).await.status == 202).await;
    assert_eq!(App::connect(&hub, &unconnected).await.err(), Some(404));
    assert_eq!(connected.story().await, [""; 0]);
}

async fn an_idle_session_is_discarded_and_one_with_a_subscriber_is_not(way: Way) {
    let hub = way.start(&["--idle-timeout=2s"]).await;
    let _app = hub.join("Patient-open").await;
    hub.publish(&open_patient("p1")).await;
    hub.publish(&on("idle", open_patient("p2"))).await;
    eventually(async || hub.get("/idle").await.json()["context.type"] == "").await;
    assert_eq!(hub.context().await["context.type"], "Patient");
}

#[tokio::test]
async fn sessions_and_their_rates_are_limited() {
    let hub = Hub::start(&["--max-sessions=2", "--max-session-rate=3"]);
    hub.publish(&open_patient("p1")).await;
    hub.publish(&on("second", open_patient("p1"))).await;
    hub.post(&on("third", open_patient("p1"))).await.refused(429, "LIMIT_REACHED", "sessions");
    let burst = futures_util::future::join_all((0..30).map(async |_| hub.post(&filler(0)).await)).await;
    burst.iter().find(|it| it.status != 202).unwrap().refused(429, "LIMIT_REACHED", "a second");
    hub.publish(&on("second", filler(0))).await;
    hub.publish(&close_patient("p1")).await;
    hub.publish(&on("third", open_patient("p1"))).await;
}

#[tokio::test]
async fn slow_headers_and_bodies_time_out() {
    let sidecar = Sidecar::start(&["--header-timeout=300ms", "--body-timeout=300ms"]);
    let answer_to = async |address: &str, sent: &str| {
        let (mut stream, mut answer) = (TcpStream::connect(address).await.unwrap(), String::new());
        stream.write_all(sent.as_bytes()).await.unwrap();
        soon(stream.read_to_string(&mut answer)).await.unwrap();
        answer
    };
    assert_eq!(answer_to(sidecar.http_address(), "").await, "");
    assert_eq!(answer_to(sidecar.http_address(), "POST /fhircast HTTP/1.1\r\nHost").await, "");
    assert_eq!(answer_to(&sidecar.grpc, "PRI * ").await, "");
    assert!(
        answer_to(sidecar.http_address(), "POST /fhircast HTTP/1.1\r\nContent-Length: 9\r\n\r\n{")
            .await
            .contains("did not arrive")
    );
}

#[tokio::test]
async fn a_connection_past_the_cap_is_told_so() {
    let hub = Hub::start(&["--max-connections=2"]);
    let mut app = hub.join("Patient-open").await;
    let newcomer = Client::of([hub.url().into()]);
    newcomer.get("/t").await.refused(429, "LIMIT_REACHED", "connections");
    let services = [hub.service(), hub.service()];
    for service in &services {
        service.context("").await.unwrap();
    }
    hub.service().context("").await.refused(Code::ResourceExhausted, "LIMIT_REACHED", "connections");
    assert_eq!(app.story().await, [""; 0]);
    drop(app);
    eventually(async || newcomer.get("/t").await.status == 200).await;
}

#[tokio::test]
async fn every_table_returns_to_empty() {
    let hub = Hub::start(&["--retry-window=1s"]);
    let (mut app, stream) = (hub.join(REPORT_EVENTS).await, hub.service().follow(&[]).await);
    hub.publish(&measure(&hub.publish_for_version(&open_report("r1", "p1")).await, "o1")).await;
    app.received().await;
    let tables = ["sessions", "subscriptions", "session_bytes", "pending_acknowledgements"];
    let channels = [r#"subscribers{channel="websocket"}"#, r#"subscribers{channel="grpc"}"#];
    for name in tables.iter().chain(&channels) {
        assert!(hub.nodes[0].metric(name).await > 0.0, "{name}");
    }
    hub.publish(&close_report("r1")).await;
    hub.unsubscribe(&app.endpoint).await.accepted();
    drop((app, stream));
    for name in tables.iter().chain(&channels).chain(&["queued_bytes", "request_bytes"]) {
        hub.nodes[0].until_metric(name, 0.0).await;
    }
}

#[tokio::test]
async fn white_space_that_a_context_keeps_counts_against_its_session() {
    let hub = Hub::start(&["--max-session-bytes=1MiB"]);
    let padded = |id| open_patient(id).to_string().replacen('{', &format!("{{{}", " ".repeat(600_000)), 1);
    hub.post_to("", padded("p1")).await.accepted();
    hub.post_to("", padded("p2")).await.refused(429, "LIMIT_REACHED", "a session may hold");
}

#[tokio::test]
async fn what_rules_compare_is_bounded() {
    let hub = Hub::start(&[]);
    let studies = |ids: Vec<usize>| {
        event("ImagingStudy-open", ids.iter().map(|id| keyed("study", study(&id.to_string()))).collect())
    };
    hub.post(&studies((0..1025).collect())).await.refused(413, "TOO_LARGE", "1024 entries");
    hub.post(&studies(vec![1; 9])).await.refused(413, "TOO_LARGE", "8 times");

    let identifiers: Value = (0..1000).map(|index| identifier("XX", &index.to_string())).collect();
    hub.publish(&with(open_patient("p1"), "/event/context/0/resource/identifier", identifiers)).await;
    let context = hub.service().context("").await.unwrap().unwrap();
    assert_eq!(context.resources.unwrap().patient.unwrap().identifiers.len(), 128);
}
