//! Business identifiers.

use super::Object;

/// A FHIR Identifier. A part that it lacks is empty.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Identifier {
    pub system: String,
    pub value: String,
    pub type_code: String,
    pub type_text: String,
    pub standing: Standing,
}

/// Whether an identifier or a name is in use. The better sorts first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Standing {
    #[default]
    InUse,
    /// Its period has an end, which may or may not have come.
    Limited,
    Retired,
}

impl Standing {
    pub(super) fn of(element: &Object<'_>) -> Self {
        if element.string("use").is_some_and(|it| it == "old" || it == "maiden") {
            Self::Retired
        } else if element.object("period").is_some_and(|period| period.get("end").is_some()) {
            Self::Limited
        } else {
            Self::InUse
        }
    }
}

impl Identifier {
    pub const MRN: &str = "MR";
    pub const ACCESSION: &str = "ACSN";
    pub const DICOM_UID: &str = "urn:dicom:uid";
    /// DICOM's code for a study instance UID.
    pub const STUDY_UID: &str = "110180";

    pub(super) fn read(identifier: &Object<'_>) -> Self {
        let concept = identifier.object("type").unwrap_or_default();
        let codes = concept.objects("coding").filter_map(|coding| coding.string("code"));
        // A local code may stand before the standard one.
        let code = codes.min_by_key(|code| ![Self::MRN, "MRN", Self::ACCESSION, Self::STUDY_UID].contains(&&**code));
        Self {
            system: identifier.string("system").unwrap_or_default().into(),
            value: identifier.string("value").unwrap_or_default().into(),
            type_code: code.unwrap_or_default().into(),
            type_text: concept.string("text").unwrap_or_default().into(),
            standing: Standing::of(identifier),
        }
    }

    /// Without the `urn:oid:` prefix.
    pub fn as_study_instance_uid(&self) -> Option<&str> {
        let is_uid = self.system == Self::DICOM_UID || self.type_code == Self::STUDY_UID;
        Some(self.value.trim_start_matches("urn:oid:")).filter(|uid| is_uid && !uid.is_empty())
    }

    /// The same value, with nothing that says it is of another kind. Some clients drop the system.
    pub fn matches(&self, other: &Self) -> bool {
        self.value == other.value && self.is_compatible_with(other)
    }

    /// Whether the two are issued in one series, so that different values mean different things.
    pub fn is_same_kind_as(&self, other: &Self) -> bool {
        let both_have_systems = !self.system.is_empty() && !other.system.is_empty();
        self.is_compatible_with(other) && (both_have_systems || self.type_code == other.type_code)
    }

    fn is_compatible_with(&self, other: &Self) -> bool {
        let agree = |a: &str, b: &str| a == b || a.is_empty() || b.is_empty();
        agree(&self.system, &other.system) && agree(&self.type_code, &other.type_code)
    }
}
