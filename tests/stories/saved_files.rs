//! Files as people save them, and as Kubernetes replaces them.

use aws_lc_rs::{encoding::AsDer, signature};
use base64::prelude::{BASE64_STANDARD, Engine};

use crate::harness::*;

/// As Notepad saves it, and as PowerShell's `>` does.
fn on_windows(text: &str) -> [Vec<u8>; 2] {
    let text = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    [text.clone().into(), text.encode_utf16().flat_map(u16::to_le_bytes).collect()]
}

fn pem(label: &str, der: &[u8]) -> String {
    format!("-----BEGIN {label}-----\n{}\n-----END {label}-----\n", BASE64_STANDARD.encode(der))
}

/// What `--check` prints, and whether it passed.
fn check(flags: &[&str]) -> (bool, String) {
    let output = binary().arg("--check").args(flags).output().unwrap();
    (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[test]
fn every_file_is_read_as_windows_saves_it() {
    let (files, authority, key) = (Files::new(), Authority::new(), SigningKey::new("k"));
    let (issued, read) = (authority.issue("hub"), |path: &String| std::fs::read_to_string(path).unwrap());
    let texts = [
        ("--config", "profile = 'ira'\n".into()),
        ("--jwks-file", json!({"keys": [key.jwk()]}).to_string()),
        ("--grpc-tls-cert", read(&issued.cert)),
        ("--grpc-tls-key", read(&issued.key)),
        ("--grpc-client-ca", read(&authority.ca)),
        ("--upstream-ca", read(&authority.ca)),
        ("--upstream-client-key-file", key.pem.clone()),
        ("--nats-nkey-file", nkeys::KeyPair::new_user().seed().unwrap() + "\n"),
    ];
    let others = ["--upstream=http://127.0.0.1:1", "--upstream-token-url=http://127.0.0.1:1", "--upstream-client-id=c"];
    for form in 0..2 {
        let flags =
            texts.each_ref().map(|(flag, text)| format!("{flag}={}", files.write(flag, &on_windows(text)[form])));
        let flags = flags.each_ref().map(String::as_str);
        let (is_good, printed) =
            check(&[&flags[..], &others, &Issuer::CLAIM_FLAGS, &["--nats-url=127.0.0.1:1"]].concat());
        assert!(is_good, "{printed}");
    }
    assert!(check(&["--config", &files.write("ansi", b"# caf\xe9")]).1.contains("save it as UTF-8"));
}

#[test]
fn keys_are_read_in_the_usual_pem_forms_and_others_are_named() {
    let files = Files::new();
    let rsa = rcgen::KeyPair::generate_for(&rcgen::PKCS_RSA_SHA256).unwrap();
    let pkcs1 = jsonwebtoken::EncodingKey::from_rsa_pem(rsa.serialize_pem().as_bytes()).unwrap();
    let curve = signature::EcdsaKeyPair::generate(&signature::ECDSA_P256_SHA256_FIXED_SIGNING).unwrap();
    let sec1 =
        pem("EC PARAMETERS", b"\x06\x08") + &pem("EC PRIVATE KEY", curve.private_key().as_der().unwrap().as_ref());
    for (contents, said) in [
        (rsa.serialize_pem().into_bytes(), "are good"),
        (pem("RSA PRIVATE KEY", pkcs1.as_bytes()).into(), "are good"),
        (sec1.replace('\n', "\n  ").into(), "are good"),
        (pem("ENCRYPTED PRIVATE KEY", b"sealed").into(), "passphrase"),
        (rsa.serialize_der(), "convert it to PEM"),
    ] {
        let flags =
            ["--upstream=http://127.0.0.1:1", "--upstream-token-url=http://127.0.0.1:1", "--upstream-client-id=c"];
        let (_, printed) =
            check(&[&flags[..], &["--upstream-client-key-file", &files.write("key", contents)]].concat());
        assert!(printed.contains(said), "{printed}");
    }
}

#[test]
fn a_capital_m_is_not_taken_for_months() {
    assert!(check(&["--max-lease=90M"]).1.contains("`m` for minutes"));
    assert!(check(&["--max-lease=90m", "--work-retention=1month"]).0);
}

#[tokio::test]
async fn a_key_set_a_ca_and_a_signing_key_are_read_again() {
    let (files, old, new) = (Files::new(), SigningKey::new("k"), SigningKey::new("k"));
    let publish = |key: &SigningKey| files.write("keys", json!({"keys": [key.jwk()]}).to_string());
    let hub = Hub::start(&[&["--jwks-file", &publish(&old)], &Issuer::CLAIM_FLAGS[..]].concat());
    publish(&new);
    eventually(async || hub.with_token(&old.token(json!({}))).get("/t").await.status == 401).await;
    hub.with_token(&new.token(json!({}))).publish(&open_patient("p1")).await;

    let ((tokens, forms), authority) = (token_endpoint(1, |_, _| true).await, Authority::new());
    let served = authority.issue("hub");
    let hub = Sidecar::start(&["--http-tls-cert", &served.cert, "--http-tls-key", &served.key]);
    let trust = |authority: &Authority| files.write("ca", std::fs::read(&authority.ca).unwrap());
    let bridge = Sidecar::start(&[
        &format!("--upstream={}", hub.url),
        &format!("--upstream-ca={}", trust(&Authority::new())),
        &format!("--upstream-token-url={}", tokens.url),
        &format!("--upstream-client-key-file={}", files.write("key", &old.pem)),
        "--upstream-client-id=c",
    ]);
    assert!(bridge.service().context("").await.is_err());
    trust(&authority);
    files.write("key", &new.pem);
    let public = jsonwebtoken::DecodingKey::from_jwk(&serde_json::from_value(new.jwk()).unwrap()).unwrap();
    let mut validation = jsonwebtoken::Validation::new(jsonwebtoken::Algorithm::ES384);
    validation.validate_aud = false;
    let is_new = |form: &Form| jsonwebtoken::decode::<Value>(&form["client_assertion"], &public, &validation).is_ok();
    eventually(async || bridge.service().context("").await.is_ok() && forms.lock().iter().any(is_new)).await;
}

#[tokio::test]
async fn a_change_to_the_settings_file_asks_for_a_restart() {
    let files = Files::new();
    let sidecar = Sidecar::start(&["--config", &files.write("config", "profile = 'ira'")]);
    sidecar.until_ready().await;
    files.write("config", "profile = 'standard'");
    eventually(async || sidecar.log().contains("restart the sidecar")).await;
}
