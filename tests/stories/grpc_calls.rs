//! A service acts in a session. The same stories hold through a bridge and across replicas.

use api::session_event::Kind;
use tonic::Code;

use crate::harness::*;

stories!([memory, bridge, replicas] {
    a_service_and_an_application_share_one_report,
    a_stale_update_fails_with_the_version_to_retry_with,
    a_call_repeated_with_its_event_id_gets_the_first_answer,
    each_refusal_has_its_code_and_reason,
    a_bad_request_names_its_field,
    a_close_carries_the_resources_that_were_opened,
    a_service_reports_a_sync_error,
    events_without_a_method_are_published_by_name,
    the_ira_profile_writes_ihes_shapes,
    sessions_are_listed_by_topic_in_pages,
});

async fn a_service_and_an_application_share_one_report(way: Way) {
    let hub = way.start(&[]).await;
    let (service, mut app) = (hub.service(), hub.join(REPORT_EVENTS).await);
    assert_eq!(service.context("").await.unwrap(), None);
    let opened = service.open(typed_report()).await.unwrap();
    let open = app.next().await;
    assert_eq!(
        (opened.anchor.as_str(), &open["id"], hub.version().await),
        (REPORT, &json!(opened.event_id), opened.version_id.clone())
    );

    let version = hub.publish_for_version(&measure(&opened.version_id, "by-app")).await;
    app.next().await;
    let precise = r#"{"resourceType":"Observation","id":"o1","valueQuantity":{"value":1.50}}"#;
    let puts =
        vec![api::Resource { json: precise.into(), full_url: "https://ai.example/o1".into(), ..Default::default() }];
    let request =
        api::UpdateContentRequest { puts, deletes: vec!["Observation/by-app".into()], ..measurement(&version, "") };
    let updated = service.update(request).await.unwrap();
    assert_eq!((updated.prior_version_id, &updated.version_id), (version, &hub.version().await));
    let frame = app.next_text().await;
    assert!(frame.contains(precise));
    let context = &serde_json::from_str::<Value>(&frame).unwrap()["event"]["context"];
    assert_eq!(context[0], json!({"key": "report", "reference": {"reference": REPORT}}));
    let bundle = &context[1]["resource"];
    assert!(bundle["id"].is_string() && bundle["type"] == "transaction");
    assert_eq!(bundle["entry"][0]["request"], json!({"method": "PUT", "url": "Observation/o1"}));
    assert_eq!(bundle["entry"][1], with(delete("Observation/by-app"), "/fullUrl", "Observation/by-app"));

    service.select(&["Observation/o1"]).await.unwrap();
    assert_eq!(app.next().await["event"]["context"], select(&["Observation/o1"])["event"]["context"]);
    let context = service.context(REPORT).await.unwrap().unwrap();
    assert_eq!(
        (context.content[0].json.as_str(), context.content[0].full_url.as_str()),
        (precise, "https://ai.example/o1")
    );
    assert_eq!((context.version_id, context.selection), (updated.version_id, vec!["Observation/o1".into()]));
}

async fn a_stale_update_fails_with_the_version_to_retry_with(way: Way) {
    let hub = way.start(&[]).await;
    let first = hub.publish_for_version(&open_report("r1", "p1")).await;
    let second = hub.publish_for_version(&measure(&first, "o1")).await;
    let conflict = hub.service().measure(&first, "o2").await.refused(Code::Aborted, "VERSION_CONFLICT", "version_id");
    assert_eq!((current_version(&conflict), hub.content().await.len()), (second, 1));
    hub.service().measure(&current_version(&conflict), "o2").await.unwrap();
    assert_eq!(hub.content().await.len(), 2);
}

async fn a_call_repeated_with_its_event_id_gets_the_first_answer(way: Way) {
    let hub = way.start(&[]).await;
    let mut app = hub.join(REPORT_EVENTS).await;
    let open = api::OpenContextRequest { event_id: "e1".into(), resources: Some(typed_report()), ..Default::default() };
    let opened = hub.service().open_with(open.clone()).await.unwrap();
    let update = api::UpdateContentRequest { event_id: "e2".into(), ..measurement(&opened.version_id, "o1") };
    let updated = hub.service().update(update.clone()).await.unwrap();
    let close = api::CloseContextRequest {
        topic: TOPIC.into(),
        event_id: "e3".into(),
        anchor: REPORT.into(),
        ..Default::default()
    };
    for _ in 0..2 {
        assert_eq!(hub.service().open_with(open.clone()).await.unwrap(), opened);
        assert_eq!(hub.service().update(update.clone()).await.unwrap(), updated);
        assert_eq!(hub.service().raw().close_context(close.clone()).await.unwrap().into_inner().event_id, "e3");
    }
    assert_eq!(app.story().await, ["DiagnosticReport-open r1", "DiagnosticReport-update", "DiagnosticReport-close r1"]);
}

