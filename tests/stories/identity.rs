//! Who is the same patient, and which identifier is which.

use crate::harness::*;

stories!([memory, replicas] {
    a_patient_is_resumed_with_fewer_or_other_identifiers,
    a_prior_study_under_the_viewers_own_patient_id_is_the_same_patients,
    a_study_is_guarded_however_it_is_identified_and_whichever_open_brought_it,
    a_patient_with_two_ids_is_named_by_either,
    resumes_under_new_ids_do_not_fill_the_session,
    typed_numbers_are_right_or_empty,
    a_typed_number_agrees_with_any_identifier_in_json,
});

const PATIENT: &str = "/event/context/0/resource";

async fn a_patient_is_resumed_with_fewer_or_other_identifiers(way: Way) {
    let hub = way.start(&[]).await;
    let with_others = |value: &str| {
        let others = (0..9).map(|it| identifier(&format!("X{it}"), value));
        with(
            open_patient("a"),
            &format!("{PATIENT}/identifier"),
            others.chain([identifier("MR", "MRN-a")]).collect::<Value>(),
        )
    };
    for resuming in [with_others("1"), open_patient("a"), with_others("2")] {
        hub.publish(&open_patient("b")).await;
        hub.publish(&resuming).await;
        assert_eq!(hub.context().await["context"][0]["resource"]["id"], "a");
    }
    hub.publish(&with(open_patient("a"), &format!("{PATIENT}/identifier"), Value::Null)).await;
    let another = with(open_patient("a"), &format!("{PATIENT}/identifier/0/value"), "MRN-c");
    hub.post(&another).await.refused(400, "IDENTITY_CHANGE", "another patient");
}

async fn a_prior_study_under_the_viewers_own_patient_id_is_the_same_patients(way: Way) {
    let hub = way.start(&[]).await;
    let version = hub.publish_for_version(&open_report("r1", "p1")).await;
    let theirs = with(patient("p1"), "/id", "7");
    hub.publish(&event("ImagingStudy-open", json!([keyed("study", study("prior")), keyed("patient", theirs.clone())])))
        .await;
    hub.publish(&with(measure(&version, "o1"), "/event/context/-", keyed("patient", theirs))).await;
}

async fn a_study_is_guarded_however_it_is_identified_and_whichever_open_brought_it(way: Way) {
    let hub = way.start(&["--accession-system=urn:example:orders"]).await;
    let forms: [fn(&str) -> Value; 4] = [
        |value| json!({"identifier": [{"type": {"coding": [{"code": "110180"}]}, "value": value}]}),
        |value| json!({"uid": format!("urn:oid:{value}")}),
        |value| json!({"accession": {"value": value}}),
        |value| json!({"basedOn": [{"identifier": {"system": "urn:example:orders", "value": value}}]}),
    ];
    hub.publish(&open_report("r1", "p1")).await;
    for (index, form) in forms.iter().enumerate() {
        let study = |value| with(with(form(value), "/resourceType", "ImagingStudy"), "/id", format!("late{index}"));
        let opening = |value| with(open_report("r1", "p1"), "/event/context/-", keyed("study", study(value)));
        hub.publish(&opening("2.999.1")).await;
        let version = hub.publish_for_version(&open_report("r1", "p1")).await;
        hub.post(&opening("2.999.2")).await.refused(400, "IDENTITY_CHANGE", "study");
        hub.post(&update(&version, [put(study("2.999.2"))])).await.refused(400, "IDENTITY_CHANGE", "study");
        hub.post(&update(&version, [delete(&format!("ImagingStudy/late{index}"))])).await.refused(
            400,
            "IDENTITY_CHANGE",
            "deletes",
        );
        hub.publish(&update(&version, [put(study("2.999.1"))])).await;
    }
}

