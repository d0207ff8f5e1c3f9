//! Which events one connection is sent: those it asked for, and the opens that the others imply.

use crate::{
    fhir::{Identifier, Reference, ResourceType},
    protocol::{Action, Event, EventFilter, EventName, Verb},
    session::{IMPLIED, Session, any_contradicts},
};

/// What a connection asked for, and what it has been told to open.
#[derive(Debug, Default)]
pub struct Follower {
    pub events: EventFilter,
    /// The last resource of each type in [`IMPLIED`].
    told: Vec<Reference>,
    /// Whom the last open that it got was about.
    patient: Option<Reference>,
    /// That patient's first few short identifiers: a connection's memory is outside the budget.
    identifiers: Vec<Identifier>,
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
            (_, EventName::HomeOpen | EventName::UserLogout) => *self = Self::new(self.events.clone()),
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
        for replayed in session.replay() {
            if replayed.overtaken_by.iter().any(|name| self.is_implied_a_patient_by(&EventName::parse(name))) {
                continue;
            }
            let is_direct = self.events.wants(&replayed.event.name);
            let candidates =
                if is_direct { vec![replayed.event.clone()] } else { session.implied_opens(&replayed.event) };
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

    fn is_implied_a_patient_by(&self, open: &EventName) -> bool {
        self.events.wants(&EventName::Anchored(ResourceType::PATIENT, Verb::Open)) && !self.events.wants(open)
    }

    fn is_on_another_patient_than(&self, open: &Event) -> bool {
        let is_other =
            |patient| Some(patient) != self.patient || any_contradicts(&self.identifiers, open.patient_identifiers());
        self.patient.is_some() && (open.name == EventName::HomeOpen || open.patient().is_some_and(is_other))
    }

    fn tell(&mut self, anchor: &Reference, open: &Event) {
        // An application that moves to another patient drops what it had open for the last one.
        if self.is_on_another_patient_than(open) {
            (self.told, self.identifiers) = Default::default();
        }
        if anchor.is_a(ResourceType::PATIENT) {
            let is_short = |it: &&Identifier| it.system.len() + it.value.len() + it.type_code.len() <= 256;
            self.identifiers = open.patient_identifiers().iter().filter(is_short).take(8).cloned().collect();
        }
        self.patient = open.patient().or(self.patient.take());
        if IMPLIED.iter().any(|it| anchor.is_a(*it)) {
            self.told.retain(|it| it.type_name() != anchor.type_name());
            self.told.push(anchor.clone());
        }
    }
}
