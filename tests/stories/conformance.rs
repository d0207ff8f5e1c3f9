//! Requirements of FHIRcast and IHE that no other story shows. `docs/conformance.md` names the test of each.

use std::process::Command;

use tonic::Code;

use crate::harness::*;

fn whole_report() -> api::ContextResources {
    let visit = api::Identifier { value: "V1".into(), ..Default::default() };
    let encounter = api::Encounter { id: "e1".into(), identifiers: vec![visit], ..Default::default() };
    api::ContextResources { encounter: Some(encounter), ..typed_report() }
}

async fn hub_that_states(release: &str) -> ScriptedHub {
    ScriptedHub::start(Script { well_known: Some(json!({"fhirVersion": release})), ..Script::default() }).await
}

#[tokio::test]
#[ignore = "needs Python's fhir.resources, which scripts/test installs"]
async fn an_open_is_valid_in_the_fhir_version_that_its_hub_states() {
    let files = Files::new();
    for (stated, profile, release) in [("R4", "standard", "R4"), ("5.0.0", "standard", "R5"), ("R4", "ira", "R5")] {
        let hub = hub_that_states(stated).await;
        hub.bridge(&["--profile", profile]).service().open(whole_report()).await.unwrap();
        let context = hub.script().posted[0]["event"]["context"].clone();
        let (report, study) = (&entry(&context, "report")["resource"], &entry(&context, "study")["resource"]);
        assert_eq!(report[if release == "R5" { "study" } else { "imagingStudy" }][0]["reference"], "ImagingStudy/s1");
        if profile == "ira" {
            let types = [0, 1].map(|index| study["identifier"][index]["type"]["coding"][0].clone());
            assert_eq!(types[0], json!({"system": "http://dicom.nema.org/resources/ontology/DCM", "code": "110180"}));
            assert_eq!([&types[1]["code"], &study["status"], &report["status"]], ["ACSN", "available", "unknown"]);
            assert_eq!(study["basedOn"][0]["identifier"], study["identifier"][1]);
        }
        let lines = Vec::from_iter(context.as_array().unwrap().iter().map(|it| it["resource"].to_string()));
        let arguments = ["tests/fhir/validate.py", release, &files.write("written", lines.join("\n"))];
        assert_eq!(output_of(Command::new("python").args(arguments)).trim(), "4 valid");
    }
}

#[tokio::test]
async fn a_logout_says_why_and_what_is_not_valid_is_sent_with_a_warning() {
    let hub = Hub::start(&[]);
    let mut app = hub.join("UserLogout,UserHibernate,ping-all").await;
    for name in ["UserLogout", "UserHibernate", "ping-all"] {
        let request = api::PublishEventRequest { topic: TOPIC.into(), name: name.into(), ..Default::default() };
        hub.service().raw().publish_event(request).await.unwrap();
        let reason = app.next().await["event"]["context"][0]["resource"]["parameter"][0]["valueCoding"]["code"].clone();
        assert_eq!(reason == "system-initiated", name != "ping-all");
    }
    let report =
        api::DiagnosticReport { id: "r_1".into(), status: "modified".into(), ..typed_report().report.unwrap() };
    hub.service().open(api::ContextResources { report: Some(report), ..typed_report() }).await.unwrap();
    let log = hub.nodes[0].whole_log().await;
    assert!(["reverse domain", "an id is not", "a status is not"].iter().all(|it| log.contains(it)), "{log}");
}

#[tokio::test]
async fn in_the_ira_profile_a_sync_error_needs_its_codings() {
    let hub = Hub::start(&["--profile=ira"]);
    hub.subscribe(&[]).await;
    let (bare, codings) = (sync_error(&json!("e1")), "/event/context/0/resource/issue/0/details/coding/-");
    hub.post(&bare).await.refused(400, "INVALID_REQUEST", "eventname");
    let coding =
        |name: &str| json!({"system": format!("https://fhircast.hl7.org/events/syncerror/{name}"), "code": "x"});
    let whole = with(with(bare, codings, coding("eventname")), codings, coding("subscriber"));
    hub.post(&with(whole.clone(), "/event/context/0/resource/resourceType", "Basic")).await.refused(
        400,
        "INVALID_REQUEST",
        "Outcome",
    );
    hub.publish(&whole).await;
}

#[tokio::test]
async fn a_bridge_names_each_event_once_and_answers_heartbeats() {
    let listed = json!({"eventsSupported": ["Patient-open", "patient-open", "syncerror"]});
    let hub = ScriptedHub::start(Script { well_known: Some(listed), ..Script::default() }).await;
    let bridge = hub.bridge(&["--profile=ira"]);
    let _stream = bridge.service().follow(&[]).await;
    assert_eq!(
        hub.script().forms[0]["hub.events"],
        format!(
            "Patient-open,SyncError,{}",
            ["DiagnosticReport-open,DiagnosticReport-close", "DiagnosticReport-update,DiagnosticReport-select"]
                .join(",")
        )
    );
    hub.script().send(&json!({"id": "beat", "event": {"hub.event": "heartbeat"}}));
    eventually(async || hub.script().acknowledgements == [json!({"id": "beat", "status": 202})]).await;
}

#[tokio::test]
async fn in_the_ira_profile_no_id_is_posted_again_after_an_error() {
    let hub = ScriptedHub::start(Script { context: report_context("v1", &[]).to_string(), ..Script::default() }).await;
    let bridge = hub.bridge(&["--profile=ira"]);
    hub.script().on_publish =
        Some(Box::new(|script, event| match text(&event["event"]["context.versionId"]).as_str() {
            "v1" => {
                script.context = report_context("v2", &["rival"]).to_string();
                script.send(&measured("v1", "v2", "rival"));
                Some(400)
            }
            _ => Some(503),
        }));
    bridge.service().merge("v1", "o1").await.refused(Code::Unavailable, "HUB_UNAVAILABLE", "503");
    let posted = hub.script().posted.clone();
    assert!(posted.len() == 2 && posted[0]["id"] != posted[1]["id"], "{posted:?}");
}
