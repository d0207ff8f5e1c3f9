//! The tokens and keys of real identity providers, and what happens while one is down.

use axum::{Router, http::StatusCode, routing::post};
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};
use jsonwebtoken::{Algorithm, EncodingKey, Header, jwk::Jwk};
use tonic::Code;

use crate::harness::*;

#[tokio::test]
async fn scopes_may_be_roles_or_permissions() {
    let issuer = Issuer::start().await;
    let hub = issuer.hub(&[]);
    for claim in ["roles", "permissions", "scp"] {
        let client = hub.with_token(&issuer.key.token(json!({"scope": null, claim: ["fhircast/Patient-open.write"]})));
        client.publish(&open_patient("p1")).await;
        client.post(&close_patient("p1")).await.refused(403, "FORBIDDEN", "scope");
    }
}

#[tokio::test]
async fn keys_are_fetched_before_they_are_needed_and_outlast_a_failed_fetch() {
    let issuer = Issuer::start().await;
    let hub = issuer.hub(&[]);
    eventually(async || issuer.published.lock().fetches == 1).await;
    issuer.published.lock().keys = None;
    hub.with_token(&SigningKey::new("next").token(json!({}))).get("/t").await.refused(503, "HUB_UNAVAILABLE", "keys");
    hub.with_token(&issuer.key.token(json!({}))).publish(&open_patient("p1")).await;
}

#[tokio::test]
async fn a_new_key_under_the_old_id_is_noticed() {
    let (issuer, next) = (Issuer::start().await, SigningKey::new("first"));
    let hub = issuer.hub(&[]);
    hub.with_token(&issuer.key.token(json!({}))).publish(&open_patient("p1")).await;
    issuer.published.lock().keys = Some(vec![next.jwk()]);
    hub.with_token(&next.token(json!({}))).publish(&open_patient("p1")).await;
    hub.with_token(&issuer.key.token(json!({}))).get("/t").await.refused(401, "UNAUTHENTICATED", "issuer's keys");
}

#[tokio::test]
async fn keys_are_read_in_every_usual_form_and_used_only_as_they_say() {
    let pair = rcgen::KeyPair::generate_for(&rcgen::PKCS_RSA_SHA256).unwrap();
    let key = EncodingKey::from_rsa_pem(pair.serialize_pem().as_bytes()).unwrap();
    let plain = with(json!(Jwk::from_encoding_key(&key, Algorithm::RS256).unwrap()), "/alg", Value::Null);
    let modulus = BASE64_URL_SAFE_NO_PAD.decode(text(&plain["n"])).unwrap();
    let certificate = rcgen::CertificateParams::default().self_signed(&pair).unwrap();
    let changed = |name: &str, value: Value| with(plain.clone(), &format!("/{name}"), value);
    let forms = [
        (changed("n", BASE64_URL_SAFE_NO_PAD.encode([&[0], &modulus[..]].concat()).into()), 200),
        (changed("n", BASE64_STANDARD.encode(&modulus).into()), 200),
        (json!({"kty": "RSA", "x5c": [BASE64_STANDARD.encode(certificate.der())]}), 200),
        (changed("key_ops", json!(["verify"])), 200),
        (changed("key_ops", json!(["wrapKey"])), 401),
        (changed("use", "enc".into()), 401),
        (changed("alg", "PS256".into()), 401),
    ];
    let issuer = Issuer::start().await;
    let with_id = |(index, (jwk, _)): (usize, &(Value, u16))| with(jwk.clone(), "/kid", index.to_string());
    issuer.published.lock().keys = Some(forms.iter().enumerate().map(with_id).collect());
    let hub = issuer.hub(&[]);
    for (index, (jwk, status)) in forms.iter().enumerate() {
        let mut header = Header::new(Algorithm::RS256);
        header.kid = Some(index.to_string());
        let token = jsonwebtoken::encode(&header, &claims(json!({})), &key).unwrap();
        assert_eq!(hub.with_token(&token).get("/t").await.status, *status, "{jwk}");
    }
    let unsupported = format!("{}.e30.e30", BASE64_URL_SAFE_NO_PAD.encode(r#"{"alg":"ES512"}"#));
    hub.with_token(&unsupported).get("/t").await.refused(401, "UNAUTHENTICATED", "ES512, which is not supported");
}

#[tokio::test]
async fn a_set_that_is_of_no_use_is_named_at_the_start() {
    let (files, issuer) = (Files::new(), Issuer::start().await);
    let useless = json!({"kty": "EC", "crv": "P-521", "x": "AA", "y": "AA"});
    for (set, problem) in [(json!({"keys": [useless]}), "P-521"), (json!({"jwks_uri": "u"}), "use its jwks_uri")] {
        let flags = ["--check", "--jwks-file", &files.write("keys", set.to_string())];
        let output = binary().args(flags).args(Issuer::CLAIM_FLAGS).output().unwrap();
        assert!(!output.status.success() && String::from_utf8(output.stderr).unwrap().contains(problem));
    }
    for (keys, problem) in [(Some(vec![useless]), "no key that can check"), (None, "502")] {
        issuer.published.lock().keys = keys;
        let hub = issuer.hub(&[]);
        eventually(async || hub.nodes[0].log().contains(problem)).await;
    }
}

async fn bridge_with_tokens_from(issuer: &Mock, files: &Files) -> (ScriptedHub, Sidecar) {
    let (hub, secret) = (ScriptedHub::start(Script::default()).await, files.write("secret", "hunter2"));
    let flags =
        ["--upstream-token-url", &issuer.url, "--upstream-client-id=c", "--upstream-client-secret-file", &secret];
    let bridge = hub.bridge(&flags);
    (hub, bridge)
}

#[tokio::test]
async fn a_token_that_is_still_valid_is_used_while_its_issuer_is_down() {
    static IS_DOWN: std::sync::atomic::AtomicBool = std::sync::atomic::AtomicBool::new(false);
    let (issuer, _) = token_endpoint(8, |_, _| !IS_DOWN.swap(true, std::sync::atomic::Ordering::Relaxed)).await;
    let files = Files::new();
    let (_hub, bridge) = bridge_with_tokens_from(&issuer, &files).await;
    eventually(async || {
        bridge.service().context("").await.unwrap();
        bridge.log().contains("cannot renew the token")
    })
    .await;
}

#[tokio::test]
async fn oauths_error_is_passed_on_without_the_secret() {
    let body = json!({"error": "invalid_scope", "error_description": "hunter2 may not ask for that"}).to_string();
    let issuer = Mock::serve(Router::new().route("/", post((StatusCode::BAD_REQUEST, body)))).await;
    let files = Files::new();
    let (_hub, bridge) = bridge_with_tokens_from(&issuer, &files).await;
    let status = bridge.service().context("").await.refused(Code::Unauthenticated, "UNAUTHENTICATED", "invalid_scope");
    assert!(status.message().contains("[withheld] may not ask") && bridge.whole_log().await.contains("invalid_scope"));
}
