//! The answer to get-context, in the shapes that real hubs give it.

use std::{sync::Arc, time::SystemTime};

use super::{Entry, Event, EventLimits, EventName, Put, Verb};
use crate::fhir::{Object, Outline, RawJson, Reference, ResourceType, array};

/// What a hub says is open.
#[derive(Debug)]
pub struct Current {
    /// Empty if nothing is current.
    pub contexts: Vec<Fetched>,
}

#[derive(Debug)]
pub struct Fetched {
    pub anchor: Reference,
    /// An open that stands for the one that was missed, with the present version.
    pub opened: Event,
    /// `None` if the hub does not show it.
    pub content: Option<Vec<Put>>,
}

/// Why a reply to get-context is no [`Current`].
#[derive(Debug, PartialEq, Eq)]
pub enum NoEvidence {
    /// It does not say what it is. Some hubs return `{}`, or the last event's bare context array,
    /// whether that event was an open or not.
    Unstated,
    Unreadable,
}

impl Current {
    pub fn read(
        reply: &Outline,
        topic: &Arc<str>,
        new_id: impl Fn() -> Arc<str>,
        at: SystemTime,
    ) -> Result<Self, NoEvidence> {
        let open = |name, context| Event::new(new_id(), at, topic.clone(), name, context).ok();
        let (mut contexts, is_list) = (Vec::new(), reply.view().array().is_some());
        let mut items = reply.view().one_or_many();
        for item in items.clone() {
            let members = item.object().ok_or(NoEvidence::Unreadable)?;
            let Some(stated) = members.get("context.type").or(members.get("contextType")) else {
                let is_bare = is_list || members.by_name().is_empty() || members.get("context").is_some();
                return Err(if is_bare { NoEvidence::Unstated } else { NoEvidence::Unreadable });
            };
            let stated = stated.string().ok_or(NoEvidence::Unreadable)?;
            if !["", "home"].contains(&&*stated.trim().to_ascii_lowercase()) {
                contexts.push(Fetched::read(&reply.json, &members, &stated, open).ok_or(NoEvidence::Unreadable)?);
            }
        }
        if items.next().is_none() { Err(NoEvidence::Unstated) } else { Ok(Self { contexts }) }
    }
}

impl Fetched {
    fn read(
        json: &RawJson,
        members: &Object<'_>,
        stated_type: &str,
        open: impl Fn(EventName, RawJson) -> Option<Event>,
    ) -> Option<Self> {
        let context = members.get("context")?;
        EventLimits { bundle_entries: 0, ..EventLimits::NONE }.check_context_entries(context).ok()?;
        let entries = Entry::read_all(&json.share(context)).ok()?;
        let (content, opened): (Vec<_>, Vec<_>) = entries.into_iter().partition(|entry| entry.key == "content");
        let name = EventName::Anchored(ResourceType::named(stated_type.trim())?, Verb::Open);
        let mut opened = open(name, array(opened.into_iter().map(|entry| entry.json)))?;
        opened.version = members.string("context.versionId").map(Arc::from);
        let content = content.first().and_then(|entry| entry.resource.as_ref()?.view().object()).map(|bundle| {
            let put = |entry: Object<'_>| {
                let resource = entry.get("resource")?;
                let full_url = entry.string("fullUrl").map(Arc::from);
                Some(Put { reference: Reference::of(&resource.object()?)?, resource: json.share(resource), full_url })
            };
            bundle.objects("entry").filter_map(put).collect()
        });
        Some(Self { anchor: opened.action().anchor()?.clone(), opened, content })
    }
}
