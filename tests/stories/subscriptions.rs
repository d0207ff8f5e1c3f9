//! Subscribing, leases and reconnecting.

use crate::harness::*;

stories!([memory, replicas] {
    each_subscription_gets_its_own_endpoint_and_a_confirmation,
    the_well_known_document_matches_the_settings,
    a_bad_form_names_its_field,
    older_field_names_and_stray_spaces_are_read,
    a_joiner_gets_each_types_latest_open_as_it_was_first_sent,
    subscribing_again_replaces_the_events_and_replays_the_new_ones,
    a_lease_ends_with_a_denial_unless_it_is_renewed,
    unsubscribing_ends_one_subscription_and_no_other,
    a_client_that_reconnects_gets_the_closes_it_missed_and_then_the_opens,
    only_the_last_sixteen_missed_closes_are_kept,
    a_second_socket_replaces_the_first_quietly,
    in_the_ira_profile_an_abnormal_close_ends_the_subscription,
    a_socket_that_ignores_pings_is_dropped,
    heartbeats_go_only_to_those_who_ask,
});

async fn each_subscription_gets_its_own_endpoint_and_a_confirmation(way: Way) {
    let hub = way.start(&[]).await;
    let reply = hub.form(&[]).await.accepted();
    assert_eq!(reply.header("content-type"), "application/json");
    let endpoint = text(&reply.json()["hub.channel.endpoint"]);
    assert_ne!(endpoint, hub.subscribe(&[]).await);
    assert!(endpoint.starts_with("ws://127.0.0.1:") && !endpoint.contains(TOPIC));
    let expected =
        json!({"hub.mode": "subscribe", "hub.topic": TOPIC, "hub.events": "Patient-open", "hub.lease_seconds": 7200});
    assert_eq!(hub.connect(&endpoint).await.confirmation, expected);
    for path in ["/", "//"] {
        hub.post_to(path, "hub.channel.type=websocket&hub.mode=subscribe&hub.topic=t&hub.events=Home-open")
            .await
            .accepted();
    }
    let longest = hub.subscribe(&[("hub.lease_seconds", "99999999999999999999999")]).await;
    assert_eq!(hub.connect(&longest).await.confirmation["hub.lease_seconds"], 86400);
}

async fn the_well_known_document_matches_the_settings(way: Way) {
    for (flag, suspended) in [("--profile=standard", false), ("--suspended-updates", true), ("--profile=ira", true)] {
        let document = way.start(&[flag]).await.get("//.well-known/fhircast-configuration").await.json();
        let capabilities = json!({"supportsGetCurrentContext": true, "supportsNonCurrentContextUpdates": suspended});
        assert_eq!(document["capabilities"], capabilities);
        let release = if flag == "--profile=ira" { "R5" } else { "R4" };
        assert_eq!((&document["fhircastVersion"], &document["fhirVersion"]), (&json!("3.0.0"), &json!(release)));
        assert_eq!((&document["websocketSupport"], &document["getCurrentSupport"]), (&json!(true), &json!(true)));
        assert!(document["eventsSupported"].as_array().unwrap().contains(&json!("DiagnosticReport-update")));
    }
}

async fn a_bad_form_names_its_field(way: Way) {
    let hub = way.start(&["--profile=ira"]).await;
    hub.form(&[("hub.channel.type", "webhook")]).await.refused(400, "INVALID_REQUEST", "webhooks were removed");
    for (field, value) in [
        ("hub.channel.type", ""),
        ("hub.mode", "publish"),
        ("hub.topic", " "),
        ("hub.events", " , "),
        ("hub.events", "Patient-*"),
        ("hub.lease_seconds", "0"),
        ("hub.lease_seconds", "soon"),
        ("hub.channel.endpoint", "ws://127.0.0.1/fhircast/ws/unknown"),
        ("subscriber.name", ""),
    ] {
        hub.form(&[(field, value)]).await.refused(400, "INVALID_REQUEST", field);
    }
    assert_eq!(hub.service().list().await, []);
}

async fn older_field_names_and_stray_spaces_are_read(way: Way) {
    let hub = way.start(&[]).await;
    let padded = format!(" {TOPIC} ");
    let fields = [
        ("hub.topic", padded.as_str()),
        ("hub.events", "patient-open, Patient-close"),
        ("hub.lease", "60"),
        ("subscriber.name", ""),
        ("hub.subscriber", "dictation"),
        ("hub.secret", "ignored"),
    ];
    let mut app = hub.connect(&hub.subscribe(&fields).await).await;
    assert_eq!(app.confirmation["hub.events"], "patient-open,Patient-close");
    assert_eq!(app.confirmation["hub.lease_seconds"], 60);
    assert_eq!(hub.service().list().await[0].subscribers[0].name, "dictation");
    hub.form(&[("hub.mode", "unsubscribe"), ("endpoint", &app.endpoint)]).await.accepted();
    app.is_denied().await;
}

async fn a_joiner_gets_each_types_latest_open_as_it_was_first_sent(way: Way) {
    let hub = way.start(&[]).await;
    let events = "Patient-open,DiagnosticReport-open,Home-open";
    let mut early = hub.join(events).await;
    for event in [open_patient("p0"), event("Home-open", json!([])), open_patient("p1")] {
        hub.publish(&event).await;
    }
    let version = hub.publish_for_version(&open_report("r1", "p1")).await;
    hub.publish(&measure(&version, "o1")).await;
    assert_eq!(hub.join(events).await.received().await, early.received().await[1..]);

    hub.publish(&open_report("r2", "p1")).await;
    hub.publish(&close_report("r2")).await;
    assert_eq!(hub.join("DiagnosticReport-open").await.story().await, [""; 0]);
}

