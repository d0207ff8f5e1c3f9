//! Acknowledgements, and how the others learn that a subscriber did not follow.

use futures_util::SinkExt;
use tokio_websockets::Message;

use crate::harness::*;

stories!([memory, replicas] {
    a_refusal_tells_the_others_once_and_changes_no_context,
    successes_and_stray_frames_cause_nothing,
    a_sync_error_needs_its_outcome_and_never_causes_another,
    a_subscriber_that_stops_acknowledging_is_reported_and_unsubscribed,
    in_the_ira_profile_everyone_must_acknowledge,
    only_an_abnormal_leave_is_reported,
    a_subscriber_that_falls_behind_is_disconnected_and_slows_nobody,
});

async fn a_refusal_tells_the_others_once_and_changes_no_context(way: Way) {
    let hub = way.start(&[]).await;
    let (mut refusing, mut other) = (hub.join_as("pacs", "Patient-open,SyncError").await, hub.join("SyncError").await);
    for status in [json!(409), json!("500")] {
        let open = open_patient("p1");
        let version = hub.publish_for_version(&open).await;
        refusing.answer(status).await;
        let sync_error = other.next().await;
        assert_eq!(blame(&sync_error), [&text(&open["id"]), "Patient-open", "pacs", "pacs"]);
        let issue = issue(&sync_error);
        let systems = issue["details"]["coding"].as_array().unwrap().iter().map(|it| text(&it["system"]));
        let names = ["eventid", "eventname", "subscribername", "subscriber"];
        assert!(systems.eq(names.map(|name| format!("https://fhircast.hl7.org/events/syncerror/{name}"))));
        assert_eq!((&issue["severity"], &issue["code"]), (&json!("warning"), &json!("processing")));
        assert_eq!(hub.version().await, version);
    }
    assert_eq!((refusing.story().await, other.story().await), (vec![], vec![]));
}

async fn successes_and_stray_frames_cause_nothing(way: Way) {
    let hub = way.start(&[]).await;
    let (mut app, mut other) = (hub.join("Patient-open").await, hub.join("SyncError").await);
    for status in [json!(200), json!("202"), Value::Null] {
        hub.publish(&open_patient("p1")).await;
        app.answer(status).await;
    }
    for frame in [json!({"id": "unknown", "status": 500}), json!({"hub.channel.endpoint": "x"}), json!([1])] {
        app.send(&frame).await;
    }
    app.socket.send(Message::text("not JSON")).await.unwrap();
    app.socket.send(Message::binary(vec![0xFF, 0])).await.unwrap();
    app.settle().await;
    assert_eq!(other.story().await, [""; 0]);
}

async fn a_sync_error_needs_its_outcome_and_never_causes_another(way: Way) {
    let hub = way.start(&[]).await;
    let (mut refusing, mut other) = (hub.join("SyncError").await, hub.join("SyncError").await);
    hub.post(&event("SyncError", json!([]))).await.refused(400, "INVALID_REQUEST", "operationoutcome");
    hub.publish(&with(sync_error(&json!("e1")), "/event/context/0/key", "OperationOutcome")).await;
    refusing.answer(json!(500)).await;
    refusing.settle().await;
    assert_eq!(other.story().await, ["SyncError"]);
}

async fn a_subscriber_that_stops_acknowledging_is_reported_and_unsubscribed(way: Way) {
    let hub = way.start(&["--ack-timeout=1s"]).await;
    let mut never_acknowledges = hub.join("Patient-open,SyncError").await;
    let mut lapsing = hub.join_as("pacs", "Patient-open,org.example.filler").await;
    hub.publish(&open_patient("p1")).await;
    lapsing.answer(json!(200)).await;
    let unanswered = open_patient("p2");
    for event in [&filler(0), &unanswered] {
        hub.publish(event).await;
        lapsing.next().await;
    }
    lapsing.is_denied().await;
    let told = never_acknowledges.received().await;
    assert_eq!(told.iter().map(headline).collect::<Vec<_>>(), ["Patient-open p1", "Patient-open p2", "SyncError"]);
    assert_eq!(blame(&told[2]), [&text(&unanswered["id"]), "Patient-open", "pacs", "pacs"]);
    assert_eq!(App::connect(&hub, &lapsing.endpoint).await.err(), Some(404));
}

async fn in_the_ira_profile_everyone_must_acknowledge(way: Way) {
    let hub = way.start(&["--profile=ira", "--ack-timeout=500ms"]).await;
    let (mut silent, mut other) = (hub.join("DiagnosticReport-update").await, hub.join("SyncError").await);
    hub.publish(&measure(&hub.publish_for_version(&open_report("r1", "p1")).await, "o1")).await;
    silent.next().await;
    silent.is_denied().await;
    assert_eq!(blame(&other.next().await)[1], "DiagnosticReport-update");
}

async fn only_an_abnormal_leave_is_reported(way: Way) {
    let hub = way.start(&[]).await;
    let mut other = hub.join("SyncError").await;
    for code in [Some(1000), Some(1001), None] {
        hub.join("Patient-open").await.close(code).await;
    }
    drop(hub.service().follow(&[]).await);
    hub.until_connected(1).await;
    assert_eq!(other.story().await, [""; 0]);

    hub.join_as("crashing", "Patient-open").await.close(Some(1011)).await;
    assert_eq!(blame(&other.next().await)[1..], ["syncerror", "crashing", "crashing"]);
    drop(hub.join_as("vanishing", "Patient-open").await);
    assert_eq!(blame(&other.next().await)[2], "vanishing");
    assert_eq!(other.story().await, [""; 0]);
}

async fn a_subscriber_that_falls_behind_is_disconnected_and_slows_nobody(way: Way) {
    let hub = way.start(&["--max-queue-bytes=1MiB"]).await;
    let mut healthy = hub.join("org.example.filler,SyncError").await;
    let mut stalled = hub.join_as("stalled", "org.example.filler").await;
    let (_, mut stream) = hub.service().follow(&[]).await;
    let (mut sent, mut blamed) = (Vec::new(), Vec::new());
    while blamed.len() < 2 {
        assert!(sent.len() < 400, "nobody was disconnected");
        let event = filler(200_000);
        hub.publish(&event).await;
        sent.push(text(&event["id"]));
        loop {
            match healthy.next().await {
                frame if frame["id"] == event["id"] => break,
                sync_error => blamed.push(blame(&sync_error).remove(2)),
            }
        }
    }
    blamed.sort();
    assert_eq!(blamed, ["service", "stalled"]);
    let mut expected = sent.iter();
    let code = loop {
        match stalled.next_or_close().await {
            Ok(frame) => assert!(frame.contains(expected.next().unwrap()), "an event was skipped"),
            Err(code) => break code,
        }
    };
    assert_eq!(code, 1008);
    stream.ending().await.refused(tonic::Code::ResourceExhausted, "SUBSCRIBER_TOO_SLOW", "behind");
}
