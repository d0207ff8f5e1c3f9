//! Event timestamps. One that cannot be read is passed on all the same.

use std::time::SystemTime;

use jiff::{SignedDuration, Timestamp, civil::DateTime, tz::Offset};

use crate::fhir::RawJson;

/// Reads ISO 8601. Without a zone it is UTC.
pub fn read(timestamp: &RawJson) -> Option<Timestamp> {
    let text = timestamp.view().string()?;
    let text = text.trim();
    text.parse().ok().or_else(|| Offset::UTC.to_timestamp(text.parse::<DateTime>().ok()?).ok())
}

pub fn write(time: SystemTime) -> RawJson {
    format(time.try_into().unwrap_or_default())
}

/// One millisecond after `time`.
pub fn just_after(time: Timestamp) -> RawJson {
    format(time.checked_add(SignedDuration::from_millis(1)).unwrap_or(time))
}

fn format(time: Timestamp) -> RawJson {
    RawJson::string(&format!("{time:.3}"))
}
