//! The codes that findings are written with, and their other spellings.

use super::{Coding, Concept};

pub const DICOM: &str = "http://dicom.nema.org/resources/ontology/DCM";
pub const SNOMED: &str = "http://snomed.info/sct";
pub const UCUM: &str = "http://unitsofmeasure.org";
/// How the extensions begin that carry R5's elements in R4.
pub const FROM_R5: &str = "http://hl7.org/fhir/5.0/StructureDefinition/extension-";

pub const SERIES_UID: &str = "112002";
pub const SERIES_NUMBER: &str = "113607";
pub const INSTANCE_NUMBER: &str = "113609";
/// By its name a SOP class. PowerCast has the instance's UID under it.
pub const SOP_CLASS_UID: &str = "110181";
pub const IMAGE_REGION: &str = "111030";
pub const REFERENCED_SEGMENT: &str = "121191";
pub const TRACKING_IDENTIFIER: &str = "112039";

/// The common things to measure.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quantity {
    LongAxis,
    ShortAxis,
    Diameter,
    Length,
    Width,
    Area,
    Volume,
}

impl Quantity {
    pub const ALL: [Self; 7] =
        [Self::LongAxis, Self::ShortAxis, Self::Diameter, Self::Length, Self::Width, Self::Area, Self::Volume];

    pub fn coding(self) -> Coding {
        let (code, _, display) = self.names();
        Coding { system: SNOMED.into(), code: code.into(), display: display.into() }
    }

    /// Its SNOMED CT code, the old SRT one that DICOM libraries still write, and its display.
    fn names(self) -> (&'static str, &'static str, &'static str) {
        match self {
            Self::LongAxis => ("103339001", "G-A185", "Long axis"),
            Self::ShortAxis => ("103340004", "G-A186", "Short axis"),
            Self::Diameter => ("81827009", "M-02550", "Diameter"),
            Self::Length => ("410668003", "G-D7FE", "Length"),
            Self::Width => ("103355008", "G-A220", "Width"),
            Self::Area => ("42798000", "G-A166", "Area"),
            Self::Volume => ("118565006", "G-D705", "Volume"),
        }
    }
}

impl Concept {
    pub(super) fn coded(system: &str, code: &str) -> Self {
        Self::new("", vec![Coding { system: system.into(), code: code.into(), display: String::new() }])
    }

    /// That of the first coding that names one.
    pub fn quantity(&self) -> Option<Quantity> {
        self.codes_in(&[SNOMED, "SRT", "SCT"]).find_map(|code| {
            Quantity::ALL.into_iter().find(|it| matches!(it.names(), (new, old, _) if code == new || code == old))
        })
    }

    /// Whether a component with this code says where the finding is, and so is no measurement.
    pub fn names_an_image(&self) -> bool {
        [SERIES_UID, SERIES_NUMBER, INSTANCE_NUMBER, SOP_CLASS_UID].into_iter().any(|code| self.is_dicom(code))
    }

    pub(super) fn is_dicom(&self, code: &str) -> bool {
        self.codes_in(&[DICOM, "DCM"]).any(|it| it == code)
    }

    fn codes_in(&self, spellings: &'static [&str]) -> impl Iterator<Item = &str> {
        let is_in = |coding: &&Coding| spellings.iter().any(|it| it.eq_ignore_ascii_case(&coding.system));
        self.codings.iter().filter(is_in).map(|it| it.code.as_str())
    }
}

/// FHIR's form for an id, and for a DICOM UID.
pub fn is_id(text: &str) -> bool {
    (1..=64).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-.".contains(&byte))
}
