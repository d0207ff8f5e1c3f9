//! What browsers, desktop shells, load balancers and gRPC libraries do.

use std::io::Write;

use flate2::{Compression, write::GzEncoder};
use futures_util::StreamExt;
use http_body_util::{BodyExt, Full};
use prost::Message as _;
use reqwest::Method;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use crate::harness::*;

stories!([memory, replicas] {
    a_browser_that_returns_to_a_forgotten_endpoint_is_denied,
    an_update_may_have_its_bundle_under_the_key_content,
});

async fn a_browser_that_returns_to_a_forgotten_endpoint_is_denied(way: Way) {
    let hub = way.start(&[]).await;
    let ended = hub.subscribe(&[]).await;
    hub.unsubscribe(&ended).await.accepted();
    assert_eq!(App::connect(&hub, &ended).await.err(), Some(404));
    for (endpoint, header) in [(ended.clone(), "origin"), (ended + "x", "sec-fetch-mode")] {
        let browser = tokio_websockets::ClientBuilder::new().uri(&endpoint).unwrap();
        let browser = browser.add_header(header.parse().unwrap(), "https://viewer.example".parse().unwrap()).unwrap();
        let stream = TcpStream::connect(hub.nodes[0].http_address()).await.unwrap();
        let (mut socket, _) = browser.connect_on(stream).await.unwrap();
        let denial = soon(socket.next()).await.unwrap().unwrap().as_text().unwrap().to_owned();
        assert!(denial.contains(r#""hub.mode":"denied""#) && !denial.contains(TOPIC), "{denial}");
        assert_eq!(u16::from(soon(socket.next()).await.unwrap().unwrap().as_close().unwrap().0), 1000);
    }
}

async fn an_update_may_have_its_bundle_under_the_key_content(way: Way) {
    let hub = way.start(&[]).await;
    let version = hub.publish_for_version(&open_report("r1", "p1")).await;
    let (mut app, (_, mut stream)) = (hub.join("DiagnosticReport-update").await, hub.service().follow(&[]).await);
    let sent = with(measure(&version, "o1"), "/event/context/1/key", "content");
    hub.publish(&sent).await;
    assert_eq!(app.next().await["event"]["context"], sent["event"]["context"]);
    let api::session_event::Kind::Update(update) = stream.kind().await else { panic!("no update") };
    assert_eq!((ids(&update.puts), update.other.len()), (vec!["o1"], 0));
    assert_eq!(hub.content().await, [observation("o1")]);
}

#[tokio::test]
async fn a_subscription_in_json_is_told_to_be_a_form() {
    let subscription = json!({"hub.mode": "subscribe", "hub.topic": TOPIC, "hub.events": "Patient-open"});
    Hub::start(&[]).post(&subscription).await.refused(400, "INVALID_REQUEST", "x-www-form-urlencoded");
}

#[tokio::test]
async fn a_desktop_shell_has_an_origin_of_its_own_scheme() {
    let hub = Hub::start(&["--cors-origin=tauri://localhost,https://Viewer.example:443/"]);
    for (origin, status) in [("tauri://localhost", 202), ("https://viewer.example", 202), ("app://localhost", 403)] {
        let request = hub.request(Method::POST, "").header("origin", origin).body(open_patient("p1").to_string());
        let reply = Reply::to(request).await;
        assert_eq!((reply.status, reply.header("access-control-allow-origin") == origin), (status, status == 202));
    }
}

#[tokio::test]
async fn an_endpoint_is_secure_if_its_request_was_before_a_proxy() {
    for (name, value) in [("x-forwarded-proto", "https, http"), ("forwarded", r#"for=192.0.2.1; proto="HTTPS""#)] {
        let hub = Hub::start(&[]);
        let form = "hub.channel.type=websocket&hub.mode=subscribe&hub.topic=t&hub.events=Patient-open";
        let reply = Reply::to(hub.request(Method::POST, "").header(name, value).body(form)).await;
        assert!(text(&reply.json()["hub.channel.endpoint"]).starts_with("wss://"));
        assert!(hub.nodes[0].whole_log().await.contains("--public-url"));
    }
}

#[tokio::test]
async fn refusals_have_the_headers_that_their_rfcs_ask_for() {
    let issuer = Issuer::start().await;
    let hub = issuer.hub(&[]);
    let client = hub.with_token(&issuer.scoped("fhircast/Patient-open.read"));
    for (path, allowed) in [("", "POST"), ("/topic", "GET, HEAD, POST")] {
        let reply = Reply::to(client.request(Method::PUT, path)).await;
        assert_eq!((reply.status, reply.header("allow")), (405, allowed));
    }
    let forbidden = client.post(&open_patient("p1")).await;
    assert_eq!(forbidden.header("www-authenticate"), r#"Bearer realm="fhircast", error="insufficient_scope""#);
    let handshake = hub.http.get(client.subscribe(&[]).await.replacen("ws", "http", 1)).header("upgrade", "websocket");
    let reply = Reply::to(handshake.header("connection", "upgrade").header("sec-websocket-version", "8")).await;
    assert_eq!((reply.status, reply.header("sec-websocket-version")), (400, "13"));
}

#[tokio::test]
async fn a_connection_is_kept_between_requests_for_longer_than_it_has_for_its_first() {
    let sidecar = Sidecar::start(&["--header-timeout=300ms"]);
    let (mut used, mut reply) = (TcpStream::connect(sidecar.http_address()).await.unwrap(), [0; 1000]);
    for _ in 0..3 {
        used.write_all(b"GET /fhircast/t HTTP/1.1\r\nHost: hub\r\n\r\n").await.unwrap();
        let length = soon(used.read(&mut reply)).await.unwrap();
        assert!(reply[..length].starts_with(b"HTTP/1.1 200"));
        let mut silent = TcpStream::connect(sidecar.http_address()).await.unwrap();
        soon(silent.read_to_end(&mut Vec::new())).await.unwrap();
    }
}

#[tokio::test]
async fn calls_that_time_out_together_leave_their_channel_alone() {
    let hub = Hub::start(&[]);
    let service = hub.service();
    let (_, mut stream) = service.follow(&[]).await;
    // So that the calls and their resets arrive in one read.
    hub.nodes[0].process.signal("STOP");
    let calls = (0..100).map(|_| tokio::time::timeout(std::time::Duration::from_millis(200), service.context("")));
    assert!(futures_util::future::join_all(calls).await.iter().all(Result::is_err));
    tokio::time::sleep(std::time::Duration::from_millis(100)).await;
    hub.nodes[0].process.signal("CONT");
    hub.publish(&open_patient("p1")).await;
    assert_eq!(stream.event().await.name, "Patient-open");
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[tokio::test]
async fn a_request_may_be_gzipped_and_inflates_no_further_than_an_event() {
    let hub = Hub::start(&["--max-event-bytes=64KiB"]);
    let call = async |method: &str, message: Vec<u8>| {
        let packed = gzip(&message);
        let frame = [&[1][..], &(packed.len() as u32).to_be_bytes(), &packed].concat();
        let request = hyper::Request::post(format!("/{method}")).header("content-type", "application/grpc");
        let request = request.header("grpc-encoding", "gzip").body(tonic::body::Body::new(Full::from(frame))).unwrap();
        let (head, body) = tower::ServiceExt::oneshot(hub.service().channel, request).await.unwrap().into_parts();
        let trailers = body.collect().await.unwrap().trailers().cloned().unwrap_or(head.headers);
        trailers["grpc-status"].to_str().unwrap().to_owned()
    };
    let open = |event_id: String| api::OpenContextRequest {
        topic: TOPIC.into(),
        resources: Some(typed_report()),
        event_id,
        ..Default::default()
    };
    assert_eq!(call("fhircast.v1.SessionService/OpenContext", open("e1".into()).encode_to_vec()).await, "0");
    assert_eq!(hub.context().await["context.type"], "DiagnosticReport");
    assert_eq!(call("fhircast.v1.SessionService/OpenContext", open("e".repeat(1 << 20)).encode_to_vec()).await, "8");
    assert_eq!(call("grpc.health.v1.Health/Check", Vec::new()).await, "0");

    for (event, status) in [(open_patient("p2"), 202), (filler(1 << 20), 413)] {
        let request = hub.request(Method::POST, "").header("content-encoding", "gzip");
        assert_eq!(Reply::to(request.body(gzip(event.to_string().as_bytes()))).await.status, status);
    }
}
