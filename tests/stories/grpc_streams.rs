//! A service follows a session.

use api::{session_event::Kind, subscribe_response::Item};

use crate::harness::*;

stories!([memory, bridge, replicas] {
    a_stream_starts_with_a_snapshot_and_then_has_every_event,
    a_filter_narrows_events_and_implies_opens,
    content_can_be_left_out,
    all_topics_follows_sessions_present_and_future,
});

async fn a_stream_starts_with_a_snapshot_and_then_has_every_event(way: Way) {
    let hub = way.start(&[]).await;
    hub.publish(&open_patient("p1")).await;
    let first = hub.publish_for_version(&measure(&hub.publish_for_version(&open_report("r1", "p1")).await, "o1")).await;
    let (snapshot, mut stream) = hub.service().follow(&[]).await;
    assert_eq!(snapshot.contexts.iter().map(|it| it.anchor.as_str()).collect::<Vec<_>>(), ["Patient/p1", REPORT]);
    assert_eq!(
        (snapshot.current_anchor.as_str(), &snapshot.contexts[1].version_id, ids(&snapshot.contexts[1].content)),
        (REPORT, &first, vec!["o1"])
    );

    let extension = json!({"key": "extension", "data": 7});
    let sent = with(update(&first, [put(observation("o2")), delete("Observation/o1")]), "/event/context/-", extension);
    let second = hub.publish_for_version(&with(sent.clone(), "/event/hub.event", "diagnosticreport-UPDATE")).await;
    let event = stream.event().await;
    assert_eq!(
        (event.topic.as_str(), event.name.as_str(), event.current_anchor.as_str()),
        (TOPIC, "DiagnosticReport-update", REPORT)
    );
    assert_eq!((event.id, event.time.unwrap().to_string()), (text(&sent["id"]), "2026-03-01T09:00:00Z".into()));
    let twelve = api::Measurement { value: Some(12.0), decimal: "12".into(), unit: "mm".into(), ..Default::default() };
    let added = api::Resource {
        resource_type: "Observation".into(),
        id: "o2".into(),
        json: observation("o2").to_string(),
        full_url: String::new(),
        finding: Some(api::Finding {
            id: "o2".into(),
            status: "preliminary".into(),
            measurements: vec![twelve],
            ..Default::default()
        }),
    };
    let expected = api::Update {
        anchor: REPORT.into(),
        version_id: second.clone(),
        prior_version_id: first,
        puts: vec![added],
        deletes: vec!["Observation/o1".into()],
        other: vec![api::ContextItem { key: "extension".into(), json: "7".into(), value_name: "data".into() }],
    };
    assert_eq!(event.kind, Some(Kind::Update(expected)));

    for event in [select(&["Observation/o2"]), open_patient("p1"), open_report("r1", "p1"), close_report("r1")] {
        hub.publish(&event).await;
    }
    let selected = api::Select {
        anchor: REPORT.into(),
        version_id: second,
        selection: vec!["Observation/o2".into()],
        other: vec![],
    };
    assert_eq!(stream.kind().await, Kind::Select(selected));
    assert_eq!(stream.event().await.current_anchor, "Patient/p1");
    let Kind::Open(api::Open { context: Some(resumed), implied: false, .. }) = stream.kind().await else { panic!() };
    assert_eq!((ids(&resumed.content), resumed.selection.len()), (vec!["o2"], 1));
    let closed = stream.event().await;
    assert!(closed.current_anchor.is_empty() && matches!(closed.kind, Some(Kind::Close(it)) if it.anchor == REPORT));
}

async fn a_filter_narrows_events_and_implies_opens(way: Way) {
    let hub = way.start(&[]).await;
    let (snapshot, mut stream) = hub.service().follow(&["patient-OPEN", "Patient-close"]).await;
    assert_eq!(snapshot, api::Session { topic: TOPIC.into(), ..Default::default() });
    hub.publish(&measure(&hub.publish_for_version(&open_report("r1", "p1")).await, "o1")).await;
    hub.publish(&close_patient("p1")).await;
    let event = stream.event().await;
    let Some(Kind::Open(api::Open { context: Some(context), implied: true, .. })) = event.kind else { panic!() };
    assert_eq!(
        (context.anchor.as_str(), context.version_id.as_str(), event.current_anchor.as_str()),
        ("Patient/p1", "", REPORT)
    );
    assert_eq!(stream.event().await.name, "Patient-close");
}

async fn content_can_be_left_out(way: Way) {
    let hub = way.start(&[]).await;
    let version =
        hub.publish_for_version(&measure(&hub.publish_for_version(&open_report("r1", "p1")).await, "o1")).await;
    let mut lean = hub.service().subscribe(api::SubscribeRequest { omit_content: true, ..on_topic() }).await.unwrap();
    let (_, mut full) = hub.service().follow(&[]).await;
    assert_eq!(lean.snapshot_then_live().await.contexts[0].content, []);
    hub.publish(&measure(&version, "o2")).await;
    let (Kind::Update(lean), Kind::Update(full)) = (lean.kind().await, full.kind().await) else { panic!() };
    assert_eq!((ids(&full.puts), lean), (vec!["o2"], api::Update { puts: vec![], ..full.clone() }));
}

async fn all_topics_follows_sessions_present_and_future(way: Way) {
    let hub = way.start(&[]).await;
    hub.publish(&on("present", open_patient("p1"))).await;
    hub.subscribe(&[("hub.topic", "nothing-open")]).await;
    for topic in ["present", "future", "nothing-open", "far-future"] {
        hub.service().join(topic, "", 0).await.unwrap();
    }
    let mut stream = hub.service().subscribe(on_all_topics()).await.unwrap();
    assert_eq!(stream.snapshot_then_live().await.topic, "present");
    for topic in ["future", "nothing-open", "present", "far-future"] {
        hub.publish(&on(topic, open_patient("p2"))).await;
        assert!(matches!(stream.item().await.unwrap(), Item::Event(event) if event.topic == topic));
    }
}

#[tokio::test]
async fn grpc_and_health_are_served_on_a_unix_socket() {
    use tonic_health::pb::{HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient};
    let files = Files::new();
    let flag = format!("--grpc-addr=unix:{}", files.path("grpc.sock"));
    // The first is killed, and leaves its socket behind.
    for _ in 0..2 {
        let sidecar = Sidecar::start(&[&flag]);
        sidecar.service().open(typed_report()).await.unwrap();
        for service in ["", "fhircast.v1.SessionService"] {
            let health = HealthClient::new(sidecar.service().channel)
                .check(HealthCheckRequest { service: service.into() })
                .await;
            assert_eq!(health.unwrap().into_inner().status(), ServingStatus::Serving);
        }
    }
}
