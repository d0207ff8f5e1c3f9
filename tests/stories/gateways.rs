//! What stands between a bridge and its hub: gateways, proxies and private certificates.

use std::sync::Arc;

use api::StreamState;
use parking_lot::Mutex;
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
};
use tonic::Code;

use crate::harness::*;

#[tokio::test]
async fn a_renewal_that_fails_for_a_moment_leaves_the_streams_alone() {
    let confirmation = json!({"hub.mode": "subscribe", "hub.lease-seconds": 6});
    let hub = ScriptedHub::start(Script { greeting: vec![confirmation], ..Script::default() }).await;
    let bridge = hub.bridge(&[]);
    let (_, mut stream) = bridge.service().follow(&[]).await;
    hub.script().form_status = Some(404);
    eventually(async || hub.script().forms.len() >= 3).await;
    hub.script().form_status = None;
    eventually(async || hub.script().forms.len() >= 4).await;
    hub.script().send(&open_patient("p1"));
    assert_eq!(stream.event().await.name, "Patient-open");
}

#[tokio::test]
async fn a_refused_handshake_is_named_by_its_status() {
    let hub = ScriptedHub::start(Script { handshake_status: Some(403), ..Script::default() }).await;
    let bridge = hub.bridge(&[]);
    bridge.service().context("").await.refused(Code::Unavailable, "HUB_UNAVAILABLE", "WebSocket answered 403");
    let mut stream = bridge.service().subscribe(on_topic()).await.unwrap();
    assert_eq!(stream.state().await, StreamState::Reconnecting);
    hub.script().handshake_status = None;
    stream.snapshot_then_live().await;
}

/// An HTTP proxy that wants the login `user:p@ss`, and takes every name for 127.0.0.1. It records each request's first line.
async fn forward_proxy() -> (String, Arc<Mutex<Vec<String>>>) {
    let (listener, seen) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), Arc::new(Mutex::new(Vec::new())));
    let (address, record) = (listener.local_addr().unwrap().to_string(), seen.clone());
    let carry = async |near: TcpStream, record: Arc<Mutex<Vec<String>>>| {
        let (mut near, mut head) = (BufReader::new(near), String::new());
        while near.read_line(&mut head).await? > 2 {}
        let [method, target, _] = head.splitn(3, ' ').collect::<Vec<_>>()[..] else { return Ok(()) };
        if !head.contains("Basic dXNlcjpwQHNz") {
            return near.write_all(b"HTTP/1.1 407 Proxy Authentication Required\r\nContent-Length: 0\r\n\r\n").await;
        }
        record.lock().push(format!("{method} {target}"));
        let port = target.trim_start_matches("http://").split([':', '/']).nth(1).unwrap();
        let mut far = TcpStream::connect(format!("127.0.0.1:{port}")).await?;
        match method {
            "CONNECT" => near.write_all(b"HTTP/1.1 200 Connection established\r\n\r\n").await?,
            _ => far.write_all(head.replacen("\r\n", "\r\nConnection: close\r\n", 1).as_bytes()).await?,
        }
        tokio::io::copy_bidirectional(&mut near, &mut far).await.map(drop)
    };
    tokio::spawn(async move {
        while let Ok((near, _)) = listener.accept().await {
            tokio::spawn(carry(near, record.clone()));
        }
    });
    (address, seen)
}

#[tokio::test]
async fn the_hub_the_token_endpoint_and_the_keys_are_reached_through_a_proxy() {
    let ((address, seen), authority, issuer) = (forward_proxy().await, Authority::new(), Issuer::start().await);
    let (proxy, served) = (format!("--proxy=http://user:p%40ss@{address}"), authority.issue("hub"));
    let requests = |start: &str| seen.lock().iter().filter(|it| it.starts_with(start)).count();

    issuer.hub(&[&proxy]).with_token(&issuer.key.token(json!({}))).publish(&open_patient("p1")).await;
    assert_eq!(requests("GET http://"), 1);

    let ((tokens, _), files) = (token_endpoint(3600, |_, _| true).await, Files::new());
    let secret = files.write("secret", "s");
    let oauth =
        ["--upstream-token-url", &tokens.url, "--upstream-client-id=c", "--upstream-client-secret-file", &secret];
    for hub in [Sidecar::start(&[]), Sidecar::start(&["--http-tls-cert", &served.cert, "--http-tls-key", &served.key])]
    {
        let direct = ["--upstream", &hub.url, "--upstream-ca", &authority.ca];
        seen.lock().clear();
        Sidecar::start(&[&direct[..], &oauth, &[&proxy]].concat()).service().open(typed_report()).await.unwrap();
        assert!(
            requests(&format!("CONNECT {}", hub.http_address())) > 0 && requests(&format!("POST {}", tokens.url)) == 1
        );

        seen.lock().clear();
        Sidecar::start(&[&direct[..], &[&proxy, "--no-proxy=127.0.0.0/8"]].concat())
            .service()
            .context("")
            .await
            .unwrap();
        assert_eq!(requests(""), 0);
    }
    let unknown = Sidecar::start(&["--upstream", "https://127.0.0.1:1/hub", &format!("--proxy={address}")]);
    unknown.service().context("").await.refused(Code::Unavailable, "HUB_UNAVAILABLE", "proxy authorization");
}

#[tokio::test]
async fn a_self_signed_certificate_may_be_its_own_ca() {
    let (files, key) = (Files::new(), rcgen::KeyPair::generate().unwrap());
    let key_file = files.write("key", key.serialize_pem());
    let signed = |name: &str, last_year| {
        // As `openssl req -x509` makes it.
        let mut params = rcgen::CertificateParams::new([name.into()]).unwrap();
        params.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
        params.not_after = rcgen::date_time_ymd(last_year, 1, 1);
        files.write(&format!("{name}{last_year}"), params.self_signed(&key).unwrap().pem())
    };
    let (good, other) = (signed("127.0.0.1", 4000), signed("127.0.0.1", 4001));
    let (misnamed, expired) = (signed("hub.example", 4000), signed("127.0.0.1", 2001));
    for (shown, trusted, problem) in [
        (&good, &good, None),
        (&good, &other, Some("CaUsedAsEndEntity")),
        (&misnamed, &misnamed, Some("not valid for name")),
        (&expired, &expired, Some("expired")),
    ] {
        let hub = Sidecar::start(&["--http-tls-cert", shown, "--http-tls-key", &key_file]);
        let outcome = Sidecar::start(&["--upstream", &hub.url, "--upstream-ca", trusted]).service().context("").await;
        match problem {
            None => drop(outcome.unwrap()),
            Some(problem) => drop(outcome.refused(Code::Unavailable, "HUB_UNAVAILABLE", problem)),
        }
    }
}
