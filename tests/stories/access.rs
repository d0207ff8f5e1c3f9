//! Tokens, scopes, topics and origins.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use jsonwebtoken::{EncodingKey, Header};
use reqwest::Method;

use crate::harness::*;

#[tokio::test]
async fn every_request_but_the_well_known_document_needs_a_good_token() {
    let issuer = Issuer::start().await;
    let (hub, key) = (issuer.hub(&[]), &issuer.key);
    assert_eq!(hub.get("/.well-known/fhircast-configuration").await.status, 200);
    let encoded = |value: Value| BASE64_URL_SAFE_NO_PAD.encode(value.to_string());
    let public_key_as_secret = EncodingKey::from_secret(key.jwk().to_string().as_bytes()).unwrap();
    let bad_tokens = [
        (key.token(json!({"exp": now() - 5})), "expired"),
        (key.token(json!({"exp": null})), "exp"),
        (key.token(json!({"nbf": now() + 300})), "not valid yet"),
        (key.token(json!({"aud": "other"})), "audience"),
        (key.token(json!({"aud": null})), "aud"),
        (key.token(json!({"iss": "https://other.example"})), "issuer"),
        (key.token(json!({"hub.topic": 7})), "topic claim"),
        (SigningKey::new("first").token(json!({})), "issuer's keys"),
        (format!("{}.{}.", encoded(json!({"alg": "none"})), encoded(claims(json!({})))), "asymmetric"),
        (jsonwebtoken::encode(&Header::default(), &claims(json!({})), &public_key_as_secret).unwrap(), "asymmetric"),
    ];
    let clients = bad_tokens.iter().map(|(token, problem)| (hub.with_token(token), *problem));
    for (client, problem) in clients.chain([(hub.clone(), "missing")]) {
        for reply in
            [client.form(&[]).await, client.post(&open_patient("p1")).await, client.get(&format!("/{TOPIC}")).await]
        {
            reply.refused(401, "UNAUTHENTICATED", problem);
            let fault = if problem == "missing" { "" } else { r#", error="invalid_token""# };
            assert_eq!(reply.header("www-authenticate"), format!(r#"Bearer realm="fhircast"{fault}"#));
        }
    }
    assert_eq!(hub.with_token(&key.token(json!({"aud": ["other", "hub"]}))).context().await["context.type"], "");
}

#[tokio::test]
async fn keys_rotate_and_unknown_key_ids_do_not_hammer_the_issuer() {
    let issuer = Issuer::start().await;
    let hub = issuer.hub(&[]);
    let status = async |key: &SigningKey| hub.with_token(&key.token(json!({}))).get("/t").await.status;
    for number in 0..40 {
        assert_eq!(status(&SigningKey::new(&number.to_string())).await, 401);
    }
    assert!(issuer.published.lock().fetches <= 3);

    let next = SigningKey::new("next");
    issuer.published.lock().keys = Some(vec![next.jwk()]);
    eventually(async || status(&next).await == 200).await;
    assert_eq!(status(&issuer.key).await, 401);
}

#[tokio::test]
async fn an_issuer_that_is_down_lets_nobody_in() {
    let issuer = Issuer::start().await;
    let keys = issuer.published.lock().keys.take();
    let hub = issuer.hub(&["--jwks-max-age=1s"]);
    let client = hub.with_token(&issuer.key.token(json!({})));
    client.get("/t").await.refused(503, "HUB_UNAVAILABLE", "issuer's keys");
    issuer.published.lock().keys = keys;
    eventually(async || client.get("/t").await.status == 200).await;
    issuer.published.lock().keys = None;
    eventually(async || client.get("/t").await.status == 503).await;
}

#[tokio::test]
async fn keys_can_come_from_a_file_that_changes() {
    let (files, first, second) = (Files::new(), SigningKey::new("1"), SigningKey::new("2"));
    let path = files.write("keys.json", json!({"keys": [first.jwk()]}).to_string());
    let hub = Hub::start(&[&["--jwks-file", &path, "--jwks-max-age=1s"], &Issuer::CLAIM_FLAGS[..]].concat());
    assert_eq!(hub.with_token(&first.token(json!({}))).get("/t").await.status, 200);
    files.write("keys.json", json!({"keys": [second.jwk()]}).to_string());
    eventually(async || hub.with_token(&second.token(json!({}))).get("/t").await.status == 200).await;
}

#[tokio::test]
async fn a_subscriber_gets_only_the_events_that_its_scopes_allow() {
    let issuer = Issuer::start().await;
    let hub = issuer.hub(&[]);
    let full = hub.with_token(&issuer.scoped("fhircast/*.*"));
    let narrow = hub.with_token(
        &issuer
            .key
            .token(json!({"scope": null, "scp": ["fhircast/patient-open.read", format!("fhircast/{MARKER}.*")]})),
    );
    narrow.form(&[("hub.events", REPORT_EVENTS)]).await.refused(403, "FORBIDDEN", "hub.events");
    let asked = format!("Patient-open,ImagingStudy-open,{REPORT_EVENTS}");
    let mut live = narrow.join(&asked).await;
    assert_eq!(live.confirmation["hub.events"], format!("Patient-open,{MARKER}"));

    full.publish(&measure(&full.publish_for_version(&open_report("r1", "p1")).await, "o1")).await;
    for app in [&mut live, &mut narrow.join(&asked).await] {
        assert_eq!(app.received().await.iter().map(keys).collect::<Vec<_>>(), [["patient"]]);
    }
    narrow.subscribe(&[("hub.channel.endpoint", &live.endpoint), ("hub.events", &format!("{asked},{MARKER}"))]).await;
    assert_eq!(live.story().await, ["subscribe"]);

    let reporting = full.subscribe(&[("hub.events", REPORT_EVENTS)]).await;
    narrow.unsubscribe(&reporting).await.refused(403, "FORBIDDEN", "token");
    hub.unsubscribe(&live.endpoint).await.refused(401, "UNAUTHENTICATED", "token");
}

#[tokio::test]
async fn publishing_needs_write_also_over_the_socket_and_also_for_a_retry() {
    let issuer = Issuer::start().await;
    let hub = issuer.hub(&[]);
    let reader = hub.with_token(&issuer.scoped("openid fhircast/*.read fhircast/Patient-close.write"));
    let open = open_patient("p1");
    hub.with_token(&issuer.scoped("fhircast/Patient-open.write")).publish(&open).await;
    reader.post(&open).await.refused(403, "FORBIDDEN", "fhircast/Patient-open.write");

    let mut app = reader.join("Patient-close").await;
    app.send(&open_patient("p2")).await;
    assert!(text(&issue(&app.next().await)["diagnostics"]).starts_with("FORBIDDEN"));
    app.send(&close_patient("p1")).await;
    assert_eq!(headline(&app.next().await), "Patient-close p1");
}

#[tokio::test]
async fn get_context_needs_read_on_the_open_and_content_needs_read_on_the_update() {
    let issuer = Issuer::start().await;
    let hub = issuer.hub(&[]);
    let full = hub.with_token(&issuer.scoped("fhircast/*.*"));
    full.publish(&measure(&full.publish_for_version(&open_report("r1", "p1")).await, "secret-finding")).await;
    let get = async |scope| hub.with_token(&issuer.scoped(scope)).get(&format!("/{TOPIC}")).await;
    get("fhircast/Patient-open.read fhircast/*.write").await.refused(403, "FORBIDDEN", "DiagnosticReport-open.read");
    let without = get("fhircast/DiagnosticReport-open.read").await.body;
    assert!(without.contains("MRN-p1") && !without.contains("secret-finding"));
    assert!(
        get("fhircast/DiagnosticReport-open.read fhircast/DiagnosticReport-update.read")
            .await
            .body
            .contains("secret-finding")
    );
}

#[tokio::test]
async fn a_token_with_a_topic_works_for_that_topic_alone() {
    let issuer = Issuer::start().await;
    let hub = issuer.hub(&["--jwt-topic-claim=session"]);
    let (ours, theirs) =
        [TOPIC, "other"].map(|topic| hub.with_token(&issuer.key.token(json!({"session": topic})))).into();
    let endpoint = ours.subscribe(&[]).await;
    for reply in [
        theirs.form(&[]).await,
        theirs.form(&[("hub.channel.endpoint", &endpoint)]).await,
        theirs.unsubscribe(&endpoint).await,
        theirs.post(&open_patient("p1")).await,
        theirs.get(&format!("/{TOPIC}")).await,
    ] {
        reply.refused(403, "FORBIDDEN", "hub.topic");
    }
    assert_eq!(theirs.form(&[("hub.topic", "other"), ("hub.channel.endpoint", &endpoint)]).await.status, 400);
}

#[tokio::test]
async fn a_lease_ends_with_its_token() {
    let issuer = Issuer::start().await;
    let hub = issuer.hub(&[]);
    let mut app = hub.with_token(&issuer.key.token(json!({"exp": now() + 4}))).join("Patient-open").await;
    assert!(app.confirmation["hub.lease_seconds"].as_u64().unwrap() <= 4);
    app.is_denied().await;
}

#[tokio::test]
async fn only_pages_of_the_listed_origins_may_use_the_hub() {
    let hub = Hub::start(&["--cors-origin=https://viewer.example/", "--cors-origin=https://ehr.example"]);
    let from = |origin, method| hub.request(method, "").header("origin", origin);
    let asking = |origin| from(origin, Method::OPTIONS).header("access-control-request-method", "POST");
    let preflight =
        Reply::to(asking("https://viewer.example").header("access-control-request-headers", "authorization,x-medplum"))
            .await;
    let allowed =
        ["origin", "credentials", "headers"].map(|it| preflight.header(&format!("access-control-allow-{it}")));
    assert_eq!(allowed, ["https://viewer.example", "true", "authorization,x-medplum"]);
    let refusal = Reply::to(from("https://ehr.example", Method::POST).body("{")).await;
    assert_eq!(refusal.header("access-control-allow-origin"), "https://ehr.example");
    assert!(refusal.header("access-control-expose-headers").contains("fhircast-error"));

    assert_eq!(Reply::to(asking("https://other.example")).await.header("access-control-allow-origin"), "");
    Reply::to(from("https://other.example", Method::POST).body(open_patient("p1").to_string())).await.refused(
        403,
        "FORBIDDEN",
        "--cors-origin",
    );
}

#[tokio::test]
async fn endpoints_are_right_behind_an_ingress() {
    let hub = Hub::start(&["--base-path=api/hub/", "--public-url=https://ris.example/fhircast/"]);
    assert!(hub.url().ends_with("/api/hub"));
    let endpoint = hub.subscribe(&[]).await;
    let forwarded = endpoint.replace("wss://ris.example/fhircast/", "ws://pod/api/hub/");
    assert_ne!(forwarded, endpoint);
    let mut app = hub.connect(&forwarded).await;
    hub.unsubscribe(&endpoint).await.accepted();
    app.is_denied().await;
    assert_eq!(Reply::to(hub.http.get(hub.url().replace("api/hub", "fhircast/t"))).await.status, 404);
}
