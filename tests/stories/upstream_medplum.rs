//! The bridge on Medplum's hub, as `harness::modelled` has it.

use api::{StreamState, session_event::Kind, subscribe_response::Item};
use tonic::Code;

use crate::harness::*;

stories!([medplum] {
    a_stream_is_live_only_once_the_hub_hears_for_it,
    a_renewal_loses_no_event,
    leaving_throws_nobody_else_out,
    no_increment_through_one_bridge_is_lost,
    a_close_of_a_suspended_report_is_refused_and_anothers_is_followed,
    an_update_that_would_only_be_relayed_is_not_sent,
    a_report_that_comes_back_with_its_stored_patient_takes_no_result,
    get_context_does_not_undo_a_logout,
    a_bridge_that_has_left_the_session_still_merges,
    a_bridge_that_never_saw_a_version_offers_no_other,
    an_operation_outcome_is_quoted_by_its_text,
});

fn posts(hub: &Hub) -> usize {
    hub.modelled.as_ref().unwrap().state().posted.len()
}

async fn until_left(hub: &Hub, others: usize) {
    eventually(async || hub.modelled.as_ref().unwrap().state().socket_count() == others).await;
}

/// Reads on to a snapshot.
async fn next_snapshot(stream: &mut Stream) -> api::Session {
    loop {
        if let Item::Snapshot(session) = stream.item().await.unwrap() {
            return session;
        }
    }
}

async fn a_stream_is_live_only_once_the_hub_hears_for_it(way: Way) {
    let hub = way.start(&[]).await;
    let (_, mut stream) = hub.service().follow(&[]).await;
    let open = open_patient("p1");
    hub.publish(&open).await;
    assert_eq!(stream.event().await.id, open["id"]);
}

async fn a_renewal_loses_no_event(way: Way) {
    let hub = way.start(&["--upstream-lease=500ms"]).await;
    let (_, mut stream) = hub.service().follow(&[]).await;
    while hub.modelled.as_ref().unwrap().state().forms.iter().filter(|it| it["hub.mode"] == "subscribe").count() < 5 {
        let hibernate = event("UserHibernate", json!([]));
        hub.publish(&hibernate).await;
        assert_eq!(stream.event().await.id, hibernate["id"]);
    }
}

async fn leaving_throws_nobody_else_out(way: Way) {
    let hub = way.start(&[]).await;
    let mut app = hub.join("Patient-open").await;
    hub.service().context("").await.unwrap();
    until_left(&hub, 1).await;
    assert_eq!(app.story().await, [""; 0]);
}

#[tokio::test]
async fn the_unsubscribes_of_others_never_end_a_stream() {
    let hub = Way::BridgeTo(Model::OldMedplum).start(&[]).await;
    let (_, mut stream) = hub.service().follow(&[]).await;
    for _ in 0..3 {
        hub.unsubscribe(&hub.subscribe(&[]).await).await.accepted();
        assert_eq!(stream.state().await, StreamState::Reconnecting);
        stream.snapshot_then_live().await;
    }
}

async fn no_increment_through_one_bridge_is_lost(way: Way) {
    let hub = way.start(&[]).await;
    hub.publish(&open_report("r1", "p1")).await;
    let increment_15_times = async || {
        let (service, mut acknowledged) = (hub.service(), 0);
        while acknowledged < 15 {
            let context = service.context(REPORT).await.unwrap().unwrap();
            let count = context
                .content
                .first()
                .map_or(json!(0), |it| it.json.parse::<Value>().unwrap()["valueInteger"].clone());
            let json = with(observation("counter"), "/valueInteger", count.as_u64().unwrap() + 1).to_string();
            let puts = vec![api::Resource { json, ..Default::default() }];
            match service.update(api::UpdateContentRequest { puts, ..measurement(&context.version_id, "") }).await {
                Ok(_) => acknowledged += 1,
                Err(status) => assert_eq!(status.code(), Code::Aborted, "{status}"),
            }
        }
    };
    futures_util::future::join_all([(); 6].map(|()| increment_15_times())).await;
    assert_eq!(hub.content().await[0]["valueInteger"], 90);
}

