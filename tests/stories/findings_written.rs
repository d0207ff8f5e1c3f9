//! A service's findings, as the FHIR that applications get.

use std::process::Command;

use tonic::Code;

use crate::harness::*;

stories!([memory, replicas, bridge] {
    a_finding_is_shared_with_its_patient_and_study_and_a_retry_is_a_retry,
    a_finding_that_is_replaced_keeps_what_it_does_not_model,
    the_selections_of_a_finding_go_with_it,
    a_bad_finding_names_its_field_and_changes_nothing,
    a_late_finding_never_reaches_another_patients_report,
});

const NODULE: &str = "Nodule; preliminary; LongAxis = 12.50 mm; \
                      @1.2.3/1.2.3.4/1.2.3.4.72 image 72 frame 1 polyline [299.5, 343.0, 314.0, 354.5]";

fn named(id: &str, finding: api::Finding) -> api::Finding {
    api::Finding { id: id.into(), ..finding }
}

async fn share(hub: &Hub, findings: Vec<api::Finding>) -> Result<api::UpdateContentResponse, tonic::Status> {
    hub.service().update(sharing(&hub.version().await, findings)).await
}

async fn a_finding_is_shared_with_its_patient_and_study_and_a_retry_is_a_retry(way: Way) {
    for (profile, types) in [("standard", &["Observation"][..]), ("ira", &["Observation", "ImagingSelection"])] {
        let hub = way.start(&[&format!("--profile={profile}")]).await;
        let mut app = hub.join("DiagnosticReport-update").await;
        let version = hub.publish_for_version(&open_report("r1", "p1")).await;
        let request = api::UpdateContentRequest { event_id: "e1".into(), ..sharing(&version, vec![nodule()]) };
        let answer = hub.service().update(request.clone()).await.unwrap();
        assert_eq!(hub.service().update(request.clone()).await.unwrap(), answer);
        if way == Way::Bridge {
            let other = Sidecar::start(&["--upstream", &hub.nodes[0].url, "--upstream-profile", profile]);
            assert_eq!(other.service().update(request).await.unwrap(), answer);
        }
        assert_eq!(app.story().await.len(), 1);

        let content = hub.content().await;
        assert_eq!(content.iter().map(|it| text(&it["resourceType"])).collect::<Vec<_>>(), types);
        for resource in &content {
            assert_eq!([text(&resource["id"])], *answer.finding_ids);
            assert_eq!(resource["subject"], json!({"reference": "Patient/p1"}));
            assert_eq!(resource["derivedFrom"][0], json!({"reference": "ImagingStudy/s1"}));
        }
        assert_eq!(brief(&findings(hub.service().context("").await.unwrap().unwrap().content)[0]), NODULE);
    }
}

async fn a_finding_that_is_replaced_keeps_what_it_does_not_model(way: Way) {
    let hub = way.start(&[]).await;
    hub.publish(&open_report("r1", "p1")).await;
    let ranged =
        json!({"code": {"text": "Density"}, "valueRange": {"low": {"value": 20}}, "interpretation": [{"text": "low"}]});
    let theirs = json!({
        "resourceType": "Observation", "id": "o1", "status": "preliminary", "code": {"text": "Nodule"},
        "identifier": [{"value": "theirs"}], "method": {"text": "calipers"}, "interpretation": [{"text": "benign"}],
        "note": [{"authorString": "a reader", "text": "Stable."}], "derivedFrom": [{"reference": "Observation/o0"}],
        "component": [ranged],
    });
    hub.publish(&update(&hub.version().await, [put(theirs.clone())])).await;
    let mut finding = findings(hub.service().context("").await.unwrap().unwrap().content).remove(0);
    finding.measurements.extend(nodule().measurements);
    share(&hub, vec![api::Finding { status: "final".into(), ..finding }]).await.unwrap();

    let ours = hub.content().await.remove(0);
    for member in ["identifier", "method", "interpretation", "note"] {
        assert_eq!(ours[member], theirs[member]);
    }
    assert_eq!((&ours["status"], &ours["derivedFrom"][1]), (&json!("final"), &theirs["derivedFrom"][0]));
    assert_eq!((&ours["component"][0], &ours["component"][1]["valueQuantity"]["code"]), (&ranged, &json!("mm")));
}

async fn the_selections_of_a_finding_go_with_it(way: Way) {
    let hub = way.start(&["--profile=ira"]).await;
    let _app = hub.join("SyncError").await;
    hub.publish(&open_report("r1", "p1")).await;
    let selections = async || hub.content().await.iter().filter(|it| it["resourceType"] == "ImagingSelection").count();
    for count in [3, 1, 0, 2] {
        let images = vec![nodule().images.remove(0); count];
        share(&hub, vec![api::Finding { images, ..named("n", nodule()) }]).await.unwrap();
        assert_eq!(selections().await, count);
    }
    let theirs = json!({"resourceType": "ImagingSelection", "id": "o1", "status": "available"});
    let naming = with(observation("o1"), "/derivedFrom", json!([{"reference": "ImagingSelection/o1"}]));
    hub.publish(&update(&hub.version().await, [put(naming), put(theirs.clone())])).await;
    let deletes = ["Observation/n", "ImagingSelection/n", "Observation/o1"].map(String::from).to_vec();
    hub.service().update(api::UpdateContentRequest { deletes, ..sharing(&hub.version().await, vec![]) }).await.unwrap();
    assert_eq!(hub.content().await, [theirs]);
}

