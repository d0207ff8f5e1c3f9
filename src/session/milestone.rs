//! The beginning and the end of each opening, for whoever makes tasks of them.

use std::{sync::Arc, time::SystemTime};

use super::{Accepted, Change, Context, Open, Session, Unseen};
use crate::protocol::{Action, Event, Verb};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MilestoneKind {
    Opened,
    Closed,
    /// Discarded with no close.
    Abandoned,
}

impl MilestoneKind {
    /// Of the event that a group names to get it.
    pub fn verb(self) -> Verb {
        if self == Self::Opened { Verb::Open } else { Verb::Close }
    }
}

#[derive(Clone, Debug)]
pub struct Milestone {
    pub kind: MilestoneKind,
    pub context: Arc<Context>,
    pub at: SystemTime,
    pub close: Option<Event>,
    /// If not, a bridge knows the context by its close alone.
    pub was_seen: bool,
}

impl Milestone {
    fn new(kind: MilestoneKind, context: Arc<Context>, at: SystemTime) -> Self {
        Self { kind, context, at, close: None, was_seen: true }
    }
}

impl Session {
    /// Those since the last call, oldest first.
    pub fn take_milestones(&mut self) -> Vec<Milestone> {
        std::mem::take(&mut self.milestones)
    }

    /// A milestone for each open context, as if it had begun `at` that time.
    pub fn milestones_of_all(&self, kind: MilestoneKind, at: SystemTime) -> Vec<Milestone> {
        self.contexts.values().map(|it| Milestone::new(kind, it.clone(), at)).collect()
    }

    /// The open in `change`, if that would begin an opening.
    pub fn opening_by<'a>(&self, change: &'a Change) -> Option<&'a Event> {
        let Change::Event(Accepted { event, .. }) = change else { return None };
        matches!(event.action(), Action::Open(anchor) if self.context(anchor).is_none()).then_some(event)
    }

    /// Notes the openings that `change` is about to end.
    pub(super) fn note_endings(&mut self, change: &Change, at: SystemTime) {
        match change {
            Change::Event(accepted) => self.milestones.extend(self.closed_by(&accepted.event, at)),
            Change::Evicted(anchor) => {
                let evicted = self.context(anchor).map(|it| Milestone::new(MilestoneKind::Abandoned, it.clone(), at));
                self.milestones.extend(evicted);
            }
            Change::Expired => self.note_abandonment(at),
            _ => {}
        }
    }

    pub(super) fn note_abandonment(&mut self, at: SystemTime) {
        self.milestones.extend(self.milestones_of_all(MilestoneKind::Abandoned, at));
    }

    pub(super) fn note_opening(&mut self, context: &Arc<Context>, at: SystemTime) {
        self.milestones.push(Milestone::new(MilestoneKind::Opened, context.clone(), at));
    }

    fn closed_by(&self, event: &Event, at: SystemTime) -> Option<Milestone> {
        let Action::Close(anchor) = event.action() else { return None };
        let seen = self.context(anchor).cloned();
        let unseen = || {
            let open = Arc::new(Open::new(event.clone(), None, None, &self.systems));
            Arc::new(Context { unseen: Unseen::Content, ..Context::new(anchor.clone(), open) })
        };
        let (was_seen, context) = (seen.is_some(), seen.or_else(|| self.hearsay.is_some().then(unseen))?);
        Some(Milestone { kind: MilestoneKind::Closed, context, at, close: Some(event.clone()), was_seen })
    }
}