async fn subscribing_again_replaces_the_events_and_replays_the_new_ones(way: Way) {
    let hub = way.start(&[]).await;
    let mut app = hub.join("Patient-open,Patient-close").await;
    hub.publish(&open_patient("p1")).await;
    hub.publish(&open_report("r1", "p1")).await;
    assert_eq!(app.story().await, ["Patient-open p1"]);

    let events = format!("Patient-open,DiagnosticReport-open,{MARKER}");
    assert_eq!(
        hub.subscribe(&[("hub.channel.endpoint", &app.endpoint), ("hub.events", &events)]).await.rsplit('/').next(),
        app.endpoint.rsplit('/').next()
    );
    hub.publish(&close_patient("p1")).await;
    assert_eq!(app.story().await, ["subscribe", "DiagnosticReport-open r1"]);
}

async fn a_lease_ends_with_a_denial_unless_it_is_renewed(way: Way) {
    let hub = way.start(&[]).await;
    let mut renewed = hub.connect(&hub.subscribe(&[("hub.lease_seconds", "3")]).await).await;
    hub.subscribe(&[("hub.channel.endpoint", &renewed.endpoint), ("hub.events", MARKER)]).await;
    let mut lapsing = hub.connect(&hub.subscribe(&[("hub.lease_seconds", "3")]).await).await;
    lapsing.is_denied().await;
    assert_eq!(App::connect(&hub, &lapsing.endpoint).await.err(), Some(404));
    assert_eq!(renewed.story().await, ["subscribe"]);
}

async fn unsubscribing_ends_one_subscription_and_no_other(way: Way) {
    let hub = way.start(&[]).await;
    let (mut leaving, mut staying) = (hub.join("SyncError").await, hub.join("SyncError").await);
    hub.unsubscribe("").await.refused(400, "INVALID_REQUEST", "hub.channel.endpoint");
    let elsewhere = [("hub.mode", "unsubscribe"), ("hub.topic", "other"), ("hub.channel.endpoint", &staying.endpoint)];
    hub.form(&elsewhere).await.refused(400, "INVALID_REQUEST", "hub.channel.endpoint");

    hub.unsubscribe(&leaving.endpoint).await.accepted();
    leaving.is_denied().await;
    assert_eq!(App::connect(&hub, &leaving.endpoint).await.err(), Some(404));
    assert_eq!(Reply::to(hub.http.get(leaving.endpoint.replacen("ws", "http", 1))).await.status, 404);
    hub.unsubscribe(&leaving.endpoint).await.refused(400, "INVALID_REQUEST", "hub.channel.endpoint");
    assert_eq!(staying.story().await, [""; 0]);
}

async fn a_client_that_reconnects_gets_the_closes_it_missed_and_then_the_opens(way: Way) {
    let hub = way.start(&[]).await;
    let mut app = hub.join("Patient-open,Patient-close,UserLogout").await;
    for event in [close_patient("p0"), open_patient("p1")] {
        hub.publish(&event).await;
        app.answer(json!(200)).await;
    }
    let endpoint = app.close(Some(1000)).await;
    for event in [close_patient("p1"), event("UserLogout", json!([])), open_patient("p2")] {
        hub.publish(&event).await;
    }
    assert_eq!(hub.connect(&endpoint).await.story().await, ["Patient-close p1", "UserLogout", "Patient-open p2"]);
}

async fn only_the_last_sixteen_missed_closes_are_kept(way: Way) {
    let hub = way.start(&[]).await;
    let endpoint = hub.join("Patient-close").await.close(None).await;
    for number in 0..20 {
        hub.publish(&close_patient(&format!("p{number}"))).await;
    }
    let expected: Vec<_> = (4..20).map(|number| format!("Patient-close p{number}")).collect();
    assert_eq!(hub.connect(&endpoint).await.story().await, expected);
}

async fn a_second_socket_replaces_the_first_quietly(way: Way) {
    let hub = way.start(&[]).await;
    let (mut first, mut watching) = (hub.join("Patient-open").await, hub.join("SyncError").await);
    let mut second = hub.connect(&first.endpoint).await;
    assert_eq!(first.close_code().await, 1000);
    drop(first);
    hub.publish(&open_patient("p1")).await;
    assert_eq!(second.story().await, ["Patient-open p1"]);
    assert_eq!(watching.story().await, [""; 0]);
}

async fn in_the_ira_profile_an_abnormal_close_ends_the_subscription(way: Way) {
    let hub = way.start(&["--profile=ira"]).await;
    let mut watching = hub.join("SyncError").await;
    let endpoint = hub.join("Patient-open").await.close(Some(1011)).await;
    assert_eq!(issue(&watching.next().await)["severity"], "information");
    assert_eq!(App::connect(&hub, &endpoint).await.err(), Some(404));
}

async fn a_socket_that_ignores_pings_is_dropped(way: Way) {
    let hub = way.start(&["--ping-interval=700ms"]).await;
    let mut answering = hub.join("SyncError").await;
    let _never_read = hub.join_as("frozen", "Patient-open").await;
    assert_eq!(issue(&answering.next().await)["diagnostics"], "frozen stopped answering pings");
    assert_eq!(answering.story().await, [""; 0]);
}

async fn heartbeats_go_only_to_those_who_ask(way: Way) {
    let hub = way.start(&["--heartbeat-interval=500ms"]).await;
    let (mut other, mut asking) = (hub.join("Patient-open").await, hub.join("heartbeat").await);
    let (first, second) = (asking.next().await, asking.next().await);
    assert_eq!((headline(&first), keys(&first)), ("heartbeat".into(), vec!["period".into()]));
    assert_ne!(first["id"], second["id"]);
    assert_eq!(other.story().await, [""; 0]);
}