async fn each_refusal_has_its_code_and_reason(way: Way) {
    let hub = way.start(&["--max-event-bytes=100KiB"]).await;
    let service = hub.service();
    // A bridge's own subscription makes the session known to its hub.
    if way != Way::Bridge {
        service.measure("v", "o1").await.refused(Code::NotFound, "UNKNOWN_SESSION", "topic");
    }
    hub.publish(&open_patient("p1")).await;
    service.measure("v", "o1").await.refused(Code::FailedPrecondition, "CONTEXT_NOT_OPEN", "anchor");
    service.close(REPORT).await.refused(Code::FailedPrecondition, "CONTEXT_NOT_OPEN", "anchor");
    service.context(REPORT).await.refused(Code::FailedPrecondition, "CONTEXT_NOT_OPEN", "anchor");

    let version = service.open(typed_report()).await.unwrap().version_id;
    let deleting = api::UpdateContentRequest { deletes: vec!["Patient/p1".into()], ..measurement(&version, "o1") };
    service.update(deleting).await.refused(Code::InvalidArgument, "IDENTITY_CHANGE", "deletes");
    let puts = vec![api::Resource { json: bulky("o1", 200_000).to_string(), ..Default::default() }];
    service.update(api::UpdateContentRequest { puts, ..measurement(&version, "") }).await.refused(
        Code::ResourceExhausted,
        "TOO_LARGE",
        "bytes",
    );

    hub.publish(&open_report("r2", "p2")).await;
    service.measure(&version, "o1").await.refused(Code::FailedPrecondition, "CONTEXT_NOT_CURRENT", "anchor");
    service.select(&[]).await.refused(Code::FailedPrecondition, "CONTEXT_NOT_CURRENT", "anchor");
}

