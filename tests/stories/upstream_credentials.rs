//! How the bridge proves who it is.

use std::sync::Arc;

use axum::{Router, http::HeaderMap, response::Redirect};
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use tonic::Code;

use crate::harness::*;

#[tokio::test]
async fn a_token_file_is_read_again_and_a_refused_token_ends_the_streams() {
    let (files, hub) = (
        Files::new(),
        ScriptedHub::start(Script { authorization: Some("Bearer first".into()), ..Script::default() }).await,
    );
    let bridge = hub.bridge(&[
        "--upstream-token-file",
        &files.write("token", "first\n"),
        "--upstream-lease=1s",
        "--log-level=trace",
    ]);
    let (_, mut stream) = bridge.service().follow(&[]).await;
    files.write("token", "rotated-token");
    hub.script().authorization = Some("Bearer rotated-token".into());
    bridge.service().open(typed_report()).await.unwrap();

    hub.script().authorization = Some("Bearer third".into());
    let ending = stream.ending().await.refused(Code::Unauthenticated, "UNAUTHENTICATED", "is no good");
    let output = bridge.admin_page("/metrics").await.body + &bridge.whole_log().await + ending.message();
    assert!(["rotated-token", TOPIC, "/bind/", "MRN-"].iter().all(|secret| !output.contains(secret)), "{output}");
}

#[tokio::test]
async fn client_credentials_are_refreshed_before_expiry_and_once_on_a_401() {
    let in_the_form = |_: &HeaderMap, form: &Form| form.get("client_secret").is_some_and(|it| it == "s&cret");
    // "sidecar:s%26cret"
    let as_basic = |headers: &HeaderMap, _: &Form| {
        headers.get("authorization").is_some_and(|it| it == "Basic c2lkZWNhcjpzJTI2Y3JldA==")
    };
    for (expires_in, accepts) in [(3600, in_the_form as fn(&HeaderMap, &Form) -> bool), (1, as_basic)] {
        let ((issuer, forms), hub) =
            (token_endpoint(expires_in, accepts).await, ScriptedHub::start(Script::default()).await);
        let mut command = binary();
        command.args(ON_LOOPBACK).args([
            "--upstream",
            &hub.url(),
            "--upstream-token-url",
            &issuer.url,
            "--upstream-client-id=sidecar",
        ]);
        command.args([
            "--upstream-client-secret-env=SECRET",
            "--upstream-scope=fhircast/*.*",
            "--upstream-audience=hub",
        ]);
        let bridge = Sidecar::spawn(command.env("SECRET", "s&cret"));
        let open = async || bridge.service().open(typed_report()).await;
        open().await.unwrap();
        let form = forms.lock()[0].clone();
        assert_eq!(
            ["grant_type", "scope", "audience"].map(|name| &form[name]),
            ["client_credentials", "fhircast/*.*", "hub"]
        );
        if expires_in == 1 {
            eventually(async || open().await.is_ok() && forms.lock().len() > 2).await;
        } else {
            hub.script().authorization = Some("Bearer token-2".into());
            open().await.unwrap();
            hub.script().authorization = Some("none will do".into());
            open().await.refused(Code::Unauthenticated, "UNAUTHENTICATED", "401");
            assert_eq!(forms.lock().len(), 3);
        }
    }
}

#[tokio::test]
async fn a_signed_assertion_stands_in_for_a_secret() {
    let ((issuer, forms), hub) = (token_endpoint(3600, |_, _| true).await, ScriptedHub::start(Script::default()).await);
    let (files, key) = (Files::new(), SigningKey::new("k1"));
    let path = files.write("key.pem", &key.pem);
    let bridge = hub.bridge(&[
        "--upstream-token-url",
        &issuer.url,
        "--upstream-client-id=sidecar",
        "--upstream-client-key-file",
        &path,
        "--upstream-client-key-id=k1",
    ]);
    bridge.service().context("").await.unwrap();
    assert_eq!(hub.script().authorizations[0], "Bearer token-1");

    let mut validation = Validation::new(Algorithm::ES384);
    validation.set_audience(&[format!("{}/", issuer.url)]);
    let public = DecodingKey::from_jwk(&serde_json::from_value(key.jwk()).unwrap()).unwrap();
    let assertion = jsonwebtoken::decode::<Value>(&forms.lock()[0]["client_assertion"], &public, &validation).unwrap();
    assert_eq!(
        (assertion.header.kid.as_deref(), &assertion.claims["iss"], &assertion.claims["sub"]),
        (Some("k1"), &json!("sidecar"), &json!("sidecar"))
    );
    // Keycloak refuses one with no `iat`, and Entra a request with no `client_id`.
    assert!(assertion.claims["iat"].as_u64().unwrap() <= now() && forms.lock()[0]["client_id"] == "sidecar");
    assert!(assertion.claims["jti"].is_string() && assertion.claims["exp"].as_u64().unwrap() <= now() + 300);
}

