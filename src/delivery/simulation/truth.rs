//! Whose context is current, worked out from the accepted requests alone.

use std::{collections::HashMap, sync::Arc};

use super::events::{Anchor, Filter, Open, Patient, Published, What};

#[derive(Default)]
pub struct Truth {
    pub accepted: Vec<Published>,
    /// With its patient, even if the open left that out.
    current: Option<Open>,
    /// What the current open names and has been closed since.
    closed: Vec<Anchor>,
    /// Each version's opening, numbered by the request that began it, and its patient.
    versions: HashMap<Arc<str>, (usize, Option<Patient>)>,
}

impl Truth {
    pub fn current_person(&self) -> Option<char> {
        Some(self.current?.patient?.person)
    }

    /// Whether a subscriber with `filter` that joins now must be sent an open of the current patient.
    pub fn can_be_followed_with(&self, filter: Filter) -> bool {
        let is_offered = |it: Anchor| filter.takes_opens_of(it.kind) && !self.closed.contains(&it);
        self.current.is_some_and(|open| open.anchors().any(is_offered))
    }

    /// An application looks up whose report it is, if the open does not say.
    pub fn patient_of(&self, version: &str) -> Option<Patient> {
        self.versions.get(version)?.1
    }

    pub fn opening_of(&self, version: &str) -> usize {
        self.versions[version].0
    }

    pub fn note_update(&mut self, prior: &str, version: Arc<str>) {
        self.versions.insert(version, self.versions[prior]);
    }

    /// `versions` are those of an open's context before it and after it. Returns the open, if it is a new one.
    pub fn accept(&mut self, published: Published, versions: [Option<Arc<str>>; 2]) -> Option<Open> {
        let is_retry = self.accepted.contains(&published);
        self.accepted.extend((!is_retry).then_some(published));
        match published.what {
            What::Open(open) => {
                let [before, after] = versions;
                let patient = open.patient.or_else(|| self.patient_of(before.as_ref()?));
                let opening = before.map_or(self.accepted.len(), |it| self.opening_of(&it));
                // A hub that takes a retry for news gives it a version, and the story goes on to show the harm.
                self.versions.entry(after.unwrap()).or_insert((opening, patient));
                if is_retry {
                    return None;
                }
                (self.current, self.closed) = (Some(Open { patient, ..open }), Vec::new());
                return self.current;
            }
            _ if is_retry => {}
            What::Close(anchor) => {
                self.current.take_if(|open| open.anchor == anchor);
                self.closed.push(anchor);
            }
            What::Home | What::Logout => self.current = None,
        }
        None
    }
}
