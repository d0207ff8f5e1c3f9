//! A resource that an open put on a screen, and whether it is surely still there after another open.

use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64;

use super::{IMPLIED, Open};
use crate::{
    fhir::{Person, RawJson, Reference, Resource, ResourceType},
    protocol::Entry,
};

#[derive(Clone, Debug)]
pub struct Shown {
    pub resource_type: ResourceType,
    pub anchor: Reference,
    patient: Option<Arc<Person>>,
    copy: Likeness,
}

/// The resource, as far as a comparison needs it.
#[derive(Clone, Debug)]
enum Likeness {
    /// It is only named, or of a type whose identifiers are not compared.
    None,
    Whole(RawJson),
    /// Of its text, which most often settles a comparison, and of its identifiers.
    Digests(u64, Option<u64>),
}

impl Shown {
    pub fn of(open: &Open, resource_type: ResourceType) -> Option<Self> {
        let entry = open.entry_for(resource_type)?;
        let copy =
            entry.resource.clone().filter(|_| IMPLIED.contains(&resource_type)).map_or(Likeness::None, Likeness::Whole);
        Some(Self { resource_type, anchor: entry.target.clone()?, patient: open.patient.clone(), copy })
    }

    /// The same, holding no part of the event: a connection's memory is outside the budget.
    pub fn detached(self) -> Self {
        let Likeness::Whole(json) = &self.copy else { return self };
        Self { copy: Likeness::Digests(xxh3_64(json.text().as_bytes()), identity_of(json)), ..self }
    }

    /// An open about nobody, such as `Home-open`, may have led anywhere.
    pub fn survives(&self, open: &Open) -> bool {
        let keeps_the_patient = match (&self.patient, &open.patient) {
            (Some(ours), Some(theirs)) => !ours.is_another_than(theirs),
            (None, None) => open.event.action().anchor().is_some(),
            _ => false,
        };
        let is_ours = |entry: &Entry| entry.target.as_ref() == Some(&self.anchor) && self.is_identified_like(entry);
        keeps_the_patient && open.entry_for(self.resource_type).is_none_or(is_ours)
    }

    /// An application that closes a patient may close all else with it.
    pub fn survives_close_of(&self, anchor: &Reference) -> bool {
        self.anchor != *anchor && !anchor.is_a(ResourceType::PATIENT)
    }

    fn is_identified_like(&self, entry: &Entry) -> bool {
        let Some(theirs) = entry.resource.as_ref().filter(|_| IMPLIED.contains(&self.resource_type)) else {
            return true;
        };
        let ours = match &self.copy {
            Likeness::None => None,
            Likeness::Whole(json) if json == theirs => return true,
            Likeness::Whole(json) => identity_of(json),
            Likeness::Digests(text, _) if *text == xxh3_64(theirs.text().as_bytes()) => return true,
            Likeness::Digests(_, identity) => *identity,
        };
        identity_of(theirs).is_none_or(|it| Some(it) == ours)
    }
}

fn identity_of(resource: &RawJson) -> Option<u64> {
    Resource::new(resource.view()).identity_digest()
}
