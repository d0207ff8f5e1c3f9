//! Keeps a session's storage bounded: checkpoints, and the removal of what they supersede.

use std::{
    collections::VecDeque,
    time::{Duration, Instant, SystemTime},
};

use super::{
    connection::{Connection, NatsSettings},
    cursor::Cursor,
    log::Log,
    record::{self, Checkpoint, Sequence, Stored},
    store::Kind,
};
use crate::{
    protocol::{Error, Reason},
    session::{Change, Session},
};

/// Reading a record back costs about as much as this many bytes of a checkpoint.
const RECORD_WEIGHT: usize = 4096;
/// No checkpoint is worth its cost for less.
const LEAST_WEIGHT: usize = 128 * RECORD_WEIGHT;

const PAUSE_AFTER_REFUSAL: Duration = Duration::from_secs(5);

/// What a session has in the stream beyond what it needs.
#[derive(Default)]
pub struct Backlog {
    /// Of the records since the base.
    weight: usize,
    base_time: Option<SystemTime>,
    /// The latest record that discarded a context, until a checkpoint covers it.
    discarded_at: Option<Sequence>,
    /// When NATS last had no room for a checkpoint.
    refused_at: Option<Instant>,
    /// Oldest first.
    superseded: VecDeque<Superseded>,
}

/// Messages that only a replica that is behind still needs.
#[derive(Clone, Copy)]
struct Superseded {
    records_before: Sequence,
    parts_before: Sequence,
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

    fn supersede(&mut self, last_record: Sequence, parts_before: Sequence) {
        self.discarded_at.take_if(|at| *at <= last_record);
        let (records_before, weight) = (last_record.saturating_add(1), std::mem::take(&mut self.weight));
        self.superseded.push_back(Superseded { records_before, parts_before, weight, since: Instant::now() });
    }

    /// The most that may go now: what has been kept for `window`, and whatever exceeds `max_weight`.
    fn removable(&self, window: Duration, nats: &Connection, max_weight: usize) -> Option<Superseded> {
        let mut weight = 0;
        self.superseded.iter().rev().copied().find(|it| {
            weight += it.weight;
            weight > max_weight || it.since.max(nats.since).elapsed() >= window
        })
    }
}

enum Due {
    Checkpoint,
    /// A blank session gets a last record, after which all of it can go.
    End,
}

impl Log {
    pub(super) fn needs_compaction(&self, settings: &NatsSettings, nats: &Connection) -> bool {
        let has_work =
            |cursor: &Cursor| self.removable(cursor, settings, nats).is_some() || self.due(cursor, nats).is_some();
        // One that is busy is asked again once it is free.
        self.cursor.try_lock().map_or(true, |cursor| has_work(&cursor))
    }

    pub(super) async fn compact(&self, settings: &NatsSettings, nats: &Connection) -> Result<(), Error> {
        let removable = self.removable(&*self.cursor.lock().await, settings, nats);
        if let Some(superseded) = removable {
            self.remove(superseded, nats).await?;
        }
        let mut cursor = self.cursor.lock().await;
        match self.due(&cursor, nats) {
            Some(Due::Checkpoint) => {
                drop(cursor);
                self.checkpoint().await
            }
            Some(Due::End) => {
                cursor.append(&nats.store, SystemTime::now(), vec![Change::Expired], None).await.map(drop)
            }
            None => Ok(()),
        }
    }

    /// Writes the parts while others go on appending, and then one record that points to them.
    pub(super) async fn checkpoint(&self) -> Result<(), Error> {
        let (base, covers, session) = {
            let cursor = self.cursor.lock().await;
            (cursor.base, cursor.sequence, self.handle.read(Session::clone))
        };
        let (nats, key, mut parts) = (self.connection()?, self.handle.address.key, Vec::new());
        let stored = async {
            for part in record::encode_session(&session)?.chunks(nats.store.capacity().min(1 << 20)) {
                parts.push(nats.store.add_part(key, part).await?);
            }
            // Behind a newer base, these parts may have been removed already.
            self.append_checkpoint(base, &Checkpoint { covers, parts: parts.clone() }).await
        };
        match stored.await {
            Ok(true) => nats.store.purge(Kind::State, key, parts.first().copied().unwrap_or_default()).await,
            // The record that points to the parts may have been stored.
            Err(error) if error.reason == Reason::HubUnavailable => Err(error),
            outcome => {
                for part in parts {
                    let _ = nats.store.delete(part).await;
                }
                self.cursor.lock().await.backlog.refused_at = outcome.is_err().then(Instant::now);
                outcome.map(drop)
            }
        }
    }

    fn removable(&self, cursor: &Cursor, settings: &NatsSettings, nats: &Connection) -> Option<Superseded> {
        cursor.backlog.removable(settings.catch_up_window, nats, 8 * self.handle.shared.settings.rules.max_bytes)
    }

    fn due(&self, Cursor { base, backlog, .. }: &Cursor, nats: &Connection) -> Option<Due> {
        let (size, is_blank, is_attended) =
            self.handle.read(|it| (it.size(), it.is_blank(), it.has_connected_subscriber()));
        let is_due = backlog.discarded_at.is_some()
            || backlog.weight > size.max(LEAST_WEIGHT)
            || (is_attended && backlog.is_older_than(nats.renewal_age));
        let may_try = backlog.refused_at.is_none_or(|at| at.elapsed() >= PAUSE_AFTER_REFUSAL);
        if is_blank { (*base != 0).then_some(Due::End) } else { (is_due && may_try).then_some(Due::Checkpoint) }
    }

    async fn remove(&self, superseded: Superseded, nats: &Connection) -> Result<(), Error> {
        let Superseded { records_before, parts_before, .. } = superseded;
        let (store, key) = (&nats.store, self.handle.address.key);
        // The records go last, so their absence shows that another replica has done all of this.
        if store.after(key, 0).await?.is_some_and(|first| first.sequence < records_before) {
            store.purge(Kind::State, key, parts_before).await?;
            store.purge(Kind::Log, key, records_before).await?;
        }
        self.cursor.lock().await.backlog.superseded.retain(|it| it.records_before > records_before);
        Ok(())
    }
}
