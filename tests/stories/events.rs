//! Publishing: what is read, what is passed on, and retries.

use crate::harness::*;

stories!([memory, replicas] {
    an_event_may_be_posted_to_its_topics_url,
    a_body_is_read_in_every_encoding_that_says_what_it_is,
    an_event_may_be_sent_over_the_socket,
    a_malformed_event_names_its_field_and_reaches_nobody,
    timestamps_are_passed_on_unless_they_precede_the_latest_open,
    context_and_unknown_members_are_passed_on_as_written,
    each_subscriber_gets_the_name_as_it_spelled_it,
    every_resource_type_can_be_an_anchor_and_other_names_change_nothing,
    home_open_suspends_and_logout_discards_once_everyone_has_left,
    a_resource_may_be_named_in_every_form,
    a_retry_gets_the_first_answer_and_no_second_broadcast,
    an_open_that_a_sync_error_named_is_broadcast_again_while_it_is_the_latest,
});

async fn an_event_may_be_posted_to_its_topics_url(way: Way) {
    let hub = way.start(&[]).await;
    let reply = hub.post_to(&format!("/{TOPIC}"), open_patient("p1").to_string()).await.accepted();
    assert_eq!((reply.header("content-type"), reply.body.as_str()), ("", ""));
    hub.post_to("/other", open_patient("p2").to_string()).await.refused(400, "INVALID_REQUEST", "hub.topic");
    assert_eq!(hub.context().await["context"][0]["resource"]["id"], "p1");

    hub.post_to("/a%2Fb.%2A%20%C3%A9%3E", on("a/b.* é>", open_patient("p3")).to_string()).await.accepted();
    assert_eq!(hub.get("/a%2Fb.%2A%20%C3%A9%3E").await.json()["context"][0]["resource"]["id"], "p3");
}

async fn a_body_is_read_in_every_encoding_that_says_what_it_is(way: Way) {
    let hub = way.start(&[]).await;
    let mut app = hub.join("Patient-open").await;
    let fresh = || {
        serde_json::to_string_pretty(&with(open_patient("p1"), "/event/context/0/resource/name/0/family", "Müller=😀"))
            .unwrap()
    };
    let utf16 = |text: String, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<_>>();
    let marked = || format!("\u{feff}{}", fresh());
    for body in [
        marked().into_bytes(),
        utf16(marked(), u16::to_le_bytes),
        utf16(marked(), u16::to_be_bytes),
        fresh().replace('\n', "\r\n").into_bytes(),
        fresh().replace('ü', "\\u00fc").replace("hub.topic", "hub\\u002etopic").into_bytes(),
    ] {
        hub.post_to("", body).await.accepted();
        assert_eq!(app.next().await["event"]["context"][0]["resource"]["name"][0]["family"], "Müller=😀");
    }
    let latin1 = fresh().chars().map(|it| it as u8).map(|it| it.max(b' ')).collect();
    for body in [latin1, utf16(fresh(), u16::to_le_bytes)] {
        hub.post_to("", body).await.refused(400, "INVALID_REQUEST", "encoding");
    }
}

async fn an_event_may_be_sent_over_the_socket(way: Way) {
    let hub = way.start(&[]).await;
    let (mut sender, mut other) = (hub.join("Patient-open").await, hub.join("Patient-open,SyncError").await);
    sender.send(&with(open_patient("p1"), "/event/context.versionId", Value::Null)).await;
    assert_eq!(headline(&sender.next().await), "Patient-open p1");

    for (rejected, reason) in
        [(on("other", open_patient("p2")), "INVALID_REQUEST"), (measure("v", "o1"), "CONTEXT_NOT_OPEN")]
    {
        sender.send(&rejected).await;
        let sync_error = sender.next().await;
        assert_eq!((headline(&sync_error), &blame(&sync_error)[0]), ("syncerror".into(), &text(&rejected["id"])));
        assert!(text(&issue(&sync_error)["diagnostics"]).starts_with(reason));
    }
    assert_eq!(other.story().await, ["Patient-open p1"]);
}

