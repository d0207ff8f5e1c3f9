//! Events and resources. Nobody in them exists.

use serde_json::{Value, json};

pub const TOPIC: &str = "reading-room-7f3a";
pub const MARKER: &str = "org.example.marker";
pub const REPORT_EVENTS: &str =
    "DiagnosticReport-open,DiagnosticReport-update,DiagnosticReport-select,DiagnosticReport-close";

#[track_caller]
pub fn text(value: &Value) -> String {
    value.as_str().unwrap_or_else(|| panic!("not a string: {value}")).into()
}

#[track_caller]
pub fn entry<'a>(context: &'a Value, key: &str) -> &'a Value {
    context.as_array().unwrap().iter().find(|it| it["key"] == key).unwrap_or_else(|| panic!("no {key} in {context}"))
}

pub fn keys(event: &Value) -> Vec<String> {
    event["event"]["context"].as_array().unwrap().iter().map(|it| text(&it["key"])).collect()
}

/// `value` with the member at `pointer` set.
#[track_caller]
pub fn with(mut value: Value, pointer: &str, member: impl Into<Value>) -> Value {
    let (parent, name) = pointer.rsplit_once('/').unwrap();
    match value.pointer_mut(parent).unwrap() {
        Value::Array(items) if name == "-" => items.push(member.into()),
        Value::Array(items) => items[name.parse::<usize>().unwrap()] = member.into(),
        object => object[name] = member.into(),
    }
    value
}

pub fn event(name: &str, context: Value) -> Value {
    let id = uuid::Uuid::new_v4().to_string();
    json!({"timestamp": "2026-03-01T09:00:00.000Z", "id": id, "event": {"hub.topic": TOPIC, "hub.event": name, "context": context}})
}

pub fn on(topic: &str, event: Value) -> Value {
    with(event, "/event/hub.topic", topic)
}

pub fn keyed(key: &str, resource: Value) -> Value {
    json!({"key": key, "resource": resource})
}

pub fn identifier(code: &str, value: &str) -> Value {
    json!({"type": {"coding": [{"code": code}]}, "system": format!("urn:example:{code}"), "value": value})
}

pub fn patient(id: &str) -> Value {
    json!({
        "resourceType": "Patient",
        "id": id,
        "identifier": [identifier("MR", &format!("MRN-{id}"))],
        "name": [{"family": "Testfamily", "given": ["Sample", "Case"]}],
        "birthDate": "1970-01-02",
        "gender": "unknown",
    })
}

pub fn study(id: &str) -> Value {
    let uid = json!({"system": "urn:dicom:uid", "value": "urn:oid:1.2.3"});
    json!({"resourceType": "ImagingStudy", "id": id, "status": "available", "identifier": [uid, identifier("ACSN", "A1")]})
}

pub fn report(id: &str) -> Value {
    json!({"resourceType": "DiagnosticReport", "id": id, "status": "partial", "basedOn": [{"identifier": identifier("ACSN", "A1")}]})
}

pub fn observation(id: &str) -> Value {
    json!({"resourceType": "Observation", "id": id, "status": "preliminary", "valueQuantity": {"value": 12, "unit": "mm"}})
}

/// An Observation of about this many bytes.
pub fn bulky(id: &str, bytes: usize) -> Value {
    with(observation(id), "/valueString", "x".repeat(bytes))
}

pub fn open_patient(id: &str) -> Value {
    event("Patient-open", json!([keyed("patient", patient(id))]))
}

pub fn close_patient(id: &str) -> Value {
    event("Patient-close", json!([keyed("patient", patient(id))]))
}

/// The report, study `s1` and the patient.
pub fn open_report(id: &str, patient_id: &str) -> Value {
    let context =
        json!([keyed("report", report(id)), keyed("study", study("s1")), keyed("patient", patient(patient_id))]);
    event("DiagnosticReport-open", context)
}

pub fn close_report(id: &str) -> Value {
    event("DiagnosticReport-close", json!([keyed("report", report(id))]))
}

pub fn put(resource: Value) -> Value {
    json!({"request": {"method": "PUT"}, "resource": resource})
}

pub fn delete(url: &str) -> Value {
    json!({"request": {"method": "DELETE", "url": url}})
}

/// An update of report `r1`.
pub fn update(version: &str, entries: impl IntoIterator<Item = Value>) -> Value {
    let entries: Vec<_> = entries.into_iter().collect();
    let bundle = json!({"resourceType": "Bundle", "id": "b1", "type": "transaction", "entry": entries});
    with(
        event("DiagnosticReport-update", json!([first_report(), keyed("updates", bundle)])),
        "/event/context.versionId",
        version,
    )
}

pub fn measure(version: &str, id: &str) -> Value {
    update(version, [put(observation(id))])
}

/// A select in report `r1`.
pub fn select(references: &[&str]) -> Value {
    let selected = references.iter().map(|it| json!({"key": "select", "reference": {"reference": it}}));
    event("DiagnosticReport-select", [first_report()].into_iter().chain(selected).collect())
}

pub fn sync_error(failed_id: &Value) -> Value {
    let coding = json!([{"system": "https://fhircast.hl7.org/events/syncerror/eventid", "code": failed_id}]);
    let issue = json!({"severity": "warning", "code": "processing", "diagnostics": "no such report", "details": {"coding": coding}});
    event(
        "SyncError",
        json!([keyed("operationoutcome", json!({"resourceType": "OperationOutcome", "issue": [issue]}))]),
    )
}

/// A proprietary event of about this many bytes.
pub fn filler(bytes: usize) -> Value {
    event("org.example.filler", json!([{"key": "filler", "data": "x".repeat(bytes)}]))
}

fn first_report() -> Value {
    json!({"key": "report", "reference": {"reference": "DiagnosticReport/r1"}})
}
