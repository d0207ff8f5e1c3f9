//! Which of a resource's identifiers is its medical record number, accession number or UID.

use super::Identifier;

/// The systems in which a site issues its numbers, for identifiers whose type does not say.
#[derive(Clone, Debug, Default)]
pub struct Systems {
    pub mrn: Vec<String>,
    pub accession: Vec<String>,
}

/// The systems of national, insurance and document numbers, with all that lie under them.
const NOT_A_SITES: &[&str] = &[
    "http://hl7.org/fhir/sid",
    "http://fhir.de/sid/gkv/kvid-10",
    "http://fhir.nl/fhir/NamingSystem/bsn",
    "http://ns.electronichealth.net.au/id",
    "https://fhir.nhs.uk/Id/nhs-number",
    "https://standards.digital.health.nz/ns/nhi-id",
    // Denmark, Finland, France, Sweden, Norway and Switzerland.
    "urn:oid:1.2.208.176.1.2",
    "urn:oid:1.2.246.21",
    "urn:oid:1.2.250.1.213.1.4",
    "urn:oid:1.2.752.129.2.1.3",
    "urn:oid:2.16.578.1.12.4.1.4",
    "urn:oid:2.16.756.5.32",
    // The NHS number and the Dutch BSN.
    "urn:oid:2.16.840.1.113883.2.1.4.1",
    "urn:oid:2.16.840.1.113883.2.4.6.3",
    // US social security, driver's licences, passports and Medicare.
    "urn:oid:2.16.840.1.113883.4.1",
    "urn:oid:2.16.840.1.113883.4.3",
    "urn:oid:2.16.840.1.113883.4.330",
    "urn:oid:2.16.840.1.113883.4.572",
    "urn:oid:2.16.840.1.113883.4.927",
    Identifier::DICOM_UID,
];

/// How sure it is that an identifier is a number of some kind. The surer sorts first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Evidence {
    System,
    Type,
    /// It is the only identifier, and nothing shows it to be something else.
    Sole,
}

/// One kind of number.
#[derive(Clone, Copy)]
pub struct Kind<'a> {
    systems: &'a [String],
    labels: &'static [&'static str],
}

impl Systems {
    pub fn mrn(&self) -> Kind<'_> {
        Kind { systems: &self.mrn, labels: &[Identifier::MRN, "MRN", "Medical record number"] }
    }

    pub fn accession(&self) -> Kind<'_> {
        Kind { systems: &self.accession, labels: &[Identifier::ACCESSION, "Accession ID", "Accession number"] }
    }
}

impl Kind<'_> {
    /// `count` is how many identifiers the resource has.
    pub fn evidence(self, identifier: &Identifier, count: usize) -> Option<Evidence> {
        let Identifier { system, value, type_code, type_text, .. } = identifier;
        let is_label = |text: &String| self.labels.iter().any(|label| label.eq_ignore_ascii_case(text.trim()));
        let is_under =
            |root: &&str| system.strip_prefix(root).is_some_and(|it| it.is_empty() || it.starts_with(['.', '/']));
        if value.trim().is_empty() {
            None
        } else if self.systems.contains(system) {
            Some(Evidence::System)
        } else if is_label(type_code) || is_label(type_text) {
            Some(Evidence::Type)
        } else {
            let is_plain = type_code.is_empty() && type_text.is_empty();
            (count == 1 && is_plain && !NOT_A_SITES.iter().any(is_under)).then_some(Evidence::Sole)
        }
    }

    /// Whether its system or its type says so.
    pub fn is_stated_by(self, identifier: &Identifier) -> bool {
        self.evidence(identifier, usize::MAX).is_some()
    }

    /// The number to show: one in use, and of those the surest and then the first.
    pub fn best(self, identifiers: &[Identifier]) -> Option<&str> {
        let ranked =
            identifiers.iter().filter_map(|it| Some(((it.standing, self.evidence(it, identifiers.len())?), it)));
        ranked.min_by_key(|(rank, _)| *rank).map(|(_, it)| it.value.as_str())
    }
}
