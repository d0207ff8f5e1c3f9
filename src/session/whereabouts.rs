//! Which patient a subscriber was last sent, so that one that missed a change can be told.

use std::sync::Arc;

use super::{Open, Replayed, Session, Subscriber, SubscriberId};
use crate::{
    fhir::Person,
    protocol::{Event, EventFilter, EventName, timestamp},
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

    /// For a subscriber that is about to be sent its replay.
    pub(super) fn note_replay(&mut self, id: &SubscriberId) {
        let Some(subscriber) = self.subscriber(id).filter(|it| it.may_miss_events()) else { return };
        let mut whereabouts = subscriber.whereabouts.clone();
        whereabouts.follow_replay(&self.replay_for(subscriber));
        if self.is_left_behind(subscriber) {
            whereabouts.doubt();
        }
        self.edit_subscriber(id, |it| it.whereabouts = whereabouts);
    }

    /// A replayed open keeps its timestamp, so an application that has had a later close may ignore it.
    pub(super) fn note_new_events(&mut self, id: &SubscriberId, had: &EventFilter) {
        let Some(subscriber) = self.subscriber(id).filter(|_| had.names().any(EventName::is_ending)) else { return };
        let comes_too_late = |it: &&Replayed| {
            !had.wants(&it.name())
                && it.open.patient.as_ref().is_some_and(|patient| subscriber.whereabouts.may_differ_from(patient))
                && timestamp::read(&it.open.event.timestamp) < self.latest_ending_time
        };
        if self.replay_for(subscriber).iter().any(comes_too_late) {
            let next = self.position.saturating_add(1);
            self.replay.doubt(|_| true);
            self.edit_subscriber(id, |it| it.whereabouts.moved_at = Some(next));
        }
    }
}
