//! Which events one connection is sent: those it asked for, and the opens that the others imply.

use super::Session;
use crate::{
    fhir::{Reference, ResourceType, array},
    protocol::{Action, Event, EventFilter, EventName, Fingerprint, Verb},
};

/// The types whose opens can be implied, in the order in which they are sent.
const IMPLIED: [ResourceType; 3] = [ResourceType::PATIENT, ResourceType::ENCOUNTER, ResourceType::STUDY];

/// What a connection asked for, and what it has been told to open.
#[derive(Debug, Default)]
pub struct Follower {
    pub events: EventFilter,
    /// The last resource of each type in [`IMPLIED`].
    told: Vec<Reference>,
    /// Whom the last open that it got was about.
    patient: Option<Reference>,
}

impl Follower {
    pub fn new(events: EventFilter) -> Self {
        Self { events, ..Self::default() }
    }

    /// Whether `event` is to be sent. It must be shown every event, in order.
    pub fn receives(&mut self, event: &Event) -> bool {
        let wanted = self.events.wants(&event.name);
        match (event.action(), &event.name) {
            (Action::Open(anchor), _) if wanted => self.tell(anchor, event),
            (Action::Close(anchor), _) => self.told.retain(|it| it != anchor),
            (_, EventName::HomeOpen | EventName::UserLogout) => (self.told, self.patient) = (Vec::new(), None),
            _ => {}
        }
        wanted
    }

    /// Whether `implied`, which comes from an open that was not received, is to be sent.
    pub fn receives_implied(&mut self, implied: &Event) -> bool {
        let is_told = implied.action().anchor().is_some_and(|anchor| self.told.contains(anchor));
        (!is_told || self.is_on_another_patient_than(implied)) && self.receives(implied)
    }

    /// Whether some open could be implied to it.
    pub fn takes_implied_opens(&self) -> bool {
        IMPLIED.iter().any(|it| self.events.wants(&EventName::Anchored(*it, Verb::Open)))
    }

    /// The opens that bring it to where it would be had it been there all along. It has had the
    /// events that pass `had`, and gets one of those again only to end on the right patient.
    pub fn catch_up(&mut self, session: &Session, had: impl Fn(&EventName) -> bool) -> Vec<Event> {
        let mut opens = Vec::new();
        for replayed in &session.replay {
            let is_direct = self.events.wants(&replayed.event.name);
            let candidates = if is_direct { vec![replayed.event.clone()] } else { implied_opens(&replayed.event) };
            for open in candidates {
                let is_closed = open.action().anchor().is_some_and(|it| replayed.closed.contains(it));
                let is_due = !had(&open.name) || (!opens.is_empty() && self.is_on_another_patient_than(&open));
                if is_due && !is_closed && if is_direct { self.receives(&open) } else { self.receives_implied(&open) } {
                    opens.push(open);
                }
            }
            if !is_direct {
                self.receives(&replayed.event);
            }
        }
        opens
    }

    fn is_on_another_patient_than(&self, open: &Event) -> bool {
        self.patient.is_some()
            && (open.name == EventName::HomeOpen || open.patient().is_some_and(|it| Some(it) != self.patient))
    }

    fn tell(&mut self, anchor: &Reference, open: &Event) {
        // An application that moves to another patient drops what it had open for the last one.
        if self.is_on_another_patient_than(open) {
            self.told.clear();
        }
        self.patient = open.patient().or(self.patient.take());
        if IMPLIED.iter().any(|it| anchor.is_a(*it)) {
            self.told.retain(|it| it.type_name() != anchor.type_name());
            self.told.push(anchor.clone());
        }
    }
}

/// The opens that `event` implies. Their ids come from its own, so that all replicas agree on them.
pub fn implied_opens(event: &Event) -> Vec<Event> {
    let Action::Open(anchor) = event.action() else { return Vec::new() };
    let implied = |(rank, resource_type): (usize, &ResourceType)| {
        event.entry_for(*resource_type).filter(|_| !anchor.is_a(*resource_type))?;
        let own_keys = IMPLIED.iter().take(rank + 1).rev().filter_map(|it| event.entry_for(*it));
        let seed = Fingerprint::of(event.id.as_bytes()).and(event.version.as_deref().unwrap_or_default().as_bytes());
        let id = seed.and(resource_type.name().as_bytes()).to_uuid();
        let name = EventName::Anchored(*resource_type, Verb::Open);
        let context = array(own_keys.map(|entry| entry.json.clone()));
        let mut open = Event::new(id, std::time::UNIX_EPOCH, event.topic.clone(), name, context).ok()?;
        open.timestamp = event.timestamp.clone();
        Some(open)
    };
    IMPLIED.iter().enumerate().filter_map(implied).collect()
}
