//! Which opening a milestone belongs to.
//!
//! Our own hub's versions say so. Another hub's may not, and bridges hear its events each at its own
//! time, and again when they rejoin. So there each anchor has a [`AnchorRecord`] that they all go by.

use std::{sync::Arc, time::SystemTime};

use serde::{Deserialize, Serialize};

use super::Name;
use crate::{
    fhir::Person,
    protocol::Event,
    session::{Context, Milestone, MilestoneKind, opening_mark, stored},
};

/// How many names of ended openings, their opens and their closes a record knows again.
const MAX_PAST: usize = 48;

/// What a milestone amounts to.
#[derive(Clone, Debug, Default)]
pub struct TaskPlan {
    /// What its tasks are named after. `None` if it gives none.
    pub cause: Option<Name>,
    pub at: Option<SystemTime>,
    pub version: Option<Arc<str>>,
    /// The opening whose OPENED tasks are wanted no more.
    pub ended: Option<Name>,
}

impl TaskPlan {
    pub fn on_our_hub(Milestone { kind, context, at, .. }: &Milestone) -> Self {
        let opening = name_of(context);
        let ended = (*kind != MilestoneKind::Opened).then(|| opening.clone());
        Self { cause: Some(opening), at: Some(*at), version: context.version.clone(), ended }
    }
}

/// The same for all who saw the context's first open, and for anybody if its versions name their opening.
pub fn name_of(context: &Context) -> Name {
    let first = context.first_opened();
    name_by_version(first).unwrap_or_else(|| name_of_event(context, first))
}

/// The opening of `open`, if its version names one.
pub fn name_by_version(open: &Event) -> Option<Name> {
    Some(Name::of(&[&open.topic, open.action().anchor()?.as_str(), &opening_mark(open.version.as_deref()?)?]))
}

fn name_of_event(context: &Context, event: &Event) -> Name {
    let (name, version) = (event.name.kind(), event.version.as_deref().unwrap_or_default());
    let version = if event.name.is_open() { version } else { "" };
    Name::of(&[&event.topic, context.anchor.as_str(), name, &event.id, event.timestamp.text(), version])
}

/// It is stored.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct AnchorRecord {
    open: Option<Opening>,
    /// The last opening, if it ended with no close.
    abandoned: Option<Name>,
    /// Oldest first.
    past: Vec<Name>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Opening {
    name: Name,
    /// What its versions call it, or else its first open.
    mark: Name,
    first_open: Name,
    at: SystemTime,
    version: Option<Arc<str>>,
    patient: Option<stored::Person>,
}

impl Opening {
    fn is_that_of(&self, context: &Context) -> bool {
        if context.opening_mark().is_some() {
            return self.mark == name_of(context);
        }
        !self.patient.clone().is_some_and(|it| context.is_about_another_than()(&Person::from(it)))
    }
}

impl AnchorRecord {
    /// Whether `opening` is still open, and is that of `context` if the bridge has one.
    pub fn has_open(&self, opening: &Name, context: Option<&Context>) -> bool {
        self.open.as_ref().is_some_and(|it| it.name == *opening && context.is_none_or(|context| it.is_that_of(context)))
    }

    pub fn is_open(&self) -> bool {
        self.open.is_some()
    }

    /// Any bridge may note a milestone any number of times.
    pub fn note(&mut self, milestone: &Milestone, now: SystemTime) -> TaskPlan {
        let Milestone { kind, context, at, close, .. } = milestone;
        let is_ours = self.open.as_ref().is_some_and(|it| it.is_that_of(context));
        if *kind == MilestoneKind::Opened {
            return self.note_open(context, is_ours, now);
        }
        let close = close.as_ref().map(|it| name_of_event(context, it));
        let first_open = name_of_event(context, context.first_opened());
        let is_known = close.iter().chain([&first_open]).any(|it| self.past.contains(it));
        let ended = (is_ours && !is_known).then(|| self.end()).flatten();
        if ended.is_some() {
            self.abandoned = ended.clone().filter(|_| close.is_none());
            close.iter().for_each(|it| self.remember(it.clone()));
        }
        let cause = match close {
            // Some hubs pass on the close of what is not open.
            Some(close) => Some(close).filter(|_| is_known || ended.is_some() || milestone.was_seen),
            None => self.abandoned.clone(),
        };
        TaskPlan { cause, at: Some(*at), version: None, ended }
    }

    fn note_open(&mut self, context: &Context, is_ours: bool, now: SystemTime) -> TaskPlan {
        let (mark, first_open) = (name_of(context), name_of_event(context, context.first_opened()));
        let has_ended = self.past.contains(&mark);
        // A hub may keep a context through a logout. To open it again is then a new opening here.
        let is_taken_up = is_ours || self.abandoned.is_some();
        if self.past.contains(&first_open) || (has_ended && !is_taken_up) {
            return TaskPlan::default();
        }
        let name = if has_ended { first_open.clone() } else { mark.clone() };
        // Its close was missed, and so was its final content.
        let ended = (!is_ours).then(|| self.end()).flatten();
        let new = || Opening {
            name,
            mark,
            first_open,
            at: now,
            version: context.version.clone(),
            patient: context.person().map(Into::into),
        };
        let Opening { name, at, version, .. } = self.open.get_or_insert_with(new).clone();
        TaskPlan { cause: Some(name), at: Some(at), version, ended }
    }

    fn end(&mut self) -> Option<Name> {
        let Opening { name, mark, first_open, .. } = self.open.take()?;
        self.remember(mark);
        self.remember(first_open);
        Some(name)
    }

    fn remember(&mut self, name: Name) {
        if self.past.len() >= MAX_PAST {
            self.past.remove(0);
        }
        self.past.push(name);
    }
}
