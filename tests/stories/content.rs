//! Versioned updates, the identity guard, and selections.

use crate::harness::*;

stories!([memory, replicas] {
    an_update_is_broadcast_with_its_new_and_prior_version,
    a_refused_update_changes_nothing,
    a_suspended_report_takes_updates_unless_another_patient_is_current,
    entries_add_replace_and_delete_in_every_form,
    changed_attributes_in_the_earlier_form_become_a_put,
    an_update_cannot_change_whose_report_it_is,
    harmless_changes_to_the_patient_and_study_are_allowed,
    a_selection_is_read_in_every_form_and_keeps_the_version,
    the_ira_profile_drops_unknown_resources_from_a_selection,
});

async fn reporting(way: Way, flags: &[&str]) -> (Hub, App, String) {
    let hub = way.start(flags).await;
    let mut app = hub.join(REPORT_EVENTS).await;
    let version = hub.publish_for_version(&open_report("r1", "p1")).await;
    assert_eq!(app.next().await["event"]["context.versionId"], version);
    (hub, app, version)
}

async fn an_update_is_broadcast_with_its_new_and_prior_version(way: Way) {
    let (hub, mut app, first) = reporting(way, &[]).await;
    let update = measure(&first, "o1");
    let second = hub.publish_for_version(&update).await;
    assert_ne!(first, second);
    assert_eq!(
        app.next().await,
        with(with(update, "/event/context.versionId", second), "/event/context.priorVersionId", first.clone())
    );
    assert_eq!(hub.content().await, [observation("o1")]);
    assert_ne!(reporting(way, &[]).await.2, first, "another run must not reuse versions");
}

async fn a_refused_update_changes_nothing(way: Way) {
    let (hub, mut app, version) = reporting(way, &[]).await;
    let before = hub.context().await;
    let after_a_good_entry = |bad| update(&version, [put(observation("o1")), bad]);
    for (event, field) in [
        (with(measure(&version, "o1"), "/event/context.versionId", Value::Null), "versionId"),
        (with(measure(&version, "o1"), "/event/context/0", Value::Null), "`report`"),
        (with(measure(&version, "o1"), "/event/context/1", Value::Null), "`updates`"),
        (with(measure(&version, "o1"), "/event/context/-", keyed("updates", json!({}))), "`updates`"),
        (after_a_good_entry(put(json!({"resourceType": "Observation"}))), "entry[1].resource"),
        (after_a_good_entry(with(put(observation("o2")), "/request/method", "PATCH")), "entry[1].request.method"),
        (after_a_good_entry(json!({"request": {"method": "DELETE"}})), "entry[1]"),
        (after_a_good_entry(delete("Observation/o1")), "twice"),
        (after_a_good_entry(json!({"fullUrl": "Observation/o1", "request": {"method": "DELETE"}})), "twice"),
    ] {
        hub.post(&event).await.refused(400, "INVALID_REQUEST", field);
    }
    hub.post(&measure("stale", "o1")).await.refused(400, "VERSION_CONFLICT", "versionId");
    hub.post(&on("other", measure(&version, "o1"))).await.refused(400, "UNKNOWN_SESSION", "hub.topic");
    let elsewhere = with(measure(&version, "o1"), "/event/context/0/reference", "DiagnosticReport/r2");
    hub.post(&elsewhere).await.refused(409, "CONTEXT_NOT_OPEN", "anchor");
    assert_eq!((hub.context().await, app.story().await), (before, vec![]));
}

async fn a_suspended_report_takes_updates_unless_another_patient_is_current(way: Way) {
    for (flag, status) in [("--suspended-updates=false", 409), ("--suspended-updates", 202), ("--profile=ira", 202)] {
        let (hub, _app, _) = reporting(way, &[flag]).await;
        let version = async || hub.service().context(REPORT).await.unwrap().unwrap().version_id;
        for harmless in [open_report("r2", "p1"), event("Home-open", json!([]))] {
            hub.publish(&harmless).await;
            hub.publish(&measure(&version().await, "o1")).await;
        }
        let same_id_elsewhere = with(open_patient("p1"), "/event/context/0/resource/identifier/0/value", "another");
        for other_patient in [open_report("r3", "p2"), same_id_elsewhere] {
            hub.publish(&other_patient).await;
            assert_eq!(hub.post(&measure(&version().await, "o2")).await.status, status);
        }
    }
}

async fn entries_add_replace_and_delete_in_every_form(way: Way) {
    let (hub, _app, version) = reporting(way, &[]).await;
    let posted = with(with(put(observation("o5")), "/request/method", "POST"), "/fullUrl", "urn:uuid:5");
    let added = ["o1", "o2", "o3", "o4"].map(|id| put(observation(id))).into_iter().chain([posted]);
    let version = hub.publish_for_version(&update(&version, added)).await;
    assert_eq!(entry(&hub.context().await["context"], "content")["resource"]["entry"][4]["fullUrl"], "urn:uuid:5");

    let replaced = with(observation("o1"), "/status", "final");
    let method = json!({"method": "DELETE"});
    let edits = [
        put(replaced.clone()),
        json!({"request": {"method": "DELETE", "url": "Observation/o1"}, "resource": observation("o2")}),
        with(delete("Observation/o3"), "/fullUrl", "Observation/o1"),
        json!({"request": method, "fullUrl": "https://ehr.example/fhir/Observation/o4"}),
        json!({"request": method, "fullUrl": "urn:uuid:5"}),
        delete("Observation/never-added"),
    ];
    hub.publish(&update(&version, edits)).await;
    assert_eq!(hub.content().await, [replaced]);
}

