//! A radiologist writes one report, as a timeline: `cargo run --example reporting_session`.
//!
//! A viewer and a reporting application speak FHIRcast. A quantification service speaks only gRPC.

mod app;

use app::{App, Outcome};
use fhircast_sidecar::{
    Server, Settings,
    api::{self, session_service_client::SessionServiceClient, subscribe_request::Target, subscribe_response::Item},
};
use serde_json::{Value, json};

const TOPIC: &str = "reading-room-1";

#[tokio::main]
async fn main() -> Outcome<()> {
    let flags = ["--http-addr=127.0.0.1:0", "--grpc-addr=127.0.0.1:0", "--admin-addr=127.0.0.1:0"];
    let server = Server::start(Settings::from_flags(flags)?).await?;
    let hub_url = server.hub_url().ok_or("there is no hub")?;
    let (mut reporting, mut viewer) = (App::join("reporting", hub_url).await?, App::join("viewer", hub_url).await?);
    let report = json!({"key": "report", "reference": {"reference": "DiagnosticReport/r1"}});

    println!("\nThe radiologist opens a patient, and starts a report.");
    reporting.publish("Patient-open", json!([patient()])).await?;
    hear([&mut reporting, &mut viewer]).await?;
    reporting.publish("DiagnosticReport-open", opened()).await?;
    hear([&mut reporting, &mut viewer]).await?;

    println!("\nThey measure a nodule in the viewer, and select the measurement in the report.");
    viewer.publish("DiagnosticReport-update", json!([report, updates(diameter(12))])).await?;
    hear([&mut reporting, &mut viewer]).await?;
    let selected = json!({"key": "select", "reference": {"reference": "Observation/diameter"}});
    reporting.publish("DiagnosticReport-select", json!([report, selected])).await?;
    hear([&mut reporting, &mut viewer]).await?;

    println!("\nA quantification service joins, and starts to work out the volume.");
    let mut service = SessionServiceClient::connect(format!("http://{}", server.grpc_address())).await?;
    let request = api::SubscribeRequest { target: Some(Target::Topic(TOPIC.into())), ..Default::default() };
    let mut stream = service.subscribe(request).await?.into_inner();
    let Some(Item::Snapshot(mut session)) = stream.message().await?.and_then(|it| it.item) else {
        return Err("a stream starts with a snapshot".into());
    };
    let api::AnchorContext { anchor, version_id, resources, content, .. } = session.contexts.pop().unwrap_or_default();
    let mrn = resources.and_then(|it| it.patient).unwrap_or_default().mrn;
    say("service", format!("<- snapshot: {anchor}, MRN {mrn}"));
    for measurement in content.into_iter().filter_map(|it| it.finding).flat_map(|it| it.measurements) {
        say("service", format!("   has {:?} = {} {}", measurement.r#type(), measurement.decimal, measurement.unit));
    }

    println!("\nMeanwhile the radiologist corrects the diameter, so the service's version is stale.");
    viewer.publish("DiagnosticReport-update", json!([report, updates(diameter(13))])).await?;
    hear([&mut reporting, &mut viewer]).await?;
    let findings = vec![volume(1150.0)];
    say("service", "-> UpdateContent on its stale version, with merge".into());
    let update = api::UpdateContentRequest {
        topic: TOPIC.into(),
        anchor,
        version_id,
        findings,
        merge: true,
        ..Default::default()
    };
    service.update_content(update).await?;
    say("service", "<- merged, since nobody has touched the volume".into());
    hear([&mut reporting, &mut viewer]).await?;

    println!("\nThe radiologist signs the report and closes it.");
    let context = reporting.get_context().await?;
    for entry in context.pointer("/context/3/resource/entry").and_then(Value::as_array).into_iter().flatten() {
        let part = |path| entry.pointer(path).unwrap_or_default().to_string().replace('"', "");
        let (value, unit) =
            (part("/resource/component/0/valueQuantity/value"), part("/resource/component/0/valueQuantity/unit"));
        say("reporting", format!("   has {} = {value} {unit}", part("/resource/id")));
    }
    reporting.publish("DiagnosticReport-close", opened()).await?;
    hear([&mut reporting, &mut viewer]).await?;
    while let Some(response) = stream.message().await? {
        if let Some(Item::Event(event)) = response.item.filter(is_close) {
            say("service", format!("<- {}", event.name));
            break;
        }
    }
    Ok(())
}

fn say(who: &str, what: String) {
    println!("  {who:<10}{what}");
}

async fn hear(apps: [&mut App; 2]) -> Outcome<()> {
    for app in apps {
        app.receive().await?;
    }
    Ok(())
}

fn is_close(item: &Item) -> bool {
    matches!(item, Item::Event(api::SessionEvent { kind: Some(api::session_event::Kind::Close(_)), .. }))
}

fn patient() -> Value {
    json!({"key": "patient", "resource": {"resourceType": "Patient", "id": "p1", "identifier": [{"value": "4438001"}]}})
}

fn opened() -> Value {
    let uid = json!({"system": "urn:dicom:uid", "value": "urn:oid:2.999.1"});
    json!([
        {"key": "report", "resource": {"resourceType": "DiagnosticReport", "id": "r1", "status": "partial"}},
        {"key": "study", "resource": {"resourceType": "ImagingStudy", "id": "s1", "identifier": [uid]}},
        patient(),
    ])
}

/// An application writes FHIR.
fn diameter(millimetres: u32) -> Value {
    json!({
        "resourceType": "Observation", "id": "diameter", "status": "preliminary",
        "code": {"text": "Nodule"}, "subject": {"reference": "Patient/p1"},
        "component": [{
            "code": {"coding": [{"system": "http://snomed.info/sct", "code": "81827009"}]},
            "valueQuantity": {"value": millimetres, "unit": "mm"},
        }],
    })
}

/// A service does not.
fn volume(cubic_millimetres: f64) -> api::Finding {
    let r#type = api::MeasurementType::Volume.into();
    let size = api::Measurement { r#type, value: Some(cubic_millimetres), unit: "mm3".into(), ..Default::default() };
    let concept = Some(api::Concept { text: "Nodule".into(), ..Default::default() });
    api::Finding { id: "volume".into(), concept, measurements: vec![size], ..Default::default() }
}

fn updates(resource: Value) -> Value {
    let entry = json!([{"request": {"method": "PUT"}, "resource": resource}]);
    json!({"key": "updates", "resource": {"resourceType": "Bundle", "type": "transaction", "entry": entry}})
}
