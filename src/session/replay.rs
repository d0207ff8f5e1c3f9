//! The opens that a subscriber would last have been sent, whichever events it takes.
//!
//! Who is sent an implied open depends on the open that implied it. So there is one [`Replayed`] for
//! each type of open, and one more for each other type that has implied it since.

use std::sync::Arc;

use super::{Open, Shown};
use crate::{
    fhir::{Person, Reference, ResourceType},
    protocol::{Event, EventFilter, EventName, Verb},
};

/// Oldest first.
#[derive(Clone, Debug, Default)]
pub struct Replay(pub(super) Vec<Replayed>);

#[derive(Clone, Debug)]
pub struct Replayed {
    /// Itself, or the open that implied it.
    pub open: Arc<Open>,
    pub implied_by: Option<EventName>,
    /// `None` for `Home-open`.
    pub shown: Option<Shown>,
    pub position: u64,
    /// Since it was sent, something may have taken it off a screen.
    pub is_doubted: bool,
    /// An implied open stays once it is closed, to hide the earlier ones that it replaced.
    pub(super) is_closed: bool,
}

impl Replayed {
    pub fn name(&self) -> EventName {
        self.shown.as_ref().map_or(EventName::HomeOpen, |it| EventName::Anchored(it.resource_type, Verb::Open))
    }

    /// As it was first sent.
    pub fn event(&self) -> Option<Event> {
        match &self.shown {
            Some(shown) if self.open.event.name != self.name() => self.open.implied(shown.resource_type),
            _ => Some(self.open.event.clone()),
        }
    }

    fn is_sent_to(&self, events: &EventFilter) -> bool {
        events.wants(&self.name()) && !self.implied_by.as_ref().is_some_and(|source| events.wants(source))
    }
}

impl Replay {
    /// For each type in `events`, the last open that was sent, unless it was closed or is about
    /// another patient than the `current` one.
    pub fn opens_for(&self, events: &EventFilter, current: Option<&Person>) -> Vec<&Replayed> {
        let sent: Vec<_> = self.0.iter().filter(|it| it.is_sent_to(events)).collect();
        let is_last_sent = |candidate: &&Replayed| {
            let of_its_type = || sent.iter().filter(|it| it.name() == candidate.name());
            // While one is beyond doubt, those that repeat it are not sent.
            let last_sent = of_its_type().find(|it| !it.is_doubted).or(of_its_type().next_back());
            last_sent.is_some_and(|it| std::ptr::eq(*it, *candidate))
        };
        let is_current = |it: &&Replayed| !current.is_some_and(|patient| it.open.is_about_another_than(patient));
        sent.iter().copied().filter(is_last_sent).filter(|it| !it.is_closed).filter(is_current).collect()
    }

    /// The latest open that is not closed.
    pub(super) fn latest(&self) -> Option<&Arc<Open>> {
        self.0.iter().rfind(|it| it.implied_by.is_none()).map(|it| &it.open)
    }

    /// An open that is likely to have the next one's patient.
    pub(super) fn any_recent(&self) -> Option<&Open> {
        self.0.last().map(|it| &*it.open)
    }

    pub(super) fn record(&mut self, open: &Arc<Open>, position: u64) {
        self.doubt(|it| it.shown.as_ref().is_some_and(|shown| !shown.survives(open)));
        let name = &open.event.name;
        for implied in open.implied_types() {
            let implied_name = EventName::Anchored(implied, Verb::Open);
            let is_its_like = |it: &Replayed| it.implied_by.as_ref() == Some(name) && it.name() == implied_name;
            if !self.0.iter().any(|it| is_its_like(it) && !it.is_doubted) {
                self.0.retain(|it| !is_its_like(it));
                self.push(open, Some(name.clone()), Some(implied), position);
            }
        }
        self.0.retain(|it| it.name() != *name);
        self.push(open, None, open.anchor_type(), position);
    }

    pub(super) fn close(&mut self, anchor: &Reference) {
        self.doubt(|it| it.shown.as_ref().is_some_and(|shown| !shown.survives_close_of(anchor)));
        for replayed in &mut self.0 {
            replayed.is_closed |= replayed.shown.as_ref().is_some_and(|it| it.anchor == *anchor);
        }
        self.0.retain(|it| !it.is_closed || it.implied_by.is_some());
    }

    /// Takes account of a SyncError about an event. Returns whether that was one of these opens.
    pub(super) fn dispute(&mut self, event_id: &str) -> bool {
        let is_named = self.0.iter().any(|it| it.open.has_id(event_id));
        self.doubt(|_| is_named);
        is_named
    }

    pub(super) fn clear(&mut self) {
        self.0.clear();
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// An estimate of the memory that it takes, beyond the opens that it shares with contexts.
    pub(super) fn size(&self) -> usize {
        let is_a_contexts = |it: &Replayed| it.implied_by.is_none() && it.shown.is_some();
        let by_open = self.0.chunk_by(|a, b| Arc::ptr_eq(&a.open, &b.open));
        let own = by_open.filter(|all| !all.iter().any(is_a_contexts)).filter_map(|all| all.first());
        own.map(|it| it.open.event.size()).sum()
    }

    pub(super) fn doubt(&mut self, is_affected: impl Fn(&Replayed) -> bool) {
        self.0.iter_mut().for_each(|it| it.is_doubted = it.is_doubted || is_affected(it));
    }

    fn push(&mut self, open: &Arc<Open>, implied_by: Option<EventName>, of: Option<ResourceType>, position: u64) {
        let shown = of.and_then(|resource_type| Shown::of(open, resource_type));
        self.0.push(Replayed { open: open.clone(), implied_by, shown, position, is_doubted: false, is_closed: false });
    }
}
