//! The answer to get-context, in the shapes that real hubs give it.

use std::{sync::Arc, time::SystemTime};

use super::{Entry, Event, EventName, Put, Verb};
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

impl Current {
    /// `None` if the reply does not say what it is. Some hubs return the last event's bare
    /// context array, whether that event was an open or not.
    pub fn read(reply: &Outline<'_>, topic: &Arc<str>, new_id: impl Fn() -> Arc<str>, at: SystemTime) -> Option<Self> {
        let mut contexts = Vec::new();
        let items = reply.view().one_or_many();
        for item in &items {
            let members = item.object()?;
            let stated = members.get("context.type").or(members.get("contextType"))?.string()?;
            contexts.extend(Fetched::read(reply.json, &members, &stated, |name, context| {
                Event::new(new_id(), at, topic.clone(), name, context).ok()
            }));
        }
        (!items.is_empty()).then_some(Self { contexts })
    }
}

impl Fetched {
    fn read(
        json: &RawJson,
        members: &Object<'_>,
        stated_type: &str,
        open: impl Fn(EventName, RawJson) -> Option<Event>,
    ) -> Option<Self> {
        let entries = Entry::read_all(&json.share(members.get("context")?)).ok()?;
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