async fn typed_numbers_are_right_or_empty(way: Way) {
    let hub = way.start(&["--mrn-system=urn:example:site"]).await;
    let typed = async |key: &str, resource: Value| {
        let name = format!("{}-open", text(&resource["resourceType"]));
        hub.publish(&event(&name, json!([keyed(key, with(resource, "/id", uuid::Uuid::new_v4().to_string()))]))).await;
        hub.service().context("").await.unwrap().unwrap().resources.unwrap()
    };
    let other = json!({"system": "urn:example:other", "value": "9"});
    for (identifiers, mrn) in [
        (json!([other, {"type": {"text": "MRN"}, "value": "1"}]), "1"),
        (json!([with(identifier("MR", "9"), "/use", "old"), identifier("MR", "1")]), "1"),
        (json!([identifier("MR", "9"), {"system": "urn:example:site", "value": "1"}]), "1"),
        (json!([{"value": "1"}]), "1"),
        (json!([{"system": "http://hl7.org/fhir/sid/us-ssn", "value": "9"}]), ""),
        (json!([{"system": "urn:oid:2.16.840.1.113883.4.3.25", "value": "9"}]), ""),
        (json!([{"type": {"text": "Passport"}, "value": "9"}]), ""),
        (json!([other, {"value": "8"}]), ""),
    ] {
        let patient = typed("patient", with(patient(""), "/identifier", identifiers.clone())).await.patient.unwrap();
        assert_eq!(patient.mrn, mrn, "{identifiers}");
    }
    let names = json!([{"use": "old", "family": "Former"}, {"family": "Present"}]);
    assert_eq!(typed("patient", with(patient(""), "/name", names)).await.patient.unwrap().family_name, "Present");

    let early = json!({"resourceType": "ImagingStudy", "uid": "urn:oid:2.999.1", "accession": {"value": "A1"}});
    let study = &typed("study", early).await.studies[0];
    assert_eq!([&study.study_instance_uid, &study.accession_number], ["2.999.1", "A1"]);
    let numbered = json!({"resourceType": "DiagnosticReport", "identifier": [other]});
    assert_eq!(typed("report", numbered).await.report.unwrap().accession_number, "");
}

async fn a_typed_number_agrees_with_any_identifier_in_json(way: Way) {
    let hub = way.start(&[]).await;
    let json = with(patient("p1"), "/identifier/-", json!({"type": {"text": "Site"}, "value": "7"})).to_string();
    let identifiers = vec![api::Identifier { value: "7".into(), ..Default::default() }];
    let patient = Some(api::Patient { json, mrn: "7".into(), identifiers, ..Default::default() });
    hub.service().open(api::ContextResources { patient, ..Default::default() }).await.unwrap();
    let read = hub.service().context("").await.unwrap().unwrap().resources.unwrap().patient.unwrap();
    assert_eq!([&read.mrn, &read.identifiers[1].type_text], ["MRN-p1", "Site"]);
}

fn report_with_patient_id(id: &str) -> Value {
    let mut open = open_report("r1", "p1");
    let mut entries = open["event"]["context"].as_array_mut().unwrap().iter_mut();
    entries.find(|it| it["key"] == "patient").unwrap()["resource"]["id"] = id.into();
    open
}

async fn a_patient_with_two_ids_is_named_by_either(way: Way) {
    let hub = way.start(&[]).await;
    let mention = |id| json!({"key": "patient", "reference": {"reference": format!("Patient/{id}")}});
    let by_reference = event("DiagnosticReport-open", json!([keyed("report", report("r1")), mention("p1")]));
    for open in [report_with_patient_id("p1"), report_with_patient_id("7"), by_reference, report_with_patient_id("7")] {
        hub.publish(&open).await;
    }
    for id in ["p1", "7"] {
        hub.publish(&with(measure(&hub.version().await, "o1"), "/event/context/-", mention(id))).await;
    }
    let anothers = with(measure(&hub.version().await, "o1"), "/event/context/-", mention("8"));
    hub.post(&anothers).await.refused(400, "IDENTITY_CHANGE", "another patient");
}

async fn resumes_under_new_ids_do_not_fill_the_session(way: Way) {
    let hub = way.start(&["--max-session-bytes=1000000"]).await;
    for id in 0..12 {
        let open = report_with_patient_id(&id.to_string());
        hub.publish(&with(open, "/event/context/-", keyed("other", bulky("o9", 200_000)))).await;
    }
    hub.publish(&measure(&hub.version().await, "o1")).await;
}