async fn a_malformed_event_names_its_field_and_reaches_nobody(way: Way) {
    let hub = way.start(&[]).await;
    let mut app = hub.join("Patient-open,SyncError").await;
    for field in ["/timestamp", "/id", "/event", "/event/hub.topic", "/event/hub.event"] {
        hub.post(&with(open_patient("p1"), field, Value::Null)).await.refused(
            400,
            "INVALID_REQUEST",
            field.rsplit('/').next().unwrap(),
        );
    }
    hub.post(&with(open_patient("p1"), "/event/context", "patient")).await.refused(400, "INVALID_REQUEST", "context");
    hub.post(&with(open_patient("p1"), "/event/context/0/resource/id", "")).await.refused(
        400,
        "INVALID_REQUEST",
        "`patient`",
    );
    for body in ["", "{", "[]", "null"] {
        hub.post_to("", body).await.refused(400, "INVALID_REQUEST", "JSON");
    }
    assert_eq!(app.story().await, [""; 0]);
    assert_eq!(hub.context().await, json!({"context.type": "", "context": []}));
}

async fn timestamps_are_passed_on_unless_they_precede_the_latest_open(way: Way) {
    let hub = way.start(&[]).await;
    let mut app = hub.join("Patient-open,Patient-close").await;
    for (event, sent, received) in [
        (open_patient("p1"), "2026-03-01T12:00:00.1234567+02:00", None),
        (open_patient("p2"), "2026-03-01T011:14:24.31", None),
        (open_patient("p3"), "2026-03-01T10:30:00", None),
        (open_patient("p4"), "2026-03-01T11:00:00+01:00", Some("2026-03-01T10:30:00.001Z")),
        (close_patient("p4"), "2020-01-01T00:00:00Z", Some("2026-03-01T10:30:00.002Z")),
    ] {
        hub.publish(&with(event, "/timestamp", sent)).await;
        assert_eq!(app.next().await["timestamp"], received.unwrap_or(sent));
    }
}