async fn a_close_of_a_suspended_report_is_refused_and_anothers_is_followed(way: Way) {
    let hub = way.start(&[]).await;
    let (_, mut stream) = hub.service().follow(&[]).await;
    let suspended = hub.publish_for_version(&open_report("r1", "p1")).await;
    hub.publish(&open_report("r2", "p1")).await;
    hub.service().close(REPORT).await.refused(Code::FailedPrecondition, "UNSUPPORTED_BY_HUB", "current context");
    hub.service().measure(&suspended, "o1").await.refused(
        Code::FailedPrecondition,
        "CONTEXT_NOT_CURRENT",
        "only the current",
    );
    assert_eq!(posts(&hub), 2);

    hub.publish(&close_report("r1")).await;
    assert_eq!(next_snapshot(&mut stream).await.current_anchor, "");
}

async fn an_update_that_would_only_be_relayed_is_not_sent(way: Way) {
    let hub = way.start(&[]).await;
    let version = hub.publish_for_version(&open_patient("p1")).await;
    let request = api::UpdateContentRequest { anchor: "Patient/p1".into(), ..measurement(&version, "o1") };
    hub.service().update(request).await.refused(Code::FailedPrecondition, "UNSUPPORTED_BY_HUB", "nothing was sent");
    assert_eq!(posts(&hub), 1);
}

async fn a_report_that_comes_back_with_its_stored_patient_takes_no_result(way: Way) {
    let hub = way.start(&[]).await;
    hub.publish(&open_report("r1", "p1")).await;
    hub.publish(&open_patient("p2")).await;
    let (_, mut stream) = hub.service().follow(&[]).await;
    hub.publish(&open_report("r1", "p2")).await;
    let Kind::Open(api::Open { context: Some(opened), .. }) = stream.kind().await else { panic!() };
    hub.service().merge(&opened.version_id, "o1").await.refused(
        Code::FailedPrecondition,
        "WRONG_CONTEXT",
        "version_id",
    );
    let report = stream.snapshot().await.contexts.pop().unwrap();
    assert_eq!((report.resources.unwrap().patient.unwrap().id.as_str(), posts(&hub)), ("p1", 3));
}

async fn get_context_does_not_undo_a_logout(way: Way) {
    let hub = way.start(&[]).await;
    hub.publish(&open_report("r1", "p1")).await;
    let (_, mut stream) = hub.service().follow(&[]).await;
    hub.publish(&event("userlogout", json!([]))).await;
    assert_eq!(next_snapshot(&mut stream).await.contexts, []);
    assert_eq!(hub.service().context("").await.unwrap(), None);
    drop(stream);
    until_left(&hub, 0).await;
    assert_eq!(hub.service().context("").await.unwrap(), None);
}

async fn a_bridge_that_has_left_the_session_still_merges(way: Way) {
    let hub = way.start(&[]).await;
    hub.publish(&open_report("r1", "p1")).await;
    let seen = hub.service().context("").await.unwrap().unwrap().version_id;
    until_left(&hub, 0).await;
    hub.publish(&measure(&seen, "o1")).await;
    hub.service().merge(&seen, "o1").await.refused(Code::FailedPrecondition, "CONTENT_CONFLICT", "may have");
    hub.service().merge(&seen, "o2").await.unwrap();

    until_left(&hub, 0).await;
    hub.publish(&close_report("r1")).await;
    hub.publish(&open_report("r1", "p2")).await;
    hub.service().merge(&seen, "o3").await.refused(Code::FailedPrecondition, "WRONG_CONTEXT", "version_id");
}

async fn a_bridge_that_never_saw_a_version_offers_no_other(way: Way) {
    let hub = way.start(&[]).await;
    let closed = hub.publish_for_version(&open_report("r1", "p1")).await;
    hub.publish(&close_report("r1")).await;
    hub.service().merge(&closed, "o1").await.refused(Code::FailedPrecondition, "CONTEXT_NOT_OPEN", "anchor");
    hub.publish(&open_report("r1", "p2")).await;
    let conflict = hub.service().merge(&closed, "o1").await.refused(Code::Aborted, "VERSION_CONFLICT", "not known");
    assert_eq!((conflict.metadata().get("fhircast-current-version"), posts(&hub)), (None, 3));
}

async fn an_operation_outcome_is_quoted_by_its_text(way: Way) {
    let hub = way.start(&[]).await;
    let version = hub.publish_for_version(&open_report("r1", "p1")).await;
    let request =
        api::UpdateContentRequest { deletes: vec!["Observation/absent".into()], ..measurement(&version, "o1") };
    let words = r#"400: "The resource to delete is not in the content""#;
    hub.service().update(request).await.refused(Code::FailedPrecondition, "REJECTED_BY_HUB", words);
}
