//! The well-known document.

use serde_json::json;

use crate::{fhir::RawJson, protocol::EventName, session::Rules};

pub fn document(rules: &Rules) -> RawJson {
    let events =
        EventName::catalog().into_iter().chain(EventName::content_beyond_catalog()).chain([EventName::Heartbeat]);
    RawJson::from_value(&json!({
        "eventsSupported": events.map(|name| name.to_string()).collect::<Vec<_>>(),
        "websocketSupport": true,
        "webhookSupport": false,
        "fhircastVersion": "3.0.0",
        "getCurrentSupport": true,
        "capabilities": {
            "supportsGetCurrentContext": true,
            "supportsNonCurrentContextUpdates": rules.suspended_updates,
        },
        "fhirVersion": rules.profile.release().name(),
    }))
}
