//! The FHIR versions that the sidecar writes.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Release {
    R4,
    R5,
}

impl Release {
    /// By a hub's `fhirVersion`, which is a name or a number.
    pub fn named(name: &str) -> Option<Self> {
        match name.trim().trim_start_matches(['R', 'r']).chars().next()? {
            '4' => Some(Self::R4),
            '5' => Some(Self::R5),
            _ => None,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::R4 => "R4",
            Self::R5 => "R5",
        }
    }

    /// Whether it lacks a status of encounters or reports that the other version has.
    pub fn lacks_status(self, status: &str) -> bool {
        match self {
            Self::R4 => ["on-hold", "discharged", "completed", "discontinued", "modified"].contains(&status),
            Self::R5 => ["arrived", "triaged", "onleave", "finished"].contains(&status),
        }
    }
}
