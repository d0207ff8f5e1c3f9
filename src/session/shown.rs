//! A resource that an open put on a screen, and whether it is surely still there after another open.

use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64;

use super::{IMPLIED, Open};
use crate::fhir::{Person, Reference, ResourceType};

/// It holds no part of the event, since a connection's memory is outside the budget.
#[derive(Clone, Debug)]
pub struct Shown {
    pub resource_type: ResourceType,
    pub anchor: Reference,
    patient: Option<Arc<Person>>,
    /// A digest of its entry's text, which most often settles a comparison.
    text: u64,
    /// A digest of its identifiers.
    identity: Option<u64>,
}

impl Shown {
    pub fn of(open: &Open, resource_type: ResourceType) -> Option<Self> {
        let entry = open.entry_for(resource_type)?;
        let has_identity = IMPLIED.contains(&resource_type);
        Some(Self {
            resource_type,
            anchor: entry.target.clone()?,
            patient: open.patient.clone(),
            text: xxh3_64(entry.json.text().as_bytes()),
            identity: has_identity.then(|| entry.view().identity_digest()).flatten(),
        })
    }

    /// An open about nobody, such as `Home-open`, may have led anywhere.
    pub fn survives(&self, open: &Open) -> bool {
        let keeps_the_patient = match (&self.patient, &open.patient) {
            (Some(ours), Some(theirs)) => !ours.is_another_than(theirs),
            (None, None) => open.event.action().anchor().is_some(),
            _ => false,
        };
        keeps_the_patient
            && open.entry_for(self.resource_type).is_none_or(|entry| {
                let is_alike = || {
                    !IMPLIED.contains(&self.resource_type)
                        || entry.view().identity_digest().is_none_or(|it| Some(it) == self.identity)
                };
                entry.target.as_ref() == Some(&self.anchor)
                    && (self.text == xxh3_64(entry.json.text().as_bytes()) || is_alike())
            })
    }

    /// An application that closes a patient may close all else with it.
    pub fn survives_close_of(&self, anchor: &Reference) -> bool {
        self.anchor != *anchor && !anchor.is_a(ResourceType::PATIENT)
    }
}
