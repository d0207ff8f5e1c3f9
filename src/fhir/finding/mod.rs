//! Findings: what applications share as Observations, without the FHIR.
//!
//! No standard fixes one shape for them, and real senders write invalid FHIR. So one valid shape is
//! written, and every known one is read. Whatever is read can be written again.

mod codes;
mod decimal;
mod read;
mod read_images;
#[cfg(test)]
mod round_trip;
mod write;
mod write_images;

pub use codes::{DICOM, Quantity, is_id};
pub use decimal::Decimal;
pub use read::Reader;
pub use write::{Setting, Study};
pub use write_images::selections_written_for;

use super::Release;

/// A part that it lacks is empty.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Finding {
    pub id: String,
    pub concept: Concept,
    pub label: String,
    pub body_site: Concept,
    pub measurements: Vec<Measurement>,
    pub images: Vec<Image>,
    pub status: String,
    pub note: String,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Measurement {
    pub concept: Concept,
    pub value: Option<Value>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Value {
    Number { decimal: Decimal, unit: String, comparator: String },
    Choice(Concept),
    Text(String),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Concept {
    pub text: String,
    pub codings: Vec<Coding>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Coding {
    pub system: String,
    pub code: String,
    pub display: String,
}

/// A DICOM study, series or image.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Image {
    pub study_uid: String,
    pub series_uid: String,
    pub instance_uid: String,
    pub series_number: Option<i32>,
    pub instance_number: Option<i32>,
    pub frames: Vec<u32>,
    pub regions: Vec<Region>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Region {
    pub shape: String,
    pub coordinates: Vec<f64>,
}

impl Finding {
    #[rustfmt::skip]
    pub const STATUSES: &[&str] = &[
        "registered", "preliminary", "final", "amended", "corrected", "cancelled", "entered-in-error", "unknown",
    ];
}

impl Value {
    pub const COMPARATORS: &[&str] = &["<", "<=", ">=", ">"];
}

impl Concept {
    /// Without a text, it has its first display as that.
    pub fn new(text: &str, mut codings: Vec<Coding>) -> Self {
        codings.retain(|it| *it != Coding::default());
        let text = [text].into_iter().chain(codings.iter().map(|it| it.display.as_str())).find(|it| !it.is_empty());
        Self { text: text.unwrap_or_default().into(), codings }
    }

    pub fn is_empty(&self) -> bool {
        self.text.is_empty() && self.codings.is_empty()
    }
}

impl Coding {
    /// FHIR allows single spaces inside a code, and no other white space.
    pub fn tidy_code(code: &str) -> String {
        if has_white_space(code) { Vec::from_iter(code.split_whitespace()).join(" ") } else { code.into() }
    }

    pub fn is_a_system(text: &str) -> bool {
        !has_white_space(text)
    }
}

fn has_white_space(text: &str) -> bool {
    // With no early exit, this tests many bytes at once.
    let is_graphic = text.bytes().fold(true, |all, byte| all & byte.is_ascii_graphic());
    !is_graphic && text.contains(char::is_whitespace)
}

impl Image {
    fn of_study(study_uid: String) -> Self {
        Self { study_uid, ..Self::default() }
    }

    fn is_empty(&self) -> bool {
        self.study_uid.is_empty() && self.is_a_whole_study()
    }

    fn is_a_whole_study(&self) -> bool {
        self.series_uid.is_empty() && self.series_number.is_none() && !self.is_an_instance()
    }

    fn is_an_instance(&self) -> bool {
        !self.instance_uid.is_empty()
            || self.instance_number.is_some()
            || !self.frames.is_empty()
            || !self.regions.is_empty()
    }
}

impl Region {
    /// What is wrong with it, as a field's name and a problem.
    pub fn fault(&self) -> Option<(&'static str, &'static str)> {
        let count = self.coordinates.len();
        let (fits, rule) = match self.shape.as_str() {
            "point" => (count == 2, "must be one pair for a point"),
            "circle" => (count == 4, "must be two pairs for a circle: its centre, and a point on it"),
            "ellipse" => (count == 8, "must be four pairs for an ellipse: the ends of each axis"),
            "polyline" | "interpolated" => (count >= 4 && count.is_multiple_of(2), "must be two or more whole pairs"),
            _ => return Some(("shape", "must be one of point, polyline, interpolated, circle, ellipse")),
        };
        let are_finite = self.coordinates.iter().all(|it| it.is_finite());
        (!(fits && are_finite)).then_some(("coordinates", if fits { "must be finite" } else { rule }))
    }
}
