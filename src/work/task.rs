//! What a task is, what names it, and the stages that it goes through.

use std::{fmt, sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::{
    fhir::Reference,
    protocol::{Error, EventName, Fingerprint, Reason},
    session::{Context, MilestoneKind},
};

/// A UUID that every replica derives alike. These are stored, so how they are made must not change.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Name(Arc<str>);

impl Name {
    pub fn of(parts: &[&str]) -> Self {
        Self(parts.iter().fold(Fingerprint::of(&[]), |sum, part| sum.and(part.as_bytes())).to_uuid())
    }

    pub fn parse(text: &str) -> Option<Self> {
        Uuid::try_parse(text).ok().map(|it| Self(it.to_string().into()))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for Name {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}

#[derive(Clone, Debug)]
pub struct Task {
    pub name: Name,
    pub group: Arc<str>,
    pub kind: MilestoneKind,
    pub topic: Arc<str>,
    pub anchor: Reference,
    pub opening: Name,
    /// What its result is merged from.
    pub version: Option<Arc<str>>,
    /// Set if it was stored alongside its open, which may then have failed: the position that the open was to have.
    pub foreseen_at: Option<u64>,
    /// Of the request that opened or closed its context.
    pub traceparent: Option<Arc<str>>,
}

impl Task {
    /// `cause` is the opening, or on an upstream hub the event that closed it.
    pub fn name_for(group: &str, kind: MilestoneKind, cause: &Name) -> Name {
        let kind = match kind {
            MilestoneKind::Opened => "opened",
            MilestoneKind::Closed => "closed",
            MilestoneKind::Abandoned => "abandoned",
        };
        Name::of(&[group, kind, cause.as_str()])
    }

    /// The event that a group names to get it.
    pub fn event(&self) -> EventName {
        EventName::parse(&format!("{}-{}", self.anchor.type_name(), self.kind.verb().name()))
    }

    /// An estimate of the memory that it takes, with the final content that it may have.
    pub fn size(&self, content: Option<&Arc<Context>>) -> usize {
        512 + self.topic.len() + self.anchor.as_str().len() + content.map_or(0, |it| it.size())
    }
}

/// Names one attempt, to any replica.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TaskId {
    pub queue: Name,
    pub task: Name,
    pub attempt: u32,
}

impl TaskId {
    pub fn parse(text: &str) -> Result<Self, Error> {
        if text.is_empty() {
            return Err(Error::invalid("task_id is required"));
        }
        let mut parts = text.split('.');
        let mut read = || {
            let (queue, task) = (Name::parse(parts.next()?)?, Name::parse(parts.next()?)?);
            Some(Self { queue, task, attempt: parts.next()?.parse().ok()? })
        };
        read().filter(|it| it.to_string() == text).ok_or_else(unknown_task)
    }
}

impl fmt::Display for TaskId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = format!("{}.{}.{}", self.queue, self.task, self.attempt);
        write!(formatter, "{text}.{:08x}", xxhash_rust::xxh3::xxh3_64(text.as_bytes()) as u32)
    }
}

pub fn unknown_task() -> Error {
    Reason::UnknownTask.because(
        "this hub does not know task_id; give the same hub as to Work. If you did, the task was lost in a restart, \
         so drop the result",
    )
}

/// A task that has no stage is waiting, or is with a worker. It is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Stage {
    /// Some process is adding its result. This and the next last only while that process renews them.
    Applying,
    /// Some process has its result, and waits for the context to be resumed.
    Held,
    Finished,
    /// Its context has ended, or it ran out of time or room.
    Cancelled,
}

impl Stage {
    pub fn is_final(self) -> bool {
        matches!(self, Self::Finished | Self::Cancelled)
    }
}

/// How long a task waits after this attempt has failed.
pub fn pause_after(attempt: u32) -> Duration {
    Duration::from_secs(attempt.checked_sub(2).map_or(0, |doublings| (1 << doublings.min(6)).min(60)))
}

/// What follows from a session's refusal of a result.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Hold,
    Drop,
    /// The task stays unfinished.
    Fail,
}

impl Verdict {
    pub fn on(refusal: Reason) -> Self {
        use Reason::{ContentConflict, ContextNotOpen, UnknownSession, VersionConflict, WrongContext};
        match refusal {
            Reason::ContextNotCurrent => Self::Hold,
            UnknownSession | ContextNotOpen | WrongContext | VersionConflict | ContentConflict => Self::Drop,
            _ => Self::Fail,
        }
    }
}

#[test]
fn attempts_are_spaced_out_up_to_a_minute() {
    let pauses = [1, 2, 3, 4, 7, 8, u32::MAX].map(|attempt| pause_after(attempt).as_secs());
    assert_eq!(pauses, [0, 1, 2, 4, 32, 60, 60]);
}

#[test]
fn what_is_stored_keeps_its_name() {
    assert_eq!(
        Task::name_for("lung-ai", MilestoneKind::Opened, &Name::of(&["t", "r1"])).as_str(),
        "d7a6402b-5d53-4e01-98b0-1a4c4cd96c55"
    );
}
