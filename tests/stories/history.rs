//! What a session remembers, what the log says of it, and the trace context that goes with an event.

use api::ReceiptState as State;

use crate::harness::*;

const TRACE: &str = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";

stories!([memory, replicas] {
    a_history_shows_what_each_subscriber_made_of_an_event,
    refusals_and_retries_are_remembered_with_their_senders,
    an_applications_trace_context_reaches_streams_tasks_and_the_log,
    a_history_has_the_last_64_requests_and_outlives_its_session,
    a_services_trace_context_reaches_streams_and_the_hub,
});
stories!([bridge] {
    a_history_has_the_last_64_requests_and_outlives_its_session,
    a_services_trace_context_reaches_streams_and_the_hub,
});

fn receipts(entry: &api::HistoryEntry) -> Vec<(&str, State, u32)> {
    entry.receipts.iter().map(|it| (it.subscriber_name.as_str(), it.state(), it.status)).collect()
}

async fn a_history_shows_what_each_subscriber_made_of_an_event(way: Way) {
    let hub = way.start(&["--ack-timeout=1s"]).await;
    let mut apps = Vec::new();
    for name in ["follower", "refuser", "regretter", "silent"] {
        apps.push(hub.join_as(name, REPORT_EVENTS).await);
    }
    let (mut chart, _deaf) = (hub.join_as("chart", "Patient-open").await, hub.join_as("deaf", "Home-open").await);
    hub.subscribe(&[("subscriber.name", "absent"), ("hub.events", REPORT_EVENTS)]).await;
    let _stream = hub.service().follow(&[]).await;
    // Only a subscriber that has answered before is held to it.
    let (marker, open) = (event(MARKER, json!([])), open_report("r1", "p1"));
    hub.publish(&marker).await;
    apps[3].next_or_close().await.unwrap();
    apps[3].send(&json!({"id": marker["id"], "status": 200})).await;

    hub.publish(&open).await;
    for (app, status) in apps.iter_mut().chain([&mut chart]).zip([200, 409, 202, 0, 200]).filter(|(_, it)| *it > 0) {
        app.answer(json!(status)).await;
    }
    let named = json!({"system": "https://fhircast.hl7.org/events/syncerror/subscriber", "code": "regretter"});
    hub.publish(&with(sync_error(&open["id"]), "/event/context/0/resource/issue/0/details/coding/-", named)).await;
    eventually(async || hub.service().history().await.iter().any(|it| it.name == "unsubscribe")).await;

    let history = hub.service().history().await;
    let entry = history.iter().find(|it| it.event_id == open["id"]).unwrap();
    assert_eq!((&*entry.name, &*entry.anchor, &*entry.sender), ("DiagnosticReport-open", REPORT, "127.0.0.1"));
    let expected = [
        ("follower", State::Followed, 200),
        ("refuser", State::Refused, 409),
        ("regretter", State::Refused, 202),
        ("silent", State::TimedOut, 0),
        ("chart", State::Followed, 200),
        ("deaf", State::NotSubscribed, 0),
        ("absent", State::NotConnected, 0),
        ("service", State::Sent, 0),
    ];
    assert_eq!(receipts(entry), expected);
    let told =
        |name: &str, detail: &str| history.iter().filter(|it| it.name == name && it.detail.contains(detail)).count();
    assert_eq!([told("subscribe", "absent"), told("connect", "chart"), told("SyncError", "status 409")], [1, 1, 1]);
    assert!(!format!("{history:?}").contains("Testfamily"));

    let log = hub.nodes[0].whole_log().await;
    let warning = format!(r#"subscriber="refuser" event="DiagnosticReport-open" event_id={}"#, open["id"]);
    assert_eq!(log.lines().filter(|it| it.contains("WARN SyncError") && it.ends_with(&warning)).count(), 1, "{log}");
    assert!(!log.contains("no such report"));
}

async fn refusals_and_retries_are_remembered_with_their_senders(way: Way) {
    let hub = way.start(&[]).await;
    let (first, second) = (open_patient("p1"), open_report("r1", "p1"));
    for event in
        [&first, &second, &first, &measure("stale", "o1"), &with(open_patient("p2"), "/timestamp", Value::Null)]
    {
        hub.post(event).await;
    }
    hub.service().close("Patient/unknown").await.unwrap_err();
    let history = hub.service().history().await;
    let told: Vec<_> = history.iter().map(|it| format!("{} {} {}", it.name, it.sender, it.refusal)).collect();
    let expected = [
        "Patient-open 127.0.0.1 ",
        "DiagnosticReport-open 127.0.0.1 ",
        "Patient-open 127.0.0.1 ",
        "DiagnosticReport-update 127.0.0.1 VERSION_CONFLICT",
        "Patient-open 127.0.0.1 INVALID_REQUEST",
        "Patient-close 127.0.0.1 CONTEXT_NOT_OPEN",
    ];
    assert_eq!(told, expected);
    assert!(history[2].detail.contains("retry") && history[4].detail.contains("timestamp is required"));
}

async fn a_history_has_the_last_64_requests_and_outlives_its_session(way: Way) {
    let hub = way.start(&["--retry-window=100ms"]).await;
    let mut ids = Vec::new();
    for _ in 0..40 {
        ids.push(hub.service().open(typed_report()).await.unwrap().event_id);
        ids.push(hub.service().close(REPORT).await.unwrap().event_id);
    }
    eventually(async || hub.nodes[0].service().list().await.is_empty()).await;
    let history = hub.service().history().await;
    assert_eq!(Vec::from_iter(history.iter().map(|it| it.event_id.clone())), ids[16..]);
    assert!(history.iter().all(|it| it.sender == "127.0.0.1"));
}

async fn an_applications_trace_context_reaches_streams_tasks_and_the_log(way: Way) {
    let hub = way.start(&[]).await;
    let mut worker = hub.service().worker(group("tracer", BOTH)).await;
    let (_, mut stream) = hub.nodes.last().unwrap().service().follow(&["Patient-open", "DiagnosticReport-close"]).await;
    let other_trace = TRACE.replace("0af7", "1bc2");
    for (event, trace) in [(open_report("r1", "p1"), TRACE), (close_report("r1"), &other_trace)] {
        let post = http().post(&hub.nodes[0].url).header("traceparent", trace);
        Reply::to(post.body(event.to_string())).await.accepted();
        let task = worker.task().await;
        assert_eq!([stream.event().await.traceparent, task.traceparent.clone()], [trace; 2]);
        hub.service().finish(&task, Vec::new()).await.unwrap();
    }
    assert!(hub.nodes[0].whole_log().await.contains(&format!(r#"traceparent="{TRACE}""#)));
}

async fn a_services_trace_context_reaches_streams_and_the_hub(way: Way) {
    let hub = way.start(&[]).await;
    hub.publish(&open_report("r1", "p1")).await;
    let ((_, mut near), (_, mut far)) = (hub.service().follow(&[]).await, hub.nodes[0].service().follow(&[]).await);
    let mut close = tonic::Request::new(api::CloseContextRequest {
        topic: TOPIC.into(),
        anchor: REPORT.into(),
        ..Default::default()
    });
    close.metadata_mut().insert("traceparent", TRACE.parse().unwrap());
    hub.service().raw().close_context(close).await.unwrap();
    assert_eq!([near.event().await.traceparent, far.event().await.traceparent], [TRACE; 2]);
}

#[tokio::test]
async fn histories_keep_to_an_eighth_of_the_budget() {
    let hub = Hub::start(&["--max-total-bytes=1MiB"]);
    for topic in 0..600 {
        hub.post(&on(&topic.to_string(), measure("v", "o1"))).await.refused(400, "UNKNOWN_SESSION", "");
    }
    eventually(async || hub.nodes[0].metric("history_bytes").await <= 131_072.0).await;
    hub.publish(&open_patient("p1")).await;
    assert_eq!(hub.service().history().await.len(), 1);
    assert_eq!(hub.nodes[0].metric(r#"call_duration_seconds_count{via="http",action="update"}"#).await, 600.0);
}

#[tokio::test]
async fn names_that_callers_chose_stay_text_in_the_log() {
    let hub = Hub::start(&[]);
    let forged = "x\" outcome=\"FORGED";
    let mut app = hub.join_as(forged, forged).await;
    hub.publish(&with(event(forged, json!([])), "/id", forged)).await;
    app.answer(json!(500)).await;
    app.send(&json!({"id": "a\nb", "event": {"hub.event": "c\n\u{1b}[2J"}})).await;
    app.next().await;
    let log = hub.nodes[0].whole_log().await;
    assert_eq!(log.matches("WARN SyncError").count(), 2, "{log}");
    assert!(
        !log.contains(r#"outcome="FORGED"#) && log.lines().all(|it| it.starts_with("20") && !it.contains('\u{1b}')),
        "{log}"
    );
}

#[tokio::test]
async fn subscribers_of_one_name_are_told_apart() {
    let hub = Hub::start(&[]);
    let (mut follower, mut refuser) = (hub.join("Patient-open,SyncError").await, hub.join("Patient-open").await);
    hub.publish(&open_patient("p1")).await;
    follower.answer(json!(200)).await;
    follower.settle().await;
    refuser.answer(json!(409)).await;
    follower.next().await;
    let history = hub.service().history().await;
    assert_eq!(receipts(&history[4]), [("viewer", State::Followed, 200), ("viewer", State::Refused, 409)]);
}

#[tokio::test]
async fn a_token_for_another_topic_leaves_no_entry() {
    let issuer = Issuer::start().await;
    let hub = issuer.hub(&[]);
    let outsider = hub.with_token(&issuer.key.token(json!({"hub.topic": "another"})));
    outsider.form(&[]).await.refused(403, "FORBIDDEN", "topic");
    outsider.post(&open_patient("p1")).await.refused(403, "FORBIDDEN", "topic");
    assert_eq!(hub.service().history().await, []);
}
