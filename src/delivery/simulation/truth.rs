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
    patients_by_version: HashMap<Arc<str>, Patient>,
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
        self.patients_by_version.get(version).copied()
    }

    /// `versions` are those of an open's context before it and after it. Returns the open, if it is a new one.
    pub fn accept(&mut self, published: Published, versions: [Option<Arc<str>>; 2]) -> Option<Open> {
        if self.accepted.contains(&published) {
            return None;
        }
        self.accepted.push(published);
        match published.what {
            What::Open(open) => {
                let [before, after] = versions;
                let patient = open.patient.or_else(|| self.patient_of(&before?));
                self.patients_by_version.extend(after.zip(patient));
                (self.current, self.closed) = (Some(Open { patient, ..open }), Vec::new());
                return self.current;
            }
            What::Close(anchor) => {
                self.current.take_if(|open| open.anchor == anchor);
                self.closed.push(anchor);
            }
            What::Home | What::Logout => self.current = None,
        }
        None
    }
}
