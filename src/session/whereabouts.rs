//! Which patient a subscriber was last sent, so that one that missed a change can be told.

use std::sync::Arc;

use super::{Open, Replayed, Session, Subscriber};
use crate::{
    fhir::Person,
    protocol::{Event, EventName},
};

#[derive(Clone, Debug, Default)]
pub struct Whereabouts {
    pub(super) patient: LastPatient,
    /// The position of the open that last moved it to another patient, until that is known to have arrived.
    pub(super) moved_at: Option<u64>,
}

#[derive(Clone, Debug, Default)]
pub enum LastPatient {
    #[default]
    Nobody,
    Known(Arc<Person>),
    /// It may be anyone, so the next open counts as a move.
    Unknown,
}

impl Whereabouts {
    /// For an open that is to reach the subscriber.
    pub(super) fn follow(&mut self, open: &Open, position: u64) {
        let Some(patient) = &open.patient else { return self.doubt() };
        if self.may_differ_from(patient) {
            self.moved_at = Some(position);
        } else if patient.identifiers.is_empty() && matches!(self.patient, LastPatient::Known(_)) {
            // A mere reference says less than is known already.
            return;
        }
        self.patient = LastPatient::Known(patient.clone());
    }

    /// An application ignores a replayed open that is older than its context, so only a blank one surely follows.
    pub(super) fn follow_replay(&mut self, opens: &[&Replayed]) {
        for patient in opens.iter().filter_map(|it| it.open.patient.as_ref()) {
            if self.may_differ_from(patient) {
                self.doubt();
            } else if matches!(self.patient, LastPatient::Nobody) {
                self.patient = LastPatient::Known(patient.clone());
            }
        }
    }

    pub(super) fn doubt(&mut self) {
        self.patient = LastPatient::Unknown;
    }

    fn may_differ_from(&self, patient: &Person) -> bool {
        match &self.patient {
            LastPatient::Nobody => false,
            LastPatient::Known(ours) => ours.is_another_than(patient),
            LastPatient::Unknown => true,
        }
    }
}

impl Session {
    /// The opens that bring `subscriber` to where it would be had it been there all along.
    pub fn replay_for(&self, subscriber: &Subscriber) -> Vec<&Replayed> {
        let current = self.current().and_then(|it| it.latest_open.patient.as_deref());
        self.replay.opens_for(&subscriber.terms.events, current)
    }

    /// Whether it may have missed a move to another patient that no replayed event makes up for.
    pub fn is_left_behind(&self, subscriber: &Subscriber) -> bool {
        let Some(moved_at) = subscriber.whereabouts.moved_at else { return false };
        let makes_up = |it: &&Replayed| match &it.open.patient {
            Some(_) => it.position >= moved_at || !it.is_doubted,
            None => it.position >= moved_at && it.open.event.name == EventName::HomeOpen,
        };
        let is_logout = |(position, it): (u64, &Event)| position >= moved_at && it.name == EventName::UserLogout;
        !self.replay_for(subscriber).iter().any(makes_up) && !self.missed_by(subscriber).any(is_logout)
    }
}
