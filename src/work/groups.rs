//! Which groups there are, and since when. A group has a queue for each event that it names.

use std::{
    collections::HashSet,
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use serde::{Deserialize, Serialize};

use super::Name;
use crate::{
    fhir::Reference,
    protocol::{Error, EventFilter, EventName, Reason, Verb},
    session::MilestoneKind,
};

const MAX_EVENTS: usize = 16;

/// A group's name, and the events that one of its workers asks for.
pub struct GroupEvents {
    pub group: Arc<str>,
    events: Vec<Arc<str>>,
}

impl GroupEvents {
    pub fn parse(group: &str, events: &[String]) -> Result<Self, Error> {
        let is_plain = group.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
        if !is_plain || !(1..=64).contains(&group.len()) {
            return Err(Error::invalid("group must name your service, with 1 to 64 letters, digits and -_."));
        }
        let filter = EventFilter::parse("events", events.iter().map(String::as_str))?;
        if !filter.names().all(|it| matches!(it, EventName::Anchored(_, Verb::Open | Verb::Close))) {
            return Err(Error::invalid("events must list only open and close events, such as DiagnosticReport-close"));
        }
        let default = filter.is_empty().then(|| "DiagnosticReport-open".into());
        Ok(Self {
            group: group.into(),
            events: filter.names().map(|it| it.to_string().into()).chain(default).collect(),
        })
    }

    pub fn events(&self) -> impl Iterator<Item = EventName> {
        self.events.iter().map(|it| EventName::parse(it))
    }

    pub fn covers(&self, queue: &Queue) -> bool {
        queue.group == self.group && self.events.contains(&queue.event)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Queue {
    pub name: Name,
    pub group: Arc<str>,
    pub event: Arc<str>,
    pub since: SystemTime,
    /// When a worker was last known to ask for it.
    pub asked_at: SystemTime,
    /// The contexts that were open when it began have their tasks.
    pub is_filled: bool,
}

impl Queue {
    pub fn takes(&self, kind: MilestoneKind, anchor: &Reference) -> bool {
        self.event.split_once('-') == Some((anchor.type_name(), kind.verb().name()))
    }

    /// Whether what happened `at` that time gives it a task now. An opening counts from when the queue began.
    /// A task is remembered for `retention` after its end, so what is older may have had one.
    pub fn is_in_time(&self, kind: MilestoneKind, at: SystemTime, now: SystemTime, retention: Duration) -> bool {
        (kind == MilestoneKind::Opened || at >= self.since) && now < at.max(self.since) + retention
    }
}

/// It is stored, with its queues.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Groups {
    pub queues: Vec<Queue>,
}

impl Groups {
    /// Adds the queues that `interest` lacks. `unique` is never the same twice.
    pub fn ask(
        &mut self,
        interest: &GroupEvents,
        now: SystemTime,
        unique: &str,
        max_groups: usize,
    ) -> Result<(), Error> {
        let groups: HashSet<_> = self.queues.iter().map(|it| &it.group).collect();
        if !groups.contains(&interest.group) && groups.len() >= max_groups {
            return Err(Reason::LimitReached.because(format!(
                "the hub already has {max_groups} groups, the limit of --max-work-groups; \
                 give all copies of a service the same group"
            )));
        }
        for event in &interest.events {
            match self.queues.iter_mut().find(|it| it.group == interest.group && it.event == *event) {
                Some(queue) => queue.asked_at = now,
                None => self.queues.push(Queue {
                    name: Name::of(&[unique, event]),
                    group: interest.group.clone(),
                    event: event.clone(),
                    since: now,
                    asked_at: now,
                    is_filled: false,
                }),
            }
        }
        if self.queues.iter().filter(|it| it.group == interest.group).count() > MAX_EVENTS {
            return Err(Reason::LimitReached.because(format!("a group may name at most {MAX_EVENTS} events")));
        }
        Ok(())
    }

    /// Notes which queues have workers, and takes out those that have had none for `retention`.
    pub fn age(&mut self, is_asked_for: impl Fn(&Queue) -> bool, now: SystemTime, retention: Duration) -> Vec<Queue> {
        let renewal = (retention / 4).min(Duration::from_secs(60));
        let due = self.queues.iter_mut().filter(|it| now >= it.asked_at + renewal && is_asked_for(it));
        due.for_each(|it| it.asked_at = now);
        // The margin is for the other replicas, which note theirs once a second.
        self.queues.extract_if(.., |it| now >= it.asked_at + renewal + retention + Duration::from_secs(1)).collect()
    }
}

/// The groups as this process last read them.
#[derive(Default)]
pub struct KnownGroups {
    pub groups: Groups,
    /// From just before they were read.
    pub as_of: Option<Instant>,
}
