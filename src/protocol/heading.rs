//! What names an event in the log and in its session's history, even if it cannot be read.

use std::sync::Arc;

use super::Event;
use crate::fhir::{Object, Reference};

/// A part that is not known is empty.
#[derive(Clone, Debug, Default)]
pub struct Heading {
    pub id: Arc<str>,
    pub name: String,
    pub topic: Arc<str>,
    pub anchor: Option<Reference>,
}

impl Heading {
    pub fn of(event: &Event) -> Self {
        let (id, topic) = (event.id.clone(), event.topic.clone());
        Self { id, name: event.name.text(), topic, anchor: event.action().anchor().cloned() }
    }

    /// `members` are those of something that was sent as an event.
    pub fn glean(members: &Object<'_>) -> Self {
        let definition = members.object("event").unwrap_or_default();
        let short = |object: &Object, name| Self::short(&object.string(name).unwrap_or_default());
        let (id, topic) = (short(members, "id").into(), short(&definition, "hub.topic").trim().into());
        Self { id, name: short(&definition, "hub.event"), topic, anchor: None }
    }

    pub fn short(text: &str) -> String {
        if text.len() <= 256 { text.into() } else { text.chars().take(256).collect() }
    }
}
