//! Opening, suspending, resuming and closing, and the opens that others imply.

use crate::harness::*;

stories!([memory, replicas] {
    get_context_returns_the_context_as_opened_with_its_content,
    a_suspended_context_resumes_with_its_content_and_selection,
    closing_the_current_context_falls_back_to_nothing,
    a_close_of_what_is_not_open_is_still_broadcast,
    the_ira_profile_needs_a_session_a_patient_a_study_and_an_open_context,
    a_report_implies_the_opens_that_a_subscriber_asked_for,
    an_implied_open_is_skipped_until_something_takes_it_off_the_screen,
    a_closed_patient_is_not_implied_to_a_joiner,
    a_report_resumed_by_its_anchor_alone_implies_its_patient,
    another_person_with_the_same_id_is_implied,
    a_reconnect_never_goes_back_to_a_patient_whom_a_closed_report_replaced,
    a_patient_who_cannot_be_named_is_still_told_apart,
});

async fn get_context_returns_the_context_as_opened_with_its_content(way: Way) {
    let hub = way.start(&[]).await;
    let open = open_report("r1", "p1");
    let version = hub.publish_for_version(&open).await;
    let content = keyed("content", json!({"resourceType": "Bundle", "type": "collection"}));
    let context = with(open["event"]["context"].clone(), "/-", content);
    assert_eq!(
        hub.context().await,
        json!({"context.type": "DiagnosticReport", "context.versionId": version, "context": context})
    );
    assert_eq!(hub.get("/unknown").await.body, r#"{"context.type":"","context":[]}"#);
}

async fn a_suspended_context_resumes_with_its_content_and_selection(way: Way) {
    let hub = way.start(&[]).await;
    let first = hub.publish_for_version(&open_report("r1", "p1")).await;
    let second = hub.publish_for_version(&measure(&first, "o1")).await;
    hub.publish(&select(&["Observation/o1"])).await;
    hub.publish(&open_report("r2", "p2")).await;
    assert!(hub.content().await.is_empty());

    hub.post(&open_report("r1", "p2")).await.refused(400, "IDENTITY_CHANGE", "patient");
    let third =
        hub.publish_for_version(&with(open_report("r1", "p1"), "/event/context/0/resource/status", "final")).await;
    assert!(third != first && third != second);
    let resumed = hub.service().context("").await.unwrap().unwrap();
    assert_eq!((ids(&resumed.content), &resumed.selection[..]), (vec!["o1"], &["Observation/o1".to_owned()][..]));
    assert_eq!(resumed.resources.unwrap().report.unwrap().status, "final");
}

async fn closing_the_current_context_falls_back_to_nothing(way: Way) {
    let hub = way.start(&[]).await;
    hub.publish(&open_patient("p1")).await;
    hub.publish(&measure(&hub.publish_for_version(&open_report("r1", "p1")).await, "o1")).await;
    hub.publish(&close_report("r1")).await;
    assert_eq!(hub.context().await["context.type"], "");
    hub.publish(&open_report("r1", "p1")).await;
    hub.publish(&close_patient("p1")).await;
    assert_eq!((&hub.context().await["context.type"], hub.content().await.len()), (&json!("DiagnosticReport"), 0));
}

async fn a_close_of_what_is_not_open_is_still_broadcast(way: Way) {
    let hub = way.start(&[]).await;
    let mut app = hub.join(REPORT_EVENTS).await;
    hub.publish(&close_report("r9")).await;
    assert_eq!(app.story().await, ["DiagnosticReport-close r9"]);
}

async fn the_ira_profile_needs_a_session_a_patient_a_study_and_an_open_context(way: Way) {
    let hub = way.start(&["--profile=ira"]).await;
    hub.post(&open_report("r1", "p1")).await.refused(400, "UNKNOWN_SESSION", "hub.topic");
    hub.subscribe(&[]).await;
    for (index, key) in [(1, "study"), (2, "patient")] {
        hub.post(&with(open_report("r1", "p1"), &format!("/event/context/{index}"), Value::Null)).await.refused(
            400,
            "INVALID_REQUEST",
            key,
        );
    }
    hub.post(&close_report("r1")).await.refused(409, "CONTEXT_NOT_OPEN", "anchor");
}

async fn a_report_implies_the_opens_that_a_subscriber_asked_for(way: Way) {
    let hub = way.start(&[]).await;
    let events = "ImagingStudy-open,Encounter-open,Patient-open,Patient-close";
    let (mut ehr, mut reporting) = (hub.join(events).await, hub.join("Patient-open,DiagnosticReport-open").await);
    let open = with(
        open_report("r1", "p1"),
        "/event/context/-",
        keyed("encounter", json!({"resourceType": "Encounter", "id": "e1"})),
    );
    let open = with(open, "/event/context/-", keyed("study", study("s2")));
    hub.publish(&open).await;

    let implied = ehr.received().await;
    assert_eq!(
        implied.iter().map(headline).collect::<Vec<_>>(),
        ["Patient-open p1", "Encounter-open e1", "ImagingStudy-open s1"]
    );
    assert_eq!(
        implied.iter().map(|it| keys(it).join(" ")).collect::<Vec<_>>(),
        ["patient", "encounter patient", "study encounter patient"]
    );
    assert!(implied.iter().all(|it| it["id"] != open["id"] && it["event"].get("context.versionId").is_none()));
    assert_eq!(reporting.story().await, ["DiagnosticReport-open r1"]);
    assert_eq!(hub.join(events).await.received().await, implied);
    assert_eq!(hub.service().list().await[0].open_anchors, [REPORT]);

    hub.publish(&close_report("r1")).await;
    assert_eq!(ehr.story().await, [""; 0]);
}

async fn an_implied_open_is_skipped_until_something_takes_it_off_the_screen(way: Way) {
    let hub = way.start(&[]).await;
    let mut ehr = hub.join("Patient-open").await;
    for event in [open_patient("p1"), open_report("r1", "p1"), open_report("r2", "p2"), open_report("r1", "p1")] {
        hub.publish(&event).await;
    }
    assert_eq!(ehr.story().await, ["Patient-open p1", "Patient-open p2", "Patient-open p1"]);
    for clearing in [close_patient("p1"), event("Home-open", json!([])), event("UserLogout", json!([]))] {
        hub.publish(&clearing).await;
        hub.publish(&open_report("r1", "p1")).await;
        assert_eq!(ehr.story().await, ["Patient-open p1"]);
    }
}

async fn a_closed_patient_is_not_implied_to_a_joiner(way: Way) {
    let hub = way.start(&[]).await;
    hub.publish(&open_report("r1", "p1")).await;
    hub.publish(&close_patient("p1")).await;
    assert_eq!(hub.join("Patient-open").await.story().await, [""; 0]);
}

async fn a_report_resumed_by_its_anchor_alone_implies_its_patient(way: Way) {
    let hub = way.start(&[]).await;
    let mut app = hub.join("Patient-open").await;
    hub.publish(&open_report("r1", "p1")).await;
    hub.publish(&open_report("r2", "p2")).await;
    hub.publish(&event("DiagnosticReport-open", json!([keyed("report", report("r1"))]))).await;
    assert_eq!(app.story().await, ["Patient-open p1", "Patient-open p2", "Patient-open p1"]);
    assert_eq!(hub.join("Patient-open").await.story().await, ["Patient-open p1"]);
}

async fn another_person_with_the_same_id_is_implied(way: Way) {
    let hub = way.start(&[]).await;
    let mut app = hub.join("Patient-open").await;
    hub.publish(&open_report("r1", "p1")).await;
    hub.publish(&with(open_report("r2", "p1"), "/event/context/2/resource/identifier/0/value", "other")).await;
    assert_eq!(app.story().await, ["Patient-open p1", "Patient-open p1"]);
}

async fn a_reconnect_never_goes_back_to_a_patient_whom_a_closed_report_replaced(way: Way) {
    let hub = way.start(&[]).await;
    let mut app = hub.join("Patient-open").await;
    for event in [open_patient("p1"), open_report("r2", "p2"), close_report("r2")] {
        hub.publish(&event).await;
    }
    assert_eq!(app.story().await, ["Patient-open p1", "Patient-open p2"]);
    assert_eq!(hub.connect(&app.close(Some(1000)).await).await.story().await, ["Patient-open p2"]);
    // This one would have had the report's open, and no implied one.
    assert_eq!(hub.join("Patient-open,DiagnosticReport-open").await.story().await, ["Patient-open p1"]);
}

async fn a_patient_who_cannot_be_named_is_still_told_apart(way: Way) {
    let hub = way.start(&[]).await;
    let version = hub.publish_for_version(&open_report("r1", "p1")).await;
    let without_id = |report| with(open_report(report, "p2"), "/event/context/2/resource/id", 42);
    hub.post(&without_id("r1")).await.refused(400, "IDENTITY_CHANGE", "another patient");
    let with_odd_name = open_report("r1", "p2").to_string().replace("birthDate", r"\ud800");
    hub.post_to("", with_odd_name).await.refused(400, "IDENTITY_CHANGE", "another patient");

    hub.publish(&without_id("r2")).await;
    hub.post(&measure(&version, "o1")).await.refused(409, "CONTEXT_NOT_CURRENT", "another patient");
}