async fn a_bad_request_names_its_field(way: Way) {
    let hub = way.start(&[]).await;
    let service = hub.service();
    let version = hub.publish_for_version(&open_report("r1", "p1")).await;
    let spoilers: [Spoiler<api::UpdateContentRequest>; 9] = [
        (|it| it.topic.clear(), "topic"),
        (|it| it.anchor = "r1".into(), "anchor"),
        (|it| it.version_id.clear(), "version_id"),
        (|it| it.puts[0].json = "{".into(), "puts[0].json"),
        (|it| it.puts[0].json = r#"{"resourceType":"Observation"}"#.into(), "puts[0].id"),
        (|it| it.puts[0].id = "o2".into(), "puts[0].id"),
        (|it| it.puts[0].resource_type = "Patient".into(), "puts[0].json"),
        (|it| it.deletes.push("o1".into()), "deletes[0]"),
        (|it| it.deletes.push("Observation/o1".into()), "twice"),
    ];
    for (spoil, field) in spoilers {
        let mut request = measurement(&version, "o1");
        spoil(&mut request);
        service.update(request).await.invalid(field);
    }
    Service { hub: hub.url().into(), ..service.clone() }.context("").await.invalid("hub");
    service.select(&["o1"]).await.invalid("selection[0]");
    service.subscribe(api::SubscribeRequest::default()).await.invalid("topic");
    service.subscribe(api::SubscribeRequest { events: vec!["*".into()], ..on_topic() }).await.invalid("events");
    assert_eq!(hub.version().await, version);
}

async fn a_close_carries_the_resources_that_were_opened(way: Way) {
    let hub = way.start(&[]).await;
    let (mut app, open) = (hub.join("DiagnosticReport-close").await, open_report("r1", "p1"));
    hub.publish(&open).await;
    hub.service().close(REPORT).await.unwrap();
    assert_eq!(app.next().await["event"]["context"], open["event"]["context"]);
    assert_eq!(hub.service().context("").await.unwrap(), None);
}

async fn a_service_reports_a_sync_error(way: Way) {
    let hub = way.start(&[]).await;
    let mut app = hub.join("SyncError").await;
    let (_, mut stream) = hub.service().follow(&[]).await;
    let failure = api::SyncError {
        failed_event_id: "e1".into(),
        failed_event_name: "Patient-open".into(),
        subscriber_name: "ai".into(),
        diagnostics: "no such patient".into(),
        json: String::new(),
    };
    let report =
        |failure| api::ReportSyncErrorRequest { topic: TOPIC.into(), sync_error: Some(failure), ..Default::default() };
    hub.service()
        .raw()
        .report_sync_error(report(api::SyncError { diagnostics: String::new(), ..failure.clone() }))
        .await
        .invalid("diagnostics");
    hub.service().raw().report_sync_error(report(failure.clone())).await.unwrap();
    assert_eq!(blame(&app.next().await), ["e1", "Patient-open", "ai", "ai"]);
    let Kind::SyncError(received) = stream.kind().await else { panic!() };
    assert!(received.json.contains("OperationOutcome"));
    assert_eq!(api::SyncError { json: String::new(), ..received }, failure);
}

async fn events_without_a_method_are_published_by_name(way: Way) {
    let hub = way.start(&[]).await;
    let mut app = hub.join("org.example.ping").await;
    let (_, mut stream) = hub.service().follow(&["org.example.ping", "home-open", "userlogout", "userhibernate"]).await;
    let publish = async |name: &str, items: &[api::ContextItem]| {
        let request = api::PublishEventRequest {
            topic: TOPIC.into(),
            name: name.into(),
            items: items.into(),
            ..Default::default()
        };
        hub.service().raw().publish_event(request).await
    };
    publish("patient-open", &[]).await.invalid("OpenContext");
    publish("SyncError", &[]).await.invalid("ReportSyncError");

    let items = vec![api::ContextItem { key: "Note".into(), json: "[1.50]".into(), value_name: "data".into() }];
    publish("org.example.ping", &items).await.unwrap();
    assert!(app.next_text().await.contains(r#"[{"key":"Note","data":[1.50]}]"#));
    assert_eq!(stream.kind().await, Kind::Other(api::Other { items }));

    let parameters = json!({"resourceType": "Parameters", "parameter": [{"name": "code", "valueCoding": {"code": "user-initiated"}}]});
    let reason = [api::ContextItem { key: "parameters".into(), json: parameters.to_string(), ..Default::default() }];
    for (name, expected) in [
        ("Home-open", Kind::HomeOpen(api::HomeOpen {})),
        ("UserHibernate", Kind::UserHibernate(api::UserHibernate { reason: "user-initiated".into() })),
        ("UserLogout", Kind::UserLogout(api::UserLogout { reason: "user-initiated".into() })),
    ] {
        publish(name, &reason).await.unwrap();
        assert_eq!(stream.kind().await, expected);
    }
}

async fn the_ira_profile_writes_ihes_shapes(way: Way) {
    let hub = way.start(&["--profile=ira"]).await;
    let (service, mut app) = (hub.service(), hub.join(REPORT_EVENTS).await);
    service.open(api::ContextResources { studies: vec![], ..typed_report() }).await.invalid("studies");
    let version = service.open(typed_report()).await.unwrap().version_id;
    let context = &app.next().await["event"]["context"];
    assert_eq!(entry(context, "report")["resource"]["study"], json!([{"reference": "ImagingStudy/s1"}]));
    assert_eq!(entry(context, "study")["resource"]["basedOn"][0]["identifier"]["value"], "A1");

    service.measure(&version, "o1").await.unwrap();
    let anchor = keyed("report", json!({"resourceType": "DiagnosticReport", "id": "r1"}));
    assert_eq!(app.next().await["event"]["context"][0], anchor);
    assert_eq!(service.select(&["Observation/o1", "Observation/o9"]).await.unwrap().dropped, ["Observation/o9"]);
    assert_eq!(
        app.next().await["event"]["context"],
        json!([anchor, keyed("select", json!([{"resourceType": "Observation", "id": "o1"}]))])
    );
}

async fn sessions_are_listed_by_topic_in_pages(way: Way) {
    let hub = way.start(&[]).await;
    let (service, mut streams) = (hub.service(), Vec::new());
    for topic in ["c", "a", "b"] {
        hub.publish(&on(topic, open_patient("p1"))).await;
        let target = Some(api::subscribe_request::Target::Topic(topic.into()));
        streams.push(
            service
                .subscribe(api::SubscribeRequest { target, events: vec!["patient-open".into()], ..on_topic() })
                .await
                .unwrap(),
        );
    }
    let page = async |page_size, page_token: &str| {
        let request = api::ListSessionsRequest { page_size, page_token: page_token.into(), ..Default::default() };
        hub.service().raw().list_sessions(request).await.map(tonic::Response::into_inner)
    };
    let first = page(2, "").await.unwrap();
    let second = page(2, &first.next_page_token).await.unwrap();
    let topics: Vec<_> = first.sessions.iter().chain(&second.sessions).map(|it| it.topic.as_str()).collect();
    assert_eq!((topics, second.next_page_token.as_str()), (vec!["a", "b", "c"], ""));
    let subscriber = api::Subscriber {
        name: "service".into(),
        channel_type: api::ChannelType::Grpc.into(),
        events: vec!["Patient-open".into()],
        connected: true,
    };
    let anchor = "Patient/p1".to_owned();
    assert_eq!(
        first.sessions[0],
        api::SessionSummary {
            topic: "a".into(),
            open_anchors: vec![anchor.clone()],
            current_anchor: anchor,
            subscribers: vec![subscriber]
        }
    );
    page(-1, "").await.invalid("page_size");
    page(1, "!").await.invalid("page_token");
}
