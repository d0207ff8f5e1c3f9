//! What is published. An event's id says when it was due, so whoever receives it can time it.

use std::{
    sync::{
        LazyLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use serde_json::{Value, json};

pub const NAMES: &str = "DiagnosticReport-open,DiagnosticReport-update,DiagnosticReport-close,org.example.large";
const ID_PREFIX: &str = "due-";
static START: LazyLock<Instant> = LazyLock::new(Instant::now);

pub fn id(due: Instant) -> String {
    static SERIAL: AtomicU64 = AtomicU64::new(0);
    format!("{ID_PREFIX}{}-{}", due.saturating_duration_since(*START).as_nanos(), SERIAL.fetch_add(1, Relaxed))
}

/// The id in a frame or message, and how long ago its event was due.
pub fn find_id(text: &str) -> Option<(&str, Duration)> {
    let id = text.get(text.find(ID_PREFIX)?..)?.split('"').next()?;
    let due = Duration::from_nanos(id.split('-').nth(1)?.parse().ok()?);
    Some((id, START.elapsed().saturating_sub(due)))
}

/// The open of a new report on even turns, and its close on odd ones: 2 KB each, nearly all of it structure.
pub fn open_or_close(topic: &str, turn: u64, due: Instant) -> String {
    static CONTEXT: LazyLock<Vec<String>> =
        LazyLock::new(|| context().to_string().split('#').map(Into::into).collect());
    let name = if turn.is_multiple_of(2) { "DiagnosticReport-open" } else { "DiagnosticReport-close" };
    notification(topic, name, due, &CONTEXT.join(&(turn / 2).to_string()))
}

pub fn large(topic: &str) -> String {
    let context = json!([{"key": "data", "data": "x".repeat(64 * 1024)}]);
    notification(topic, "org.example.large", Instant::now(), &context.to_string())
}

/// An event of about this many bytes, all of them structure.
pub fn of_many_values(topic: &str, bytes: usize) -> String {
    let one = observation("o", 9);
    let context = format!(r#"[{{"key":"data","data":[{}]}}]"#, vec![&*one; bytes / (one.len() + 1)].join(","));
    notification(topic, "org.example.large", Instant::now(), &context)
}

/// An Observation with as many components, of 200 bytes each.
pub fn observation(id: &str, components: usize) -> String {
    let component = json!({
        "code": concept("http://radlex.org", "RID13432", "diameter"),
        "valueQuantity": {"value": 12.5, "unit": "mm", "system": "http://unitsofmeasure.org", "code": "mm"},
    });
    json!({"resourceType": "Observation", "id": id, "status": "preliminary", "component": vec![component; components]})
        .to_string()
}

fn notification(topic: &str, name: &str, due: Instant, context: &str) -> String {
    let (now, id) = (jiff::Timestamp::now(), id(due));
    format!(
        r#"{{"timestamp":"{now:.3}","id":"{id}","event":{{"hub.topic":"{topic}","hub.event":"{name}","context":{context}}}}}"#
    )
}

fn concept(system: &str, code: &str, display: &str) -> Value {
    json!({"coding": [{"system": system, "code": code, "display": display}]})
}

/// `#` stands for the number of the case.
fn context() -> Value {
    let typed = |code, display, value| {
        let kind = concept("http://terminology.hl7.org/CodeSystem/v2-0203", code, display);
        json!({"use": "official", "type": kind, "system": "urn:oid:2.999.1.2", "value": value})
    };
    let order = json!([{"type": "ServiceRequest", "identifier": typed("ACSN", "Accession ID", "GH339884.#")}]);
    let subject = json!({"reference": "Patient/patient-#"});
    json!([
        {"key": "report", "resource": {
            "resourceType": "DiagnosticReport", "id": "report-#", "status": "partial", "basedOn": order,
            "code": concept("http://loinc.org", "24627-2", "CT Chest"),
            "subject": subject, "imagingStudy": [{"reference": "ImagingStudy/study-#"}],
        }},
        {"key": "study", "resource": {
            "resourceType": "ImagingStudy", "id": "study-#", "status": "available", "basedOn": order,
            "identifier": [{"system": "urn:dicom:uid", "value": "urn:oid:2.999.113619.2.55.3.604688119.969.#"}],
            "modality": [{"system": "http://dicom.nema.org/resources/ontology/DCM", "code": "CT"}],
            "subject": subject, "started": "2026-03-01T08:41:00Z", "description": "CT chest without contrast",
            "numberOfSeries": 4, "numberOfInstances": 612,
        }},
        {"key": "patient", "resource": {
            "resourceType": "Patient", "id": "patient-#", "identifier": [typed("MR", "Medical record number", "4438001.#")],
            "name": [{"use": "official", "family": "Testfamily", "given": ["Sample", "Case"]}],
            "gender": "unknown", "birthDate": "1970-01-02",
        }},
    ])
}
