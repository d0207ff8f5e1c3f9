//! Typed fields: read from R4 and R5, and written as resources that meet FHIRcast's profiles.

use crate::harness::*;

stories!([memory, bridge, replicas] {
    typed_fields_are_read_from_r4_and_r5,
    an_oddly_shaped_resource_only_leaves_its_typed_fields_empty,
    typed_fields_are_written_as_conforming_resources,
    an_open_that_is_incomplete_or_contradicts_itself_is_refused,
    any_resource_type_can_be_opened,
});

async fn resources_after(hub: &Hub, open: &Value) -> api::ContextResources {
    hub.publish(open).await;
    hub.service().context("").await.unwrap().unwrap().resources.unwrap()
}

async fn typed_fields_are_read_from_r4_and_r5(way: Way) {
    let hub = way.start(&[]).await;
    let r5_study = json!({"resourceType": "ImagingStudy", "id": "s5", "description": "CT", "basedOn": [{"identifier": identifier("ACSN", "A5")}]});
    let resources =
        resources_after(&hub, &with(open_report("r1", "p1"), "/event/context/-", keyed("study", r5_study))).await;
    let expected = api::Patient {
        id: "p1".into(),
        json: patient("p1").to_string(),
        identifiers: vec![api::Identifier {
            system: "urn:example:MR".into(),
            value: "MRN-p1".into(),
            type_code: "MR".into(),
            type_text: "".into(),
        }],
        mrn: "MRN-p1".into(),
        family_name: "Testfamily".into(),
        given_names: vec!["Sample".into(), "Case".into()],
        birth_date: "1970-01-02".into(),
        gender: "unknown".into(),
    };
    assert_eq!(resources.patient, Some(expected));
    let studies: Vec<_> =
        resources.studies.iter().map(|it| [&it.study_instance_uid, &it.accession_number, &it.description]).collect();
    assert_eq!(studies, [["1.2.3", "A1", ""], ["", "A5", "CT"]]);
    assert_eq!(
        resources.report.as_ref().map(|it| (it.accession_number.as_str(), it.status.as_str())),
        Some(("A1", "partial"))
    );
    // What the sidecar sends, it also takes.
    hub.service().open(resources).await.unwrap();
}

async fn an_oddly_shaped_resource_only_leaves_its_typed_fields_empty(way: Way) {
    let hub = way.start(&[]).await;
    let odd = json!({"resourceType": "Patient", "id": "p1", "identifier": "123", "name": [7], "birthDate": 1970});
    let resources = resources_after(&hub, &event("Patient-open", json!([keyed("patient", odd.clone())]))).await;
    assert_eq!(resources.patient, Some(api::Patient { id: "p1".into(), json: odd.to_string(), ..Default::default() }));
}

async fn typed_fields_are_written_as_conforming_resources(way: Way) {
    let hub = way.start(&[]).await;
    let visit = api::Identifier { system: "urn:example:visit".into(), value: "V1".into(), ..Default::default() };
    let encounter = api::Encounter { id: "e1".into(), identifiers: vec![visit], ..Default::default() };
    let resources = api::ContextResources { encounter: Some(encounter), ..typed_report() };
    hub.service().open(resources.clone()).await.unwrap();
    let context = &hub.context().await["context"];
    let [patient, encounter, study, report] =
        ["patient", "encounter", "study", "report"].map(|key| &entry(context, key)["resource"]);
    let typed = |code: &str, value: &str| json!({"type": {"coding": [{"system": "http://terminology.hl7.org/CodeSystem/v2-0203", "code": code}]}, "value": value});
    assert_eq!(*patient, json!({"resourceType": "Patient", "id": "p1", "identifier": [typed("MR", "MRN-p1")]}));
    assert_eq!(
        study["identifier"],
        json!([{"system": "urn:dicom:uid", "value": "urn:oid:1.2.3"}, typed("ACSN", "A1")])
    );
    assert_eq!(report["basedOn"], json!([{"type": "ServiceRequest", "identifier": typed("ACSN", "A1")}]));
    assert_eq!(report["imagingStudy"], json!([{"reference": "ImagingStudy/s1"}]));
    assert!(report["code"].is_object() && encounter["class"].is_object());
    for resource in [encounter, study, report] {
        assert_eq!(
            (&resource["status"], &resource["subject"]),
            (&json!("unknown"), &json!({"reference": "Patient/p1"}))
        );
    }

    let mut app = hub.join("Encounter-open").await;
    app.next().await;
    let request =
        api::OpenContextRequest { anchor_type: "Encounter".into(), resources: Some(resources), ..Default::default() };
    assert_eq!(hub.service().open_with(request).await.unwrap().anchor, "Encounter/e1");
    assert_eq!(keys(&app.next().await), ["encounter", "patient"]);
}

async fn an_open_that_is_incomplete_or_contradicts_itself_is_refused(way: Way) {
    fn patient_of(resources: &mut api::ContextResources) -> &mut api::Patient {
        resources.patient.as_mut().unwrap()
    }
    let hub = way.start(&[]).await;
    let spoilers: [Spoiler<api::ContextResources>; 10] = [
        (|it| *it = Default::default(), "resources"),
        (|it| it.patient = None, "resources.patient"),
        (|it| patient_of(it).id.clear(), "resources.patient.id"),
        (|it| patient_of(it).mrn.clear(), "resources.patient.mrn"),
        (|it| patient_of(it).gender = "F".into(), "resources.patient.gender"),
        (|it| patient_of(it).birth_date = "1970-02-30".into(), "resources.patient.birth_date"),
        (|it| patient_of(it).json = with(patient("p2"), "/id", "p1").to_string(), "resources.patient.mrn disagrees"),
        (|it| it.studies[0] = api::ImagingStudy { id: "s1".into(), ..Default::default() }, "resources.studies[0]"),
        (|it| it.studies[0].json = report("s1").to_string(), "resources.studies[0].json"),
        (|it| it.other.push(api::ContextItem { key: "x".into(), ..Default::default() }), "resources.other[0].json"),
    ];
    for (spoil, field) in spoilers {
        let mut resources = typed_report();
        spoil(&mut resources);
        hub.service().open(resources).await.invalid(field);
    }
    assert_eq!(hub.context().await["context.type"], "");
}

async fn any_resource_type_can_be_opened(way: Way) {
    let hub = way.start(&[]).await;
    let order = api::ContextItem {
        key: "servicerequest".into(),
        json: r#"{"resourceType":"ServiceRequest","id":"x"}"#.into(),
        value_name: "resource".into(),
    };
    let open = |anchor_type: &str| api::OpenContextRequest {
        anchor_type: anchor_type.into(),
        resources: Some(api::ContextResources { other: vec![order.clone()], ..Default::default() }),
        ..Default::default()
    };
    hub.service().open_with(open("Widget")).await.invalid("anchor_type");
    hub.service().open_with(open("Task")).await.invalid("anchor_type");
    let service = hub.service();
    assert_eq!(service.open_with(open("ServiceRequest")).await.unwrap().anchor, "ServiceRequest/x");
    assert_eq!(service.context("").await.unwrap().unwrap().resources.unwrap().other, [order]);
}
