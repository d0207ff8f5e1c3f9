//! How far this replica has come along a session's chain, and the steps that take it further.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant, SystemTime},
};

use super::{
    backlog::Backlog,
    record::{self, Checkpoint, Record, Sequence, Stored},
    reserve::Need,
    store::{Store, failed},
};
use crate::{
    hub::SessionHandle,
    protocol::{Error, EventName},
    session::{Change, Session},
};

/// A deposed leader may answer for ten seconds. A stream that is behind us for longer has lost records.
const DEPOSED_LEADER: Duration = Duration::from_secs(12);

/// The end of the stream when an all-topics stream began. With none, all of the stream is before it.
#[derive(Clone)]
pub struct Horizon(Arc<AtomicU64>);

impl Default for Horizon {
    fn default() -> Self {
        Self(Arc::new(Sequence::MAX.into()))
    }
}

impl Horizon {
    pub fn get(&self) -> Sequence {
        self.0.load(Relaxed)
    }

    pub fn set(&self, sequence: Sequence) {
        self.0.store(sequence, Relaxed);
    }
}

pub struct Cursor {
    handle: Arc<SessionHandle>,
    /// The last record applied, or 0.
    pub sequence: Sequence,
    pub base: Sequence,
    pub backlog: Backlog,
    /// The records that it has applied since this was last emptied.
    pub applied: Vec<Sequence>,
    /// The time of the last record applied.
    at: Option<SystemTime>,
    ahead_since: Option<Instant>,
}

impl Cursor {
    pub fn new(handle: Arc<SessionHandle>) -> Self {
        Self {
            handle,
            sequence: 0,
            base: 0,
            backlog: Backlog::default(),
            applied: Vec::new(),
            at: None,
            ahead_since: None,
        }
    }

    /// Applies `stored` if it is the next link.
    pub fn advance(&mut self, stored: &Stored) -> bool {
        let begins_anew = self.base == 0 && stored.record.base == 0 && stored.sequence > self.sequence;
        if (stored.record.previous, stored.record.previous_at) != (self.sequence, self.at) && !begins_anew {
            return false;
        }
        let contexts = || self.handle.read(|session| session.anchors().len());
        let before = contexts();
        self.handle.apply(&stored.record.changes, stored.record.at);
        self.backlog.note(stored, contexts() < before);
        self.pass(stored);
        true
    }

    /// Appends a record after this one, and applies it. `false` says that another replica was first.
    pub async fn append(
        &mut self,
        store: &Store,
        at: SystemTime,
        changes: Vec<Change>,
        checkpoint: Option<Checkpoint>,
    ) -> Result<bool, Error> {
        let topic = self.handle.address.topic.clone();
        let may_wait = self.handle.read(|session| changes.iter().any(|it| is_ordinary(it, session)));
        let need = if may_wait { Need::Ordinary } else { Need::Urgent };
        let record =
            Record { topic, at, previous: self.sequence, previous_at: self.at, base: self.base, changes, checkpoint };
        let bytes = record::encode(&record)?;
        let size = bytes.len();
        let sequence = store.append(self.handle.address.key, self.sequence, bytes, need).await?;
        Ok(sequence.is_some_and(|sequence| self.advance(&Stored { sequence, size, record })))
    }

    /// Applies every record that has been acknowledged. A session that began after `horizon` is
    /// applied event by event, for the streams that follow every session; others are loaded silently.
    pub async fn sync(&mut self, store: &Store, horizon: Sequence) -> Result<(), Error> {
        let last = store.last(self.handle.address.key).await?;
        let (sequence, at) = last.as_ref().map_or((0, None), |it| (it.sequence, Some(it.record.at)));
        if sequence < self.sequence && self.base != 0 {
            if self.ahead_since.get_or_insert_with(Instant::now).elapsed() < DEPOSED_LEADER {
                return Err(failed("it lacks records that it has acknowledged"));
            }
            tracing::warn!(session = %self.handle.address.key, "NATS has lost records; taking what it has");
        }
        self.ahead_since = None;
        match last {
            _ if (sequence, at) == (self.sequence, self.at) => Ok(()),
            Some(last) if sequence > self.sequence && self.walk(store, &last, horizon).await? => Ok(()),
            last => self.reload(store, last).await,
        }
    }

