//! A task as NATS has it. Names and types here are part of the stored format.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{
    cluster::record::{self, Sequence},
    fhir::{RawJson, Systems},
    protocol::Error,
    session::{Context, MilestoneKind, Unseen, stored},
    work::{Name, Task},
};

#[derive(Serialize, Deserialize)]
struct Message {
    name: Name,
    group: Arc<str>,
    kind: Kind,
    topic: Arc<str>,
    anchor: String,
    opening: Name,
    version: Option<Arc<str>>,
    foreseen_at: Option<u64>,
    traceparent: Option<Arc<str>>,
    content: Option<Place>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Kind {
    Opened,
    Closed,
    Abandoned,
}

/// Where a task's [`Content`] is.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Place {
    Here(RawJson),
    /// In these messages of the same stream, joined.
    Parts(Vec<Sequence>),
}

#[derive(Serialize, Deserialize)]
struct Content {
    context: stored::Context,
    is_incomplete: bool,
}

pub struct StoredTask {
    pub task: Task,
    pub content: Option<Place>,
}

impl StoredTask {
    pub fn read(bytes: &[u8]) -> Result<Self, Error> {
        let Message { name, group, kind, topic, anchor, opening, version, foreseen_at, traceparent, content } =
            record::decode(bytes)?;
        let kind = match kind {
            Kind::Opened => MilestoneKind::Opened,
            Kind::Closed => MilestoneKind::Closed,
            Kind::Abandoned => MilestoneKind::Abandoned,
        };
        let anchor = stored::read_reference(&anchor).map_err(|_| unreadable())?;
        Ok(Self {
            task: Task { name, group, kind, topic, anchor, opening, version, foreseen_at, traceparent },
            content,
        })
    }

    pub fn write(self) -> Result<Vec<u8>, Error> {
        let Self {
            task: Task { name, group, kind, topic, anchor, opening, version, foreseen_at, traceparent },
            content,
        } = self;
        let kind = match kind {
            MilestoneKind::Opened => Kind::Opened,
            MilestoneKind::Closed => Kind::Closed,
            MilestoneKind::Abandoned => Kind::Abandoned,
        };
        let anchor = anchor.as_str().into();
        record::encode(&Message {
            name,
            group,
            kind,
            topic,
            anchor,
            opening,
            version,
            foreseen_at,
            traceparent,
            content,
        })
    }

    pub fn has_parts(&self) -> bool {
        matches!(self.content, Some(Place::Parts(_)))
    }
}

pub fn write_content(context: &Context) -> Result<RawJson, Error> {
    let content =
        Content { context: stored::Context::at_its_end(context), is_incomplete: context.unseen != Unseen::Nothing };
    let text = serde_json::to_string(&content).map_err(|_| unreadable())?;
    RawJson::parse(&text).map_err(|_| unreadable())
}

pub fn read_content(bytes: &[u8], systems: &Systems) -> Option<Context> {
    let Content { context, is_incomplete } = serde_json::from_slice(bytes).ok()?;
    let mut context = context.read(systems).ok()?;
    context.unseen = if is_incomplete { Unseen::Content } else { Unseen::Nothing };
    Some(context)
}

fn unreadable() -> Error {
    Error::unavailable("a task cannot be read from NATS, or written for it")
}