async fn context_and_unknown_members_are_passed_on_as_written(way: Way) {
    let hub = way.start(&[]).await;
    let mut apps = [hub.join("Patient-open").await, hub.join("Patient-open").await];
    let context = r#"[ {"key":"patient", "resource":{"resourceType":"Patient","id":"p1","x":1.50,"y":1E400}} ]"#;
    let definition =
        format!(r#"{{"hub.topic":"{TOPIC}","hub.event":"Patient-open","inner":[2.0],"context":{context}}}"#);
    hub.post_to("", format!(r#"{{"timestamp":"now","id":"e1","outer":1.10,"event":{definition}}}"#)).await.accepted();
    for app in &mut apps {
        let frame = app.next_text().await;
        assert!(
            [context, r#""outer":1.10"#, r#""inner":[2.0]"#, r#""id":"e1""#].iter().all(|it| frame.contains(it)),
            "{frame}"
        );
        assert_eq!(app.story().await, [""; 0]);
    }
}

async fn each_subscriber_gets_the_name_as_it_spelled_it(way: Way) {
    let hub = way.start(&[]).await;
    let (mut lower, mut upper) = (hub.join("patient-open,org.example.ping").await, hub.join("PATIENT-OPEN").await);
    hub.publish(&with(open_patient("p1"), "/event/hub.event", "pAtIeNt-OpEn")).await;
    hub.publish(&event("Org.Example.Ping", json!([]))).await;
    assert_eq!(lower.story().await, ["patient-open p1", "org.example.ping"]);
    assert_eq!(upper.story().await, ["PATIENT-OPEN p1"]);
}

async fn every_resource_type_can_be_an_anchor_and_other_names_change_nothing(way: Way) {
    let hub = way.start(&[]).await;
    let mut app = hub.join("Widget-open").await;
    for anchor_type in ["ServiceRequest", "Media", "ImagingSelection"] {
        let anchor =
            keyed(&anchor_type.to_lowercase(), json!({"resourceType": anchor_type, "id": "x", "identifier": 7}));
        let version = hub.publish_for_version(&event(&format!("{anchor_type}-open"), json!([anchor]))).await;
        let update = with(measure(&version, "o1"), "/event/hub.event", format!("{anchor_type}-update"));
        hub.publish(&with(update, "/event/context/0", anchor)).await;
        assert_eq!((&hub.context().await["context.type"], hub.content().await.len()), (&json!(anchor_type), 1));
    }
    let before = hub.context().await;
    hub.publish(&event("Widget-open", json!([keyed("widget", json!({"resourceType": "Widget", "id": "w"}))]))).await;
    assert_eq!((app.story().await, hub.context().await), (vec!["Widget-open w".into()], before));
}

async fn home_open_suspends_and_logout_discards_once_everyone_has_left(way: Way) {
    let hub = way.start(&[]).await;
    let app = hub.join("UserLogout").await;
    for name in ["Home-open", "UserLogout"] {
        hub.publish(&open_report("r1", "p1")).await;
        hub.publish(&event(name, json!([]))).await;
        assert_eq!(hub.context().await["context.type"], "");
        assert!(hub.service().context(REPORT).await.is_ok());
    }
    let mut late = hub.join("DiagnosticReport-open,Home-open").await;
    assert_eq!(late.story().await, [""; 0]);
    late.close(None).await;
    assert!(hub.service().context(REPORT).await.is_ok());
    app.close(None).await;
    eventually(async || hub.service().context(REPORT).await.is_err()).await;
}

async fn a_resource_may_be_named_in_every_form(way: Way) {
    let hub = way.start(&[]).await;
    hub.publish(&open_report("r1", "p1")).await;
    for (index, anchor) in [
        json!({"key": "Report", "resource": {"resourceType": "DiagnosticReport", "id": "r1"}}),
        json!({"key": "REPORT", "reference": "DiagnosticReport/r1", "resource": null}),
        json!({"key": "report", "reference": {"reference": "https://ehr.example/fhir/DiagnosticReport/r1/_history/2"}}),
    ]
    .into_iter()
    .enumerate()
    {
        hub.publish(&with(measure(&hub.version().await, &format!("o{index}")), "/event/context/0", anchor)).await;
    }
    assert_eq!(hub.content().await.len(), 3);
}

async fn a_retry_gets_the_first_answer_and_no_second_broadcast(way: Way) {
    let hub = way.start(&[]).await;
    let mut app = hub.join(REPORT_EVENTS).await;
    let open = open_report("r1", "p1");
    let update = measure(&hub.publish_for_version(&open).await, "o1");
    let version = hub.publish_for_version(&update).await;
    hub.publish(&open).await;
    let repeated = hub.post(&with(update.clone(), "/timestamp", "2026-03-01T09:00:05Z")).await.accepted();
    assert_eq!((repeated.header("fhircast-repeat"), hub.version().await), (version.as_str(), version.clone()));
    assert_eq!(app.story().await, ["DiagnosticReport-open r1", "DiagnosticReport-update"]);

    hub.publish(&with(measure(&version, "o2"), "/id", update["id"].clone())).await;
    assert_eq!(app.story().await, ["DiagnosticReport-update"]);

    // Two markers and one update have followed it so far.
    for _ in 0..252 {
        hub.publish(&filler(0)).await;
    }
    hub.publish(&update).await;
    hub.publish(&filler(0)).await;
    hub.post(&update).await.refused(400, "VERSION_CONFLICT", "versionId");
}

async fn an_open_that_a_sync_error_named_is_broadcast_again_while_it_is_the_latest(way: Way) {
    let hub = way.start(&[]).await;
    let mut app = hub.join("Patient-open").await;
    let open = open_patient("p1");
    let version = hub.publish_for_version(&open).await;
    hub.publish(&sync_error(&open["id"])).await;
    assert_eq!(hub.publish_for_version(&open).await, version);
    assert_eq!(app.next().await, app.next().await);

    hub.publish(&open_patient("p2")).await;
    hub.publish(&open).await;
    assert_eq!(app.story().await, ["Patient-open p2"]);
}

#[tokio::test]
async fn a_known_member_in_another_letter_case_is_not_passed_on() {
    let hub = Hub::start(&[]);
    let mut app = hub.join("UserHibernate").await;
    let sent = event("UserHibernate", json!([]));
    hub.publish(&with(with(sent.clone(), "/event/Hub.Event", "Patient-open"), "/ID", "other")).await;
    assert_eq!(app.next().await, sent);
}