    /// Applies each record up to `last`. `false` says that some are gone, or not wanted as events.
    async fn walk(&mut self, store: &Store, last: &Stored, horizon: Sequence) -> Result<bool, Error> {
        let is_old = |cursor: &Self, next: &Stored| cursor.at.is_none() && next.sequence <= horizon;
        while self.sequence < last.sequence && !is_old(self, last) {
            let fetched;
            let next = if last.record.previous == self.sequence {
                Some(last)
            } else {
                fetched = store.after(self.handle.address.key, self.sequence).await?;
                fetched.as_ref()
            };
            if !next.is_some_and(|next| !is_old(self, next) && self.advance(next)) {
                break;
            }
        }
        Ok(self.sequence >= last.sequence)
    }

    /// Rebuilds the session from its base, and brings subscribers to it.
    async fn reload(&mut self, store: &Store, mut last: Option<Stored>) -> Result<(), Error> {
        let blank = || self.handle.read(Session::blank);
        let (session, backlog) = loop {
            let Some(head) = &last else { break (blank(), Backlog::default()) };
            if let Some(rebuilt) = self.rebuild(store, head).await? {
                break rebuilt;
            }
            // A newer checkpoint may have let the old base go meanwhile.
            let newer = store.last(self.handle.address.key).await?;
            if newer.as_ref().is_some_and(|it| it.sequence == head.sequence) {
                tracing::info!(session = %self.handle.address.key, "the session has aged out of NATS");
                let backlog = Backlog::ended_at(head.sequence);
                last = newer.map(|mut it| {
                    it.record.changes = vec![Change::Expired];
                    it
                });
                break (blank(), backlog);
            }
            last = newer;
        };
        let is_news = self.base != 0 || !session.is_blank();
        *self = Self { backlog, ..Self::new(self.handle.clone()) };
        last.inspect(|last| self.pass(last));
        self.handle.replace(|ours| {
            *ours = session;
            is_news
        });
        Ok(())
    }

    /// The session as of `last`, unless something that it needs is gone.
    async fn rebuild(&self, store: &Store, last: &Stored) -> Result<Option<(Session, Backlog)>, Error> {
        let (key, mut session) = (self.handle.address.key, self.handle.read(Session::blank));
        let Some(before_base) = last.next_base().checked_sub(1) else {
            return Ok(Some((session, Backlog::ended_at(last.sequence))));
        };
        let is_its_own_base = last.next_base() == last.sequence;
        let fetched = if is_its_own_base { None } else { store.after(key, before_base).await? };
        let Some(base) = fetched.iter().chain([last]).find(|it| it.sequence == last.next_base()) else {
            return Ok(None);
        };
        // An earlier life of the session may still be in the stream.
        let mut backlog = Backlog::ended_at(if base.record.base == 0 { base.record.previous } else { 0 });
        let (mut previous, mut position) = (base.record.previous, before_base);
        if let Some(checkpoint) = &base.record.checkpoint {
            let mut bytes = Vec::new();
            for sequence in &checkpoint.parts {
                let Some(part) = store.part(*sequence).await? else { return Ok(None) };
                bytes.extend_from_slice(&part);
            }
            session = record::decode_session(&bytes, &self.handle.shared.settings.systems)?;
            (previous, position) = (checkpoint.covers, checkpoint.covers);
        }
        while position < last.sequence {
            let is_next = |it: &&Stored| it.record.previous == previous && it.sequence > position;
            let known = [base, last].into_iter().find(is_next);
            let fetched = if known.is_some() { None } else { store.after(key, position).await? };
            let Some(next) = known.or(fetched.as_ref().filter(is_next)) else { return Ok(None) };
            let contexts = session.anchors().len();
            next.record.changes.iter().for_each(|change| session.apply(change, next.record.at).for_each(drop));
            backlog.note(next, session.anchors().len() < contexts);
            (previous, position) = (next.sequence, next.sequence);
        }
        Ok(Some((session, backlog)))
    }

    fn pass(&mut self, stored: &Stored) {
        self.applied.push(stored.sequence);
        (self.sequence, self.base, self.at) = (stored.sequence, stored.next_base(), Some(stored.record.at));
    }
}

/// Whether it may wait while NATS is full.
fn is_ordinary(change: &Change, session: &Session) -> bool {
    match change {
        Change::Event(accepted) => !accepted.event.name.is_ending() && accepted.event.name != EventName::SyncError,
        Change::Subscribed { subscriber, .. } => session.subscriber(subscriber).is_none(),
        _ => false,
    }
}
