//! The SyncError event and its OperationOutcome.

use std::{sync::Arc, time::SystemTime};

use serde_json::json;

use super::{Event, EventName, Profile, compose};
use crate::fhir::{RawJson, array};

const SYSTEM: &str = "https://fhircast.hl7.org/events/syncerror/";

#[derive(Clone, Debug, Default)]
pub struct SyncError {
    pub event_id: String,
    pub event_name: String,
    pub subscriber: String,
    pub diagnostics: String,
    /// The event was refused for its size.
    pub is_too_long: bool,
}

impl SyncError {
    /// For a fault that no event caused. `new_id` stands in for the event's.
    pub fn without_event(new_id: &str, subscriber: &str, diagnostics: String) -> Self {
        let (event_id, event_name, subscriber) = (new_id.into(), "syncerror".into(), subscriber.into());
        Self { event_id, event_name, subscriber, diagnostics, is_too_long: false }
    }

    /// Reads what it can of any sender's SyncError.
    pub fn read(event: &Event) -> Self {
        let outcome = event.entry("operationoutcome").and_then(|it| it.resource.as_ref()?.view().object());
        let mut read = Self::default();
        for issue in outcome.unwrap_or_default().objects("issue") {
            let fill = |field: &mut String, value: Option<_>| {
                if field.is_empty() {
                    *field = value.map(String::from).unwrap_or_default();
                }
            };
            fill(&mut read.diagnostics, issue.string("diagnostics"));
            for coding in issue.object("details").unwrap_or_default().objects("coding") {
                let system = coding.string("system").unwrap_or_default().to_ascii_lowercase();
                match system.rsplit('/').next() {
                    Some("eventid") => fill(&mut read.event_id, coding.string("code")),
                    Some("eventname") => fill(&mut read.event_name, coding.string("code")),
                    Some("subscribername" | "subscriber") => fill(&mut read.subscriber, coding.string("code")),
                    _ => {}
                }
            }
        }
        read
    }

    /// The context of a SyncError that a subscriber reports.
    pub fn subscriber_context(&self) -> RawJson {
        self.context("warning")
    }

    /// A SyncError of the hub's own.
    pub fn hub_event(&self, id: Arc<str>, at: SystemTime, topic: Arc<str>, profile: Profile) -> Event {
        let severity = if profile == Profile::Ira { "information" } else { "warning" };
        Event::notice(id, at, topic, EventName::SyncError, self.context(severity))
    }

    fn context(&self, severity: &str) -> RawJson {
        // The profile says `subscribername` and the published example `subscriber`: write both.
        let codings = [
            ("eventid", &self.event_id),
            ("eventname", &self.event_name),
            ("subscribername", &self.subscriber),
            ("subscriber", &self.subscriber),
        ]
        .map(|(name, code)| json!({"system": format!("{SYSTEM}{name}"), "code": code}));
        let outcome = json!({
            "resourceType": "OperationOutcome",
            "issue": [{
                "severity": severity,
                "code": if self.is_too_long { "too-long" } else { "processing" },
                "diagnostics": self.diagnostics,
                "details": {"coding": codings},
            }],
        });
        array([compose::entry("operationoutcome", "resource", &RawJson::from_value(&outcome))])
    }
}
