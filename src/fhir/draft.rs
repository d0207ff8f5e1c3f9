//! Writes the elements of a resource, in the shapes of FHIRcast's profiles.

use serde_json::{Map, Value, json};

use super::{Identifier, RawJson, Reference, Release, finding::DICOM};

const IDENTIFIER_TYPES: &str = "http://terminology.hl7.org/CodeSystem/v2-0203";
const NULL_FLAVOR: &str = "http://terminology.hl7.org/CodeSystem/v3-NullFlavor";

/// A resource without its type and id. An empty value writes nothing, as FHIR's JSON requires.
#[must_use]
pub struct Draft {
    identifiers: Vec<Identifier>,
    elements: Map<String, Value>,
}

impl Draft {
    /// The codes of R4 and R5 together.
    #[rustfmt::skip]
    pub const ENCOUNTER_STATUSES: &[&str] = &[
        "planned", "arrived", "triaged", "in-progress", "onleave", "on-hold", "discharged", "finished", "completed",
        "cancelled", "discontinued", "entered-in-error", "unknown",
    ];
    #[rustfmt::skip]
    pub const REPORT_STATUSES: &[&str] = &[
        "registered", "partial", "preliminary", "modified", "final", "amended", "corrected", "appended", "cancelled",
        "entered-in-error", "unknown",
    ];

    pub fn new(identifiers: Vec<Identifier>) -> Self {
        Self { identifiers, elements: Map::new() }
    }

    pub fn mrn(self, mrn: &str) -> Self {
        self.identifier(Identifier { type_code: Identifier::MRN.into(), value: mrn.into(), ..Identifier::default() })
    }

    pub fn study_instance_uid(self, uid: &str) -> Self {
        let value = if uid.is_empty() { String::new() } else { format!("urn:oid:{uid}") };
        self.identifier(Identifier { system: Identifier::DICOM_UID.into(), value, ..Identifier::default() })
    }

    /// IHE knows a study's UID by its type.
    pub fn with_typed_uid(mut self) -> Self {
        let uids = self.identifiers.iter_mut().filter(|it| it.system == Identifier::DICOM_UID);
        uids.take(1).for_each(|it| it.type_code = Identifier::STUDY_UID.into());
        self
    }

    /// Where an R4 study has it, and IHE wants it too.
    pub fn accession_as_identifier(self, number: &str) -> Self {
        self.identifier(accession(number))
    }

    /// Where a report or an R5 study has it.
    pub fn accession_as_order(self, number: &str) -> Self {
        let listed = self.identifiers.iter().find(|it| it.type_code == Identifier::ACCESSION).cloned();
        let order =
            json!([{"type": "ServiceRequest", "identifier": write(&listed.unwrap_or_else(|| accession(number)))}]);
        self.element_if(!number.is_empty(), "basedOn", order)
    }

    pub fn name(self, family: &str, given: &[String]) -> Self {
        let name =
            Self::new(Vec::new()).text("family", family).element_if(!given.is_empty(), "given", json!(given)).elements;
        self.element_if(!name.is_empty(), "name", json!([name]))
    }

    pub fn text(self, name: &str, value: &str) -> Self {
        self.element_if(!value.is_empty(), name, value.into())
    }

    /// A required element, so empty means `unknown`.
    pub fn status(self, status: &str) -> Self {
        self.text("status", if status.is_empty() { "unknown" } else { status })
    }

    /// An R4 encounter requires a class.
    pub fn unknown_class(self, release: Release) -> Self {
        self.element_if(release == Release::R4, "class", json!({"system": NULL_FLAVOR, "code": "UNK"}))
    }

    /// A report requires a code.
    pub fn unknown_code(self) -> Self {
        self.element_if(true, "code", json!({"coding": [{"system": NULL_FLAVOR, "code": "UNK"}]}))
    }

    /// A required element, so with no patient it says that the patient is unknown.
    pub fn subject(self, patient: Option<&Reference>) -> Self {
        let unknown = || json!({"type": "Patient", "display": "unknown"});
        self.element_if(true, "subject", patient.map_or_else(unknown, link))
    }

    pub fn links<'a>(self, name: &str, targets: impl Iterator<Item = &'a Reference>) -> Self {
        let links: Vec<_> = targets.map(link).collect();
        self.element_if(!links.is_empty(), name, links.into())
    }

    pub fn finish(self) -> RawJson {
        let identifiers: Vec<_> = self.identifiers.iter().map(write).collect();
        let mut all =
            Self::new(Vec::new()).element_if(!identifiers.is_empty(), "identifier", identifiers.into()).elements;
        all.extend(self.elements);
        RawJson::from_value(&all.into())
    }

    /// Adds it, unless it is listed already. A listed one gains the type or the system that it lacks.
    fn identifier(mut self, new: Identifier) -> Self {
        match self.identifiers.iter_mut().find(|it| it.matches(&new)) {
            _ if new.value.is_empty() => {}
            Some(listed) if !new.type_code.is_empty() => listed.type_code = new.type_code,
            Some(listed) => listed.system = new.system,
            None => self.identifiers.push(new),
        }
        self
    }

    fn element_if(mut self, condition: bool, name: &str, value: Value) -> Self {
        if condition {
            self.elements.insert(name.into(), value);
        }
        self
    }
}

fn accession(number: &str) -> Identifier {
    Identifier { type_code: Identifier::ACCESSION.into(), value: number.into(), ..Identifier::default() }
}

fn link(target: &Reference) -> Value {
    json!({"reference": target.as_str()})
}

fn write(identifier: &Identifier) -> Value {
    let Identifier { system, value, type_code, type_text, .. } = identifier;
    let coding = match type_code.as_str() {
        Identifier::STUDY_UID => json!({"system": DICOM, "code": type_code}),
        _ => json!({"system": IDENTIFIER_TYPES, "code": type_code}),
    };
    let concept = Draft::new(Vec::new())
        .element_if(!type_code.is_empty(), "coding", json!([coding]))
        .text("text", type_text)
        .elements;
    Draft::new(Vec::new())
        .element_if(!concept.is_empty(), "type", concept.into())
        .text("system", system)
        .text("value", value)
        .elements
        .into()
}
