//! Business identifiers.

use super::Object;

/// A FHIR Identifier. A part that it lacks is empty.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Identifier {
    pub system: String,
    pub value: String,
    pub type_code: String,
}

impl Identifier {
    pub const MRN: &str = "MR";
    pub const ACCESSION: &str = "ACSN";
    pub const DICOM_UID: &str = "urn:dicom:uid";

    pub(super) fn read(identifier: &Object<'_>) -> Self {
        let codings = identifier.object("type").unwrap_or_default().objects("coding");
        let mut codes: Vec<_> = codings.filter_map(|coding| coding.string("code")).collect();
        // A local code may stand before the standard one.
        codes.sort_by_key(|code| code != Self::MRN && code != Self::ACCESSION);
        Self {
            system: identifier.string("system").unwrap_or_default().into(),
            value: identifier.string("value").unwrap_or_default().into(),
            type_code: codes.into_iter().next().unwrap_or_default().into(),
        }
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