#[tokio::test]
async fn callers_with_different_tokens_share_nothing() {
    let issuer = Issuer::start().await;
    let hub = issuer.hub(&[]);
    let bridge = Sidecar::start(&["--upstream", hub.url(), "--upstream-forward-authorization"]);
    let caller = |token: String| Service { authorization: Some(format!("Bearer {token}")), ..bridge.service() };
    let (full, narrow) = (caller(issuer.scoped("fhircast/*.*")), caller(issuer.scoped("fhircast/Patient-close.read")));
    let _stream = full.follow(&[]).await;
    full.open(typed_report()).await.unwrap();

    assert_eq!((full.list().await.len(), narrow.list().await.len()), (1, 0));
    narrow.context("").await.refused(Code::PermissionDenied, "FORBIDDEN", "get-context");
    bridge.service().context("").await.refused(Code::Unauthenticated, "UNAUTHENTICATED", "authorization");
    caller("forged".into()).subscribe(on_topic()).await.refused(Code::Unauthenticated, "UNAUTHENTICATED", "401");
    caller(issuer.key.token(json!({"hub.topic": "other"}))).context("").await.refused(
        Code::PermissionDenied,
        "FORBIDDEN",
        "403",
    );
}

#[tokio::test]
async fn a_token_is_not_sent_along_a_redirect() {
    let (files, elsewhere) = (Files::new(), ScriptedHub::start(Script::default()).await);
    let target = elsewhere.url();
    let redirecting =
        Mock::serve(Router::new().fallback(move || std::future::ready(Redirect::temporary(&target)))).await;
    let bridge =
        Sidecar::start(&["--upstream", &redirecting.url, "--upstream-token-file", &files.write("token", "secret")]);
    bridge.service().context("").await.refused(Code::FailedPrecondition, "REJECTED_BY_HUB", "307");
    assert_eq!(elsewhere.script().authorizations, [""; 0]);
}

#[tokio::test]
async fn https_and_wss_work_with_a_private_ca_and_a_client_certificate() {
    use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
    let authority = Authority::new();
    let (served, ours) = (authority.issue("ingress"), authority.issue("bridge"));

    // An ingress that ends TLS and requires a client certificate.
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let mut roots = rustls::RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(&authority.ca).unwrap()).unwrap();
    let verifier =
        rustls::server::WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone()).build().unwrap();
    let config = rustls::ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_client_cert_verifier(verifier);
    let config = config.with_single_cert(
        vec![CertificateDer::from_pem_file(&served.cert).unwrap()],
        PrivateKeyDer::from_pem_file(&served.key).unwrap(),
    );
    let (acceptor, listener) = (
        tokio_rustls::TlsAcceptor::from(Arc::new(config.unwrap())),
        tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap(),
    );
    let url = format!("https://{}/fhircast", listener.local_addr().unwrap());
    let hub = Hub::start(&["--public-url", &url]);
    let behind = hub.nodes[0].http_address().to_owned();
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            let (accepting, connecting) = (acceptor.accept(stream), tokio::net::TcpStream::connect(behind.clone()));
            tokio::spawn(
                async move { tokio::io::copy_bidirectional(&mut accepting.await?, &mut connecting.await?).await },
            );
        }
    });

    let trust = ["--upstream-ca", &authority.ca];
    let identity = ["--upstream-tls-cert", &ours.cert, "--upstream-tls-key", &ours.key];
    let open = async |flags: &[&str]| {
        Sidecar::start(&[&["--upstream", &url], flags].concat()).service().open(typed_report()).await
    };
    open(&identity).await.refused(Code::Unavailable, "HUB_UNAVAILABLE", "certificate");
    open(&trust).await.refused(Code::Unavailable, "HUB_UNAVAILABLE", "out of reach");
    assert_eq!(open(&[&trust[..], &identity].concat()).await.unwrap().version_id, hub.version().await);
}