async fn a_bad_finding_names_its_field_and_changes_nothing(way: Way) {
    let hub = way.start(&[]).await;
    let version = hub.publish_for_version(&open_report("r1", "p1")).await;
    fn coded(system: &str, code: &str) -> Option<api::Concept> {
        let coding = api::Coding { system: system.into(), code: code.into(), ..Default::default() };
        Some(api::Concept { codings: vec![coding], ..Default::default() })
    }
    let spoilers: &[Spoiler<api::Finding>] = &[
        (|it| it.concept = None, "concept"),
        (|it| it.concept = concept(" "), "concept"),
        (|it| it.id = "a/b".into(), "id"),
        (|it| it.status = "done".into(), "status"),
        (|it| it.body_site = coded("my codes", "1"), "body_site.codings[0].system"),
        (|it| it.measurements[0].r#type = 0, "measurements[0].type"),
        (|it| it.measurements[0].r#type = 99, "measurements[0].type"),
        (|it| it.measurements[0].concept = coded("SRT", "G-D705"), "measurements[0].type"),
        (|it| it.measurements[0].concept = coded("dcm", "112002"), "measurements[0].concept"),
        (|it| it.measurements[0].value = Some(f64::NAN), "measurements[0].value"),
        (|it| it.measurements[0].value = Some(12.6), "measurements[0].decimal"),
        (|it| it.measurements[0].decimal = "12,5".into(), "measurements[0].decimal"),
        (|it| it.measurements[0].decimal.clear(), "measurements[0].value"),
        (|it| it.measurements[0].text = "large".into(), "measurements[0].value"),
        (|it| it.measurements[0].comparator = "~".into(), "measurements[0].comparator"),
        (|it| it.images[0].sop_instance_uid = "1.2 3".into(), "images[0].sop_instance_uid"),
        (|it| it.images[0].series_number = Some(-1), "images[0].series_number"),
        (|it| it.images[0].frames = vec![0], "images[0].frames"),
        (|it| it.images[0].regions[0].shape = "box".into(), "images[0].regions[0].shape"),
        (|it| it.images[0].regions[0].shape = "point".into(), "images[0].regions[0].coordinates"),
        (|it| it.images[0].regions[0].coordinates[1] = f64::INFINITY, "images[0].regions[0].coordinates"),
    ];
    for (spoil, field) in spoilers {
        let mut bad = nodule();
        spoil(&mut bad);
        share(&hub, vec![nodule(), bad]).await.invalid(&format!("findings[1].{field} "));
    }
    share(&hub, vec![named("n", nodule()); 2]).await.invalid("findings");
    let large = api::Finding { note: "x".repeat(9 << 20), ..nodule() };
    share(&hub, vec![large]).await.refused(Code::ResourceExhausted, "TOO_LARGE", "bytes");
    assert_eq!((hub.version().await, hub.content().await), (version, vec![]));
}

async fn a_late_finding_never_reaches_another_patients_report(way: Way) {
    let hub = way.start(&[]).await;
    let version = hub.publish_for_version(&open_report("r1", "p1")).await;
    let late = api::UpdateContentRequest { merge: true, ..sharing(&version, vec![named("n", nodule())]) };
    share(&hub, vec![named("n", nodule())]).await.unwrap();
    hub.service().update(late.clone()).await.refused(Code::FailedPrecondition, "CONTENT_CONFLICT", "changed");
    hub.publish(&close_report("r1")).await;
    hub.service().update(late.clone()).await.unwrap_err();
    hub.publish(&open_report("r1", "p2")).await;
    hub.service().update(late).await.refused(Code::FailedPrecondition, "WRONG_CONTEXT", "version_id");
}

#[tokio::test]
#[ignore = "needs fhir.resources, which scripts/test installs"]
async fn what_is_written_is_valid_fhir_and_meets_the_profiles() {
    let measure = |name, fill: fn(&mut api::Measurement)| {
        let mut measurement = api::Measurement { concept: concept(name), ..Default::default() };
        fill(&mut measurement);
        measurement
    };
    let full = api::Finding {
        label: "Nodule 1".into(),
        body_site: concept("Lung"),
        note: "New.".into(),
        measurements: vec![
            measure("Bound", |it| (it.value, it.comparator, it.unit) = (Some(1.5e-20), "<=".into(), "µm".into())),
            measure("Texture", |it| it.choice = concept("solid")),
            measure("Remark", |it| it.text = "spiculated".into()),
            measure("Unmeasured", |_| {}),
        ],
        images: vec![
            api::ImageReference { series_number: Some(4), instance_number: Some(9), ..Default::default() },
            api::ImageReference { study_instance_uid: "2.999.5".into(), ..Default::default() },
        ],
        ..named("full", nodule())
    };
    let least = api::Finding { concept: concept("Cyst"), ..Default::default() };
    for (profile, release) in [("--profile=standard", "R4"), ("--profile=ira", "R5")] {
        let (hub, files) = (Hub::start(&[profile]), Files::new());
        let _app = hub.join("SyncError").await;
        hub.publish(&open_report("r1", "p1")).await;
        let nameless = with(observation("o1"), "/partOf", json!({"reference": "ImagingStudy/s1"}));
        hub.publish(&update(&hub.version().await, [put(nameless)])).await;
        let read = findings(hub.service().context("").await.unwrap().unwrap().content).remove(0);
        share(&hub, vec![nodule(), full.clone(), least.clone(), read]).await.unwrap();
        let content = hub.service().context("").await.unwrap().unwrap().content;
        let lines: Vec<_> = content.iter().map(|it| it.json.as_str()).collect();
        std::fs::write(files.path("written"), lines.join("\n")).unwrap();
        let printed =
            output_of(Command::new("python").args(["tests/fhir/validate.py", release, &files.path("written")]));
        assert_eq!(printed.trim(), format!("{} valid", if release == "R4" { 4 } else { 7 }));
    }
}
