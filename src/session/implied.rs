//! The opens that another open implies.

use super::Session;
use crate::{
    fhir::{ResourceType, array},
    protocol::{Action, Event, EventName, Fingerprint, Verb},
};

/// The types whose opens can be implied, in the order in which they are sent.
pub const IMPLIED: [ResourceType; 3] = [ResourceType::PATIENT, ResourceType::ENCOUNTER, ResourceType::STUDY];

impl Session {
    /// The opens that `event` implies. Their ids come from its own, so that all replicas agree on them.
    pub fn implied_opens(&self, event: &Event) -> Vec<Event> {
        let Action::Open(anchor) = event.action() else { return Vec::new() };
        // An open that resumes a context may leave its patient out.
        let resumed =
            |of| self.context(anchor).filter(|_| of == ResourceType::PATIENT)?.opened_with_patient().entry_for(of);
        let entry_for = |resource_type| event.entry_for(resource_type).or_else(|| resumed(resource_type));
        let implied = |(rank, resource_type): (usize, &ResourceType)| {
            entry_for(*resource_type).filter(|_| !anchor.is_a(*resource_type))?;
            let own_keys = IMPLIED.iter().take(rank + 1).rev().filter_map(|it| entry_for(*it));
            let seed =
                Fingerprint::of(event.id.as_bytes()).and(event.version.as_deref().unwrap_or_default().as_bytes());
            let id = seed.and(resource_type.name().as_bytes()).to_uuid();
            let name = EventName::Anchored(*resource_type, Verb::Open);
            let context = array(own_keys.map(|entry| entry.json.clone()));
            let mut open = Event::new(id, std::time::UNIX_EPOCH, event.topic.clone(), name, context).ok()?;
            open.timestamp = event.timestamp.clone();
            Some(open)
        };
        IMPLIED.iter().enumerate().filter_map(implied).collect()
    }
}
