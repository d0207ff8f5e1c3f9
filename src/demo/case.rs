//! Two made-up patients and their studies, in FHIR.

use serde_json::{Value, json};

pub struct Case {
    given_name: &'static str,
    mrn: &'static str,
    birth_date: &'static str,
    description: &'static str,
    /// Tells its study and report from those of other rounds.
    number: u64,
}

impl Case {
    pub fn routine(round: u64) -> Self {
        let number = 2 * round - 1;
        Self { given_name: "Routine", mrn: "DEMO-001", birth_date: "1961-04-12", description: "CT chest", number }
    }

    pub fn urgent(round: u64) -> Self {
        Self {
            given_name: "Urgent",
            mrn: "DEMO-002",
            birth_date: "1984-09-30",
            description: "CT head",
            number: 2 * round,
        }
    }

    pub fn patient_alone(&self) -> Value {
        json!([self.patient()])
    }

    pub fn context(&self) -> Value {
        let (number, subject) = (self.number, self.subject());
        let uid = json!({"system": "urn:dicom:uid", "value": format!("urn:oid:2.999.{number}")});
        json!([
            {"key": "report", "resource": {
                "resourceType": "DiagnosticReport", "id": format!("r{number}"), "status": "partial", "subject": subject,
                "code": {"text": self.description},
            }},
            {"key": "study", "resource": {
                "resourceType": "ImagingStudy", "id": format!("s{number}"), "status": "available", "subject": subject,
                "identifier": [uid, identifier("ACSN", &format!("A{number:05}"))], "description": self.description,
            }},
            self.patient(),
        ])
    }

    pub fn measurement(&self) -> Value {
        let short_axis = json!({"system": "http://snomed.info/sct", "code": "103340004", "display": "Short axis"});
        let observation = json!({
            "resourceType": "Observation", "id": "node", "status": "preliminary", "subject": self.subject(),
            "code": {"text": "Lymph node"}, "bodySite": {"text": "Mediastinum"},
            "component": [{"code": {"coding": [short_axis]}, "valueQuantity": {"value": 9, "unit": "mm"}}],
        });
        let entries = json!([{"request": {"method": "PUT", "url": "Observation/node"}, "resource": observation}]);
        json!([
            {"key": "report", "reference": {"reference": format!("DiagnosticReport/r{}", self.number)}},
            {"key": "updates", "resource": {"resourceType": "Bundle", "type": "transaction", "entry": entries}},
        ])
    }

    fn patient(&self) -> Value {
        json!({"key": "patient", "resource": {
            "resourceType": "Patient", "id": self.mrn, "identifier": [identifier("MR", self.mrn)],
            "name": [{"family": "Testpatient", "given": [self.given_name]}], "birthDate": self.birth_date,
        }})
    }

    fn subject(&self) -> Value {
        json!({"reference": format!("Patient/{}", self.mrn)})
    }
}

fn identifier(code: &str, value: &str) -> Value {
    json!({"type": {"coding": [{"system": "http://terminology.hl7.org/CodeSystem/v2-0203", "code": code}]}, "value": value})
}
