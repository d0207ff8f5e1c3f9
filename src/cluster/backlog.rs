//! What a session has in the stream beyond what it needs, and when that may go.

use std::{
    collections::VecDeque,
    time::{Duration, Instant, SystemTime},
};

use super::record::{Checkpoint, Sequence, Stored};

/// Reading a record back costs about as much as this many bytes of a checkpoint.
const RECORD_WEIGHT: usize = 4096;
/// No checkpoint is worth its cost for less.
const LEAST_WEIGHT: usize = 128 * RECORD_WEIGHT;

const PAUSE_AFTER_REFUSAL: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Backlog {
    /// Of the records since the base.
    weight: usize,
    base_time: Option<SystemTime>,
    /// The latest record that discarded a context, until a checkpoint covers it.
    discarded_at: Option<Sequence>,
    /// When NATS last had no room for a checkpoint.
    pub refused_at: Option<Instant>,
    /// Oldest first.
    superseded: VecDeque<Superseded>,
}

/// Messages that only a replica that is behind still needs.
#[derive(Clone, Copy)]
pub struct Superseded {
    pub records_before: Sequence,
    pub parts_before: Sequence,
    weight: usize,
    since: Instant,
}

impl Backlog {
    /// For a session of which nothing up to `sequence` is needed.
    pub fn ended_at(sequence: Sequence) -> Self {
        let mut backlog = Self::default();
        if sequence > 0 {
            backlog.supersede(sequence, sequence);
        }
        backlog
    }

    /// Takes account of a record that has been applied.
    pub fn note(&mut self, stored: &Stored, discards_a_context: bool) {
        self.weight += RECORD_WEIGHT + stored.size;
        self.discarded_at = discards_a_context.then_some(stored.sequence).or(self.discarded_at);
        if stored.next_base() == stored.sequence {
            self.base_time = Some(stored.record.at);
        }
        if let Some(Checkpoint { covers, parts }) = &stored.record.checkpoint {
            self.supersede(*covers, parts.first().copied().unwrap_or_default());
        } else if stored.next_base() == 0 {
            self.base_time = None;
            self.supersede(stored.sequence, stored.sequence);
        }
    }

    /// Whether a replica must stay with the session, so that what it no longer needs leaves NATS.
    pub fn has_leftovers(&self) -> bool {
        self.discarded_at.is_some() || !self.superseded.is_empty()
    }

    pub fn is_older_than(&self, age: Duration) -> bool {
        self.base_time.and_then(|time| time.elapsed().ok()).is_some_and(|elapsed| elapsed > age)
    }

    /// Whether the records since the base cost more than a checkpoint of a session of `size` would.
    pub fn calls_for_checkpoint(&self, size: usize) -> bool {
        self.discarded_at.is_some() || self.weight > size.max(LEAST_WEIGHT)
    }

    pub fn was_refused_just_now(&self) -> bool {
        self.refused_at.is_some_and(|at| at.elapsed() < PAUSE_AFTER_REFUSAL)
    }

    pub fn note_removal(&mut self, removed: Superseded) {
        self.superseded.retain(|it| it.records_before > removed.records_before);
    }

    fn supersede(&mut self, last_record: Sequence, parts_before: Sequence) {
        self.discarded_at.take_if(|at| *at <= last_record);
        let (records_before, weight) = (last_record.saturating_add(1), std::mem::take(&mut self.weight));
        self.superseded.push_back(Superseded { records_before, parts_before, weight, since: Instant::now() });
    }

    /// The most that may go now: what has been kept for `window` while NATS was within reach, and
    /// whatever exceeds `max_weight`.
    pub fn removable(&self, window: Duration, connected_at: Instant, max_weight: usize) -> Option<Superseded> {
        let mut weight = 0;
        self.superseded.iter().rev().copied().find(|it| {
            weight += it.weight;
            weight > max_weight || it.since.max(connected_at).elapsed() >= window
        })
    }
}
