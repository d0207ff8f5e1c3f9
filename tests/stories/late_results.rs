//! A service's result that comes after the report has moved on.

use api::session_event::Kind;
use tonic::Code;

use crate::harness::*;

stories!([memory, replicas, bridge] {
    a_merge_conflicts_with_a_put_a_delete_or_an_open_of_the_same_resource,
    a_merge_reaches_back_1024_versions,
    a_merge_is_an_ordinary_update_on_the_wire_and_its_retry_is_a_retry,
    merges_that_race_all_arrive,
    an_open_says_whether_it_resumes,
    a_sidecar_that_saw_nothing_of_it_still_knows_a_versions_opening,
    a_stream_does_not_keep_a_logged_out_users_report,
});

async fn a_merge_conflicts_with_a_put_a_delete_or_an_open_of_the_same_resource(way: Way) {
    let hub = way.start(&[]).await;
    let (service, _stream) = (hub.service(), hub.service().follow(&[]).await);
    hub.publish(&open_report("r1", "p1")).await;
    let seen =
        hub.publish_for_version(&update(&hub.version().await, ["o1", "o2", "o3"].map(|id| put(observation(id))))).await;
    let correction = with(observation("o1"), "/valueQuantity/value", 9);
    hub.publish(&update(&seen, [put(correction.clone()), delete("Observation/o2")])).await;
    hub.publish(&with(open_report("r1", "p1"), "/event/context/0/resource/status", "final")).await;

    let merge = async |put: Value, deletes: &[&str]| {
        let puts = vec![api::Resource { json: put.to_string(), ..Default::default() }];
        let deletes = deletes.iter().map(|it| it.to_string()).collect();
        service.update(api::UpdateContentRequest { puts, deletes, merge: true, ..measurement(&seen, "") }).await
    };
    for (put, deletes) in [
        (observation("o1"), &[][..]),
        (observation("o2"), &[]),
        (report("r1"), &[]),
        (observation("o4"), &["Observation/o1"]),
    ] {
        merge(put, deletes).await.refused(Code::FailedPrecondition, "CONTENT_CONFLICT", "version_id");
    }
    merge(study("s1"), &["Observation/o3"]).await.unwrap();
    assert_eq!(hub.content().await, [correction, study("s1")]);
}

async fn a_merge_reaches_back_1024_versions(way: Way) {
    let hub = way.start(&["--max-session-rate=100000"]).await;
    let (service, _stream) = (hub.service(), hub.service().follow(&["Patient-open"]).await);
    let mut versions = vec![service.open(typed_report()).await.unwrap().version_id];
    while versions.len() < 1025 {
        versions.push(service.measure(versions.last().unwrap(), "o1").await.unwrap().version_id);
    }
    let conflict = service.merge(&versions[0], "o2").await.refused(Code::Aborted, "VERSION_CONFLICT", "stale");
    assert_eq!(current_version(&conflict), versions[1024]);
    service.merge(&versions[1], "o1").await.refused(Code::FailedPrecondition, "CONTENT_CONFLICT", "changed");
    service.merge(&versions[1], "o2").await.unwrap();
}

async fn a_merge_is_an_ordinary_update_on_the_wire_and_its_retry_is_a_retry(way: Way) {
    let hub = way.start(&[]).await;
    let (mut app, _stream) = (hub.join("DiagnosticReport-update").await, hub.service().follow(&[]).await);
    let first = hub.publish_for_version(&open_report("r1", "p1")).await;
    let second = hub.publish_for_version(&measure(&first, "o1")).await;
    let other = hub.newcomer().await;
    let _others_stream = match &other {
        Some(it) => Some(it.service().follow(&[]).await),
        None => None,
    };
    let request = api::UpdateContentRequest { event_id: "e1".into(), merge: true, ..measurement(&first, "o2") };
    let merged = hub.service().update(request.clone()).await.unwrap();
    assert_eq!((&merged.prior_version_id, &merged.version_id), (&second, &hub.version().await));
    for service in other.iter().map(Sidecar::service).chain([hub.service()]) {
        assert_eq!(service.update(request.clone()).await.unwrap(), merged);
    }
    let updates = app.received().await;
    assert_eq!((updates.len(), &updates[1]["event"]["context.priorVersionId"]), (2, &json!(second)));
}

async fn merges_that_race_all_arrive(way: Way) {
    let hub = way.start(&[]).await;
    let (version, other) = (hub.publish_for_version(&open_report("r1", "p1")).await, hub.newcomer().await);
    let services: Vec<_> = other.iter().map(Sidecar::service).chain([hub.service()]).collect();
    let ids: Vec<_> = (0..30).map(|it| format!("o{it}")).collect();
    let merges = ids.iter().zip(services.iter().cycle()).map(|(id, service)| service.merge(&version, id));
    futures_util::future::try_join_all(merges).await.unwrap();
    assert_eq!(hub.content().await.len(), ids.len());
}

async fn an_open_says_whether_it_resumes(way: Way) {
    let hub = way.start(&[]).await;
    hub.publish(&open_report("r1", "p1")).await;
    hub.publish(&open_report("r2", "p1")).await;
    let (_, mut stream) = hub.service().follow(&["DiagnosticReport-open"]).await;
    hub.publish(&close_report("r2")).await;
    for (report, resumed) in [("r1", true), ("r2", false), ("r2", true)] {
        hub.publish(&open_report(report, "p1")).await;
        assert!(matches!(stream.kind().await, Kind::Open(it) if it.resumed == resumed), "{report}");
    }
}

async fn a_sidecar_that_saw_nothing_of_it_still_knows_a_versions_opening(way: Way) {
    let hub = way.start(&[]).await;
    let closed = hub.publish_for_version(&open_report("r1", "p1")).await;
    hub.publish(&close_report("r1")).await;
    let first = hub.publish_for_version(&open_report("r1", "p2")).await;
    let second = hub.publish_for_version(&measure(&first, "o1")).await;
    hub.publish(&measure(&second, "o2")).await;

    hub.post(&measure(&closed, "o3")).await.refused(400, "WRONG_CONTEXT", "context.versionId");
    let newcomer = hub.newcomer().await;
    let service = newcomer.as_ref().map_or_else(|| hub.service(), Sidecar::service);
    service.merge(&closed, "o3").await.refused(Code::FailedPrecondition, "WRONG_CONTEXT", "version_id");
    service.merge(&second, "o2").await.refused(Code::FailedPrecondition, "CONTENT_CONFLICT", "version_id");
    assert_eq!(current_version(&service.measure(&second, "o3").await.unwrap_err()), hub.version().await);
    service.merge(&second, "o3").await.unwrap();
}

async fn a_stream_does_not_keep_a_logged_out_users_report(way: Way) {
    let hub = way.start(&[]).await;
    let app = hub.join("UserLogout").await;
    let version = hub.publish_for_version(&open_report("r1", "p1")).await;
    let (_, mut stream) = hub.service().follow(&["Patient-close"]).await;
    hub.publish(&event("UserLogout", json!([]))).await;
    app.close(Some(1000)).await;
    assert_eq!(stream.snapshot().await.contexts, []);
    hub.service().merge(&version, "o1").await.refused(Code::FailedPrecondition, "CONTEXT_NOT_OPEN", "anchor");
}
