//! Events about patients who are plainly made up, and how to read what comes back.

use serde_json::{Value, json};

use super::{Absent, Seen, session::Session};
use crate::{hub::new_id, protocol::Profile};

pub fn at<'a>(json: &'a Value, pointer: &str) -> &'a Value {
    json.pointer(pointer).unwrap_or_default()
}

pub fn text<'a>(json: &'a Value, pointer: &str) -> &'a str {
    at(json, pointer).as_str().unwrap_or_default()
}

pub fn items<'a>(json: &'a Value, pointer: &str) -> &'a [Value] {
    at(json, pointer).as_array().map_or(&[], Vec::as_slice)
}

pub fn is_named(frame: &Value, name: &str) -> bool {
    text(frame, "/event/hub.event").eq_ignore_ascii_case(name)
}

/// `json` with a member set. `null` removes it.
pub fn with(mut json: Value, pointer: &str, value: impl Into<Value>) -> Value {
    let (parent, name) = pointer.rsplit_once('/').unwrap_or_default();
    match (json.pointer_mut(parent), value.into()) {
        (Some(Value::Object(members)), Value::Null) => drop(members.shift_remove(name)),
        (Some(Value::Object(members)), value) => drop(members.insert(name.into(), value)),
        (Some(Value::Array(items)), value) => items.push(value),
        _ => {}
    }
    json
}

pub fn without_entry(mut event: Value, key: &str) -> Value {
    if let Some(Value::Array(entries)) = event.pointer_mut("/event/context") {
        entries.retain(|it| text(it, "/key") != key);
    }
    event
}

/// The resource under `key` in an event's definition, or in the answer to get-context.
pub fn resource<'a>(holder: &'a Value, key: &str) -> &'a Value {
    let entry = items(holder, "/context").iter().find(|it| text(it, "/key").eq_ignore_ascii_case(key));
    at(entry.unwrap_or_default(), "/resource")
}

pub fn put(resource: Value) -> Value {
    let url = format!("{}/{}", text(&resource, "/resourceType"), text(&resource, "/id"));
    json!({"fullUrl": url, "request": {"method": "PUT", "url": url}, "resource": resource})
}

pub fn delete(url: &str) -> Value {
    json!({"fullUrl": url, "request": {"method": "DELETE", "url": url}})
}

pub fn observation(id: &str) -> Value {
    json!({"resourceType": "Observation", "id": id, "status": "preliminary", "code": {"text": "check-hub test"}})
}

fn identifier(code: &str, value: &str) -> Value {
    let coding = json!({"system": "http://terminology.hl7.org/CodeSystem/v2-0203", "code": code});
    json!({"type": {"coding": [coding]}, "system": "urn:oid:2.999", "value": value})
}

impl Session {
    pub fn event(&self, name: &str, context: Value) -> Value {
        let definition = json!({"hub.topic": self.address.topic, "hub.event": name, "context": context});
        json!({"timestamp": format!("{:.3}", jiff::Timestamp::now()), "id": new_id(), "event": definition})
    }

    /// Some hubs store resources by their ids, across topics.
    pub fn id(&self, letter: &str) -> String {
        format!("check-hub-{}-{letter}", self.address.key)
    }

    pub fn patient(&self, letter: &str) -> Value {
        let (id, name) = (self.id(letter), json!({"family": "Not-A-Real-Patient", "given": ["Check-Hub"]}));
        json!({"resourceType": "Patient", "id": id, "identifier": [identifier("MR", &id)], "name": [name]})
    }

    pub fn report(&self, letter: &str, patient: &str) -> Value {
        json!({
            "resourceType": "DiagnosticReport", "id": self.id(letter), "status": "unknown",
            "code": {"text": "check-hub test"}, "subject": {"reference": format!("Patient/{}", self.id(patient))},
        })
    }

    pub fn open_patient(&self, letter: &str) -> Value {
        self.event("Patient-open", json!([{"key": "patient", "resource": self.patient(letter)}]))
    }

    pub fn close_patient(&self, letter: &str) -> Value {
        with(self.open_patient(letter), "/event/hub.event", "Patient-close")
    }

    pub fn open_report(&self, letter: &str, patient: &str) -> Value {
        let uid = json!({"system": "urn:dicom:uid", "value": format!("urn:oid:2.999.{}", letter.bytes().sum::<u8>())});
        let study = json!({
            "resourceType": "ImagingStudy", "id": self.id(letter), "status": "available",
            "identifier": [uid, identifier("ACSN", &self.id(letter))],
            "subject": {"reference": format!("Patient/{}", self.id(patient))},
        });
        let entries = [("report", self.report(letter, patient)), ("patient", self.patient(patient)), ("study", study)];
        self.event("DiagnosticReport-open", entries.map(|(key, it)| json!({"key": key, "resource": it})).into())
    }

    pub fn close_report(&self, letter: &str, patient: &str) -> Value {
        with(self.open_report(letter, patient), "/event/hub.event", "DiagnosticReport-close")
    }

    /// An update of the report with this letter.
    pub fn update(&self, letter: &str, version: &str, entries: impl Into<Value>) -> Value {
        let bundle = json!({"resourceType": "Bundle", "id": new_id(), "type": "transaction", "entry": entries.into()});
        let context = json!([self.anchor(letter), {"key": "updates", "resource": bundle}]);
        with(self.event("DiagnosticReport-update", context), "/event/context.versionId", version)
    }

    /// An update that adds an Observation.
    pub fn measure(&self, letter: &str, version: &str, id: &str) -> Value {
        self.update(letter, version, [put(observation(id))])
    }

    /// A select, in IHE's shape, of an Observation that is not there.
    pub fn select(&self, letter: &str) -> Value {
        let selected = json!([{"resourceType": "Observation", "id": "unknown"}]);
        self.event("DiagnosticReport-select", json!([self.anchor(letter), {"key": "select", "resource": selected}]))
    }

    pub fn sync_error(&self) -> Value {
        let codes = [("eventid", &*new_id()), ("eventname", "Patient-open"), ("subscribername", "check-hub")].map(
            |(name, code)| json!({"system": format!("https://fhircast.hl7.org/events/syncerror/{name}"), "code": code}),
        );
        let issue =
            json!({"severity": "warning", "code": "processing", "diagnostics": "a test", "details": {"coding": codes}});
        let outcome = json!({"resourceType": "OperationOutcome", "issue": [issue]});
        self.event("syncerror", json!([{"key": "operationoutcome", "resource": outcome}]))
    }

    /// The resources of the current context's content.
    pub async fn content(&self) -> Seen<Vec<Value>> {
        let context = self.context().await?.json;
        let bundle = Some(resource(&context, "content"))
            .filter(|it| it.is_object())
            .or_not_offered("get-context shows no content")?;
        Ok(items(bundle, "/entry").iter().map(|it| at(it, "/resource").clone()).collect())
    }

    fn anchor(&self, letter: &str) -> Value {
        let id = self.id(letter);
        match self.target.client.settings.profile {
            Profile::Standard => json!({"key": "report", "reference": {"reference": format!("DiagnosticReport/{id}")}}),
            Profile::Ira => json!({"key": "report", "resource": {"resourceType": "DiagnosticReport", "id": id}}),
        }
    }
}
