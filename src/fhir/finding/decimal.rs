//! A number with the digits that it was written with.

use crate::fhir::{Json, RawJson, scan::is_number};

/// A finite number in JSON's syntax. `12.50` is not `12.5`: it says how precise it is.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Decimal(String);

/// FHIR R5 allows no more on either side of the point.
const MAX_DIGITS: usize = 17;

impl Decimal {
    /// Takes `+5` and `.5` too, in their usual form.
    pub fn parse(text: &str) -> Option<Self> {
        let text = text.trim();
        let value = text.parse::<f64>().ok().filter(|it| it.is_finite())?;
        if value == 0.0 && text.split(['e', 'E']).next()?.contains(|digit| matches!(digit, '1'..='9')) {
            return None;
        }
        if is_number(text) { Some(Self(text.into())) } else { Self::of(value) }
    }

    /// The shortest text that reads back as `value`.
    pub fn of(value: f64) -> Option<Self> {
        let plain = value.is_finite().then(|| value.to_string())?;
        let is_short = plain.trim_start_matches('-').split('.').all(|digits| digits.len() <= MAX_DIGITS);
        Some(Self(if is_short { plain } else { format!("{value:e}") }))
    }

    /// A number, or a string that holds one.
    pub(super) fn read(json: Json<'_>) -> Option<Self> {
        Self::parse(json.string().as_deref().unwrap_or(json.text()))
    }

    pub fn value(&self) -> f64 {
        self.0.parse().unwrap_or_default()
    }

    pub fn into_text(self) -> String {
        self.0
    }

    pub(super) fn to_json(&self) -> RawJson {
        RawJson::well_formed(self.0.clone())
    }
}

#[test]
fn a_number_keeps_its_digits_and_anything_else_is_none() {
    let read = |text| Decimal::parse(text).map(Decimal::into_text);
    for (text, kept) in [("12.50", "12.50"), (" 1.0E3 ", "1.0E3"), ("+5", "5"), (".5", "0.5"), ("007", "7")] {
        assert_eq!(read(text).unwrap(), kept);
    }
    for text in ["", "1,5", "12 mm", "NaN", "inf", "1e999", "1e-999", "0x10", "true", "[1]"] {
        assert_eq!(read(text), None, "{text}");
    }
    let written = [12.0, 0.1, 1e21, 1.2345678901234567e-5].map(|it| Decimal::of(it).unwrap().into_text());
    assert_eq!(written, ["12", "0.1", "1e21", "1.2345678901234568e-5"]);
}