async fn changed_attributes_in_the_earlier_form_become_a_put(way: Way) {
    let (hub, mut app, version) = reporting(way, &[]).await;
    let changing = |version: &str, name: &str, entries: Vec<Value>| {
        let changes = json!({"resourceType": "DiagnosticReport", "id": "r1", name: "final"});
        with(update(version, entries), "/event/context/0", keyed("report", changes))
    };
    let broadcast = async |app: &mut App| app.next().await["event"]["context"][1]["resource"]["entry"].clone();

    let version = hub.publish_for_version(&changing(&version, "status", vec![])).await;
    let merged = with(report("r1"), "/status", "final");
    assert_eq!(broadcast(&mut app).await, json!([{"request": {"method": "PUT", "url": REPORT}, "resource": merged}]));

    let version = hub.publish_for_version(&changing(&version, "status", vec![])).await;
    assert_eq!(broadcast(&mut app).await, json!([]));

    let version = hub.publish_for_version(&changing(&version, "conclusion", vec![])).await;
    assert_eq!(hub.content().await, [with(merged, "/conclusion", "final")]);

    hub.publish(&changing(&version, "language", vec![put(report("r1"))])).await;
    assert_eq!(hub.content().await, [report("r1")]);
}

async fn an_update_cannot_change_whose_report_it_is(way: Way) {
    let (hub, mut app, version) = reporting(way, &[]).await;
    let naming = |resource| with(update(&version, []), "/event/context/-", keyed("patient", resource));
    let other_mrn = with(patient("p1"), "/identifier/0/value", "MRN-p2");
    let r5_accession =
        json!({"resourceType": "ImagingStudy", "id": "s1", "basedOn": [{"identifier": identifier("ACSN", "A2")}]});
    for (event, problem) in [
        (update(&version, [delete("Patient/p1")]), "deletes"),
        (update(&version, [delete("ImagingStudy/s1")]), "deletes"),
        (update(&version, [delete(REPORT)]), "deletes"),
        (naming(patient("p2")), "another patient"),
        (naming(other_mrn.clone()), "identifiers"),
        (update(&version, [put(other_mrn)]), "identifiers"),
        (update(&version, [put(with(patient("p1"), "/identifier/-", identifier("MR", "second")))]), "identifiers"),
        (update(&version, [put(with(study("s1"), "/identifier/0/value", "urn:oid:9"))]), "instance UID"),
        (update(&version, [put(with(study("s1"), "/identifier/1/value", "A2"))]), "accession"),
        (update(&version, [put(r5_accession)]), "accession"),
    ] {
        hub.post(&event).await.refused(400, "IDENTITY_CHANGE", problem);
    }
    assert_eq!((hub.version().await, app.story().await), (version, vec![]));
}

async fn harmless_changes_to_the_patient_and_study_are_allowed(way: Way) {
    let (hub, _app, mut version) = reporting(way, &[]).await;
    for resource in [
        with(patient("p1"), "/identifier/-", identifier("DL", "licence")),
        json!({"resourceType": "Patient", "id": "p1", "gender": "other"}),
        json!({"resourceType": "ImagingStudy", "id": "s1", "basedOn": [{"identifier": identifier("ACSN", "A1")}]}),
        with(observation("o1"), "/subject", json!({"reference": "Patient/their-own-id"})),
        with(study("prior"), "/identifier/1/value", "A0"),
    ] {
        version = hub.publish_for_version(&update(&version, [put(resource)])).await;
    }
    assert_eq!(hub.content().await.len(), 4);
}

async fn a_selection_is_read_in_every_form_and_keeps_the_version(way: Way) {
    let (hub, mut app, version) = reporting(way, &[]).await;
    let selection = async || hub.service().context(REPORT).await.unwrap().unwrap().selection;
    let both = ["Observation/o1", "Observation/o2"];
    let listed =
        |member: &str, items: Value| with(select(&[]), "/event/context/-", json!({"key": "select", member: items}));
    let resources = json!([observation("o1"), observation("o2")]);
    for (event, expected) in [
        (select(&both), &both[..]),
        (select(&[]), &[]),
        (listed("resource", resources.clone()), &both),
        (listed("resource", json!([])), &[]),
        (listed("resources", resources), &both),
        (
            with(
                listed("reference", json!([{"reference": both[1]}, both[0]])),
                "/event/context.versionId",
                version.as_str(),
            ),
            &[both[1], both[0]],
        ),
    ] {
        hub.publish(&event).await;
        assert_eq!(app.next().await, with(event, "/event/context.versionId", version.as_str()));
        assert_eq!(selection().await, expected);
    }
    hub.post(&with(select(&both), "/event/context.versionId", "stale")).await.refused(
        400,
        "VERSION_CONFLICT",
        "versionId",
    );
    hub.publish(&update(&version, [delete(both[0])])).await;
    assert_eq!(selection().await, [both[1]]);
    hub.publish(&open_report("r2", "p1")).await;
    hub.post(&select(&both)).await.refused(409, "CONTEXT_NOT_CURRENT", "anchor");
}

async fn the_ira_profile_drops_unknown_resources_from_a_selection(way: Way) {
    let (hub, mut app, version) = reporting(way, &["--profile=ira"]).await;
    hub.publish(&measure(&version, "o1")).await;
    app.next().await;
    hub.post(&select(&[])).await.refused(400, "INVALID_REQUEST", "`select`");
    let partly_known = select(&["Observation/o1", "Observation/unknown", "ImagingStudy/s1"]);
    assert_eq!((hub.post(&partly_known).await.status, hub.post(&partly_known).await.status), (206, 206));
    assert_eq!(
        app.next().await["event"]["context"],
        select(&["Observation/o1", "ImagingStudy/s1"])["event"]["context"]
    );
}
