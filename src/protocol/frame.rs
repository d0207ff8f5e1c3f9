//! What crosses a WebSocket besides published events.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use serde::Deserialize;
use serde_json::json;

use super::{Event, EventFilter, EventName};
use crate::fhir::{Object, RawJson};

pub fn confirmation(topic: &str, events: &EventFilter, lease_seconds: u64) -> RawJson {
    RawJson::from_value(&json!({
        "hub.mode": "subscribe",
        "hub.topic": topic,
        "hub.events": events.spellings().join(","),
        "hub.lease_seconds": lease_seconds,
    }))
}

pub fn denial(topic: &str, events: &EventFilter, reason: &str) -> RawJson {
    RawJson::from_value(&json!({
        "hub.mode": "denied",
        "hub.topic": topic,
        "hub.events": events.spellings().join(","),
        "hub.reason": reason,
    }))
}

pub fn heartbeat(id: Arc<str>, at: SystemTime, topic: Arc<str>, period: Duration) -> Event {
    let context = json!([{"key": "period", "decimal": period.as_secs_f64().to_string()}]);
    Event::notice(id, at, topic, EventName::Heartbeat, RawJson::from_value(&context))
}

pub fn acknowledgement(id: &str, status: u16) -> RawJson {
    RawJson::from_value(&json!({"id": id, "status": status}))
}

/// A subscriber's answer to an event.
#[derive(Debug, PartialEq, Eq)]
pub struct Acknowledgement {
    pub id: String,
    pub status: Option<u16>,
}

impl Acknowledgement {
    /// The status may be a number, a string or missing.
    pub fn read(frame: &Object<'_>) -> Option<Self> {
        let status = frame.get("status").and_then(|status| {
            let text = status.string().unwrap_or(status.text().into());
            text.trim().split(|it: char| !it.is_ascii_digit()).next()?.parse().ok()
        });
        Some(Self { id: frame.string("id")?.into(), status })
    }

    /// Reads only the form that nearly all have, an id and a number, which needs no outline.
    pub fn read_usual(frame: &[u8]) -> Option<Self> {
        #[derive(Deserialize)]
        #[serde(deny_unknown_fields)]
        struct Usual<'a> {
            id: &'a str,
            status: u16,
        }
        let is_short_object = frame.len() <= 256 && frame.starts_with(b"{");
        let Usual { id, status } = is_short_object.then(|| serde_json::from_slice(frame).ok())??;
        Some(Self { id: id.into(), status: Some(status) })
    }

    /// Its status, if that is from 300 to 599.
    pub fn refusal(&self) -> Option<u16> {
        self.status.filter(|status| (300..600).contains(status))
    }
}
