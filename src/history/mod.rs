//! Each session's latest requests, for finding out why an application did not follow. It holds no resource.
//!
//! A session's changes make most [entries](entry). The edges add who sent each, the requests that were
//! refused, and the subscribers' answers. A history outlives its session, since that is when one asks.

mod entry;
mod of_changes;

use std::{
    collections::VecDeque,
    sync::Arc,
    time::{Duration, SystemTime},
};

pub use entry::{Entry, Receipt, State, merged};
use parking_lot::Mutex;

use crate::{
    budget::Budget,
    protocol::{Error, SyncError},
    telemetry::{Audit, GaugeShare},
};

const LENGTH: usize = 64;
/// A session's later subscribers add receipts to its old entries, up to this many.
const MAX_RECEIPTS: usize = 512;
/// What an empty history takes, with its place in its hub.
const OVERHEAD: usize = 256;

pub struct History {
    budget: Budget,
    kept: Mutex<Kept>,
}

struct Kept {
    /// In the order of their times.
    entries: VecDeque<Entry>,
    /// The time of the latest entry that has been dropped.
    dropped_at: SystemTime,
    memory: GaugeShare,
}

/// The event that a subscriber has answered.
#[derive(Clone, Copy)]
pub enum Answered<'a> {
    Event(&'a str),
    /// An implied open, which was sent when the session was at this position.
    ImpliedAt(u64),
}

impl History {
    pub fn new(budget: Budget) -> Arc<Self> {
        let kept =
            Kept { entries: VecDeque::new(), dropped_at: SystemTime::UNIX_EPOCH, memory: budget.history(OVERHEAD) };
        Arc::new(Self { budget, kept: Mutex::new(kept) })
    }

    pub fn entries(&self) -> Vec<Entry> {
        self.kept.lock().entries.iter().cloned().collect()
    }

    /// Returns whether it is news. A replica applies a session's log again each time that it loads it.
    pub fn add(&self, entry: Entry) -> bool {
        let mut kept = self.kept.lock();
        // Entries of one time come together, so one of the time of a dropped one is news only if none is later.
        let is_bygone = entry.time < kept.dropped_at
            || (entry.time == kept.dropped_at && kept.entries.back().is_some_and(|it| it.time > entry.time));
        let mut later = kept.entries.iter().rev().take_while(|it| it.time >= entry.time);
        if is_bygone || later.any(|it| it.identity() == entry.identity()) {
            return false;
        }
        if kept.entries.len() == LENGTH || self.budget.has_no_room_for_history() {
            kept.drop_oldest(1);
        }
        let size = kept.memory.get() + entry.size();
        kept.memory.set(size);
        let place = kept.entries.iter().rposition(|it| it.time <= entry.time).map_or(0, |it| it + 1);
        kept.entries.insert(place, entry);
        true
    }

    /// Names the sender of the entry that a request has made. Returns whether it made one.
    pub fn note_sender<S>(&self, audit: &Audit<S>) -> bool {
        let Some(event) = &audit.event else { return false };
        let (mut kept, began) =
            (self.kept.lock(), SystemTime::now() - audit.began.elapsed() - Duration::from_millis(1));
        let is_ours =
            |it: &&mut Entry| it.sender.is_none() && it.event_id.as_ref() == Some(&event.id) && it.time >= began;
        let Some(entry) = kept.entries.iter_mut().rfind(is_ours) else { return false };
        (entry.sender, entry.subscriber) = (audit.who.clone(), audit.subscriber.clone());
        true
    }

    /// For a request that changed nothing: one that was refused, or a retry.
    pub fn add_request<S>(&self, audit: &Audit<S>, refusal: Option<&Error>) {
        let event = audit.event.clone().unwrap_or_default();
        let name = if event.name.is_empty() { audit.action.into() } else { event.name };
        let detail = refusal.map_or("a retry, which was answered as before and not sent again", |it| &it.message);
        self.add(Entry {
            event_id: Some(event.id).filter(|it| !it.is_empty()),
            anchor: event.anchor.map(|it| it.as_str().into()).unwrap_or_default(),
            sender: audit.who.clone(),
            subscriber: audit.subscriber.clone(),
            refusal: refusal.map(|it| it.reason.name().into()).unwrap_or_default(),
            ..Entry::new(SystemTime::now(), name).with_detail(detail)
        });
    }

    pub fn note_answer(&self, answered: Answered, receipt: Receipt) {
        let is_it = |entry: &Entry| match answered {
            Answered::Event(id) => entry.event_id.as_deref() == Some(id) && !entry.receipts.is_empty(),
            Answered::ImpliedAt(position) => entry.open_at.is_some_and(|it| it <= position),
        };
        let is_unheard =
            |entry: &Entry| matches!(answered, Answered::Event(id) if entry.event_id.as_deref() == Some(id));
        let mut kept = self.kept.lock();
        let index = kept.entries.iter().rposition(is_it).or_else(|| kept.entries.iter().position(is_unheard));
        let Kept { entries, memory, .. } = &mut *kept;
        if let Some(entry) = index.and_then(|it| entries.get_mut(it)).filter(|it| it.receipts.len() < MAX_RECEIPTS) {
            let before = entry.receipts.len();
            entry.note(receipt);
            memory.set(memory.get() + (entry.receipts.len() - before) * size_of::<Receipt>());
        }
    }

    /// A subscriber may take an event with 202, and say later that it could not follow. It is known by its name alone.
    pub fn note_sync_error(&self, failure: &SyncError) {
        let mut kept = self.kept.lock();
        let failed = kept.entries.iter_mut().filter(|it| it.event_id.as_deref() == Some(&failure.event_id));
        let named = failed.flat_map(|it| &mut it.receipts).filter(|it| it.subscriber_name() == failure.subscriber);
        let mut named: Vec<_> = named.filter(|it| it.state >= State::Sent).collect();
        if named.iter().zip(named.iter().skip(1)).all(|(one, next)| one.subscriber == next.subscriber) {
            named.pop().into_iter().for_each(|it| it.state = it.state.max(State::Refused));
        }
    }

    /// Drops the entries from before `cutoff`, and if `must_shrink` the older half. Returns whether any is left.
    pub fn prune(&self, cutoff: SystemTime, must_shrink: bool) -> bool {
        let mut kept = self.kept.lock();
        let old = kept.entries.iter().take_while(|it| it.time < cutoff).count();
        let count = old.max(if must_shrink { kept.entries.len().div_ceil(2) } else { 0 });
        if count > 0 {
            kept.drop_oldest(count);
            kept.entries.shrink_to_fit();
        }
        !kept.entries.is_empty()
    }
}

impl Kept {
    fn drop_oldest(&mut self, count: usize) {
        for entry in self.entries.drain(..count.min(self.entries.len())) {
            self.memory.set(self.memory.get().saturating_sub(entry.size()));
            self.dropped_at = entry.time;
        }
    }
}

#[test]
fn a_log_that_is_applied_again_adds_nothing() {
    let history = History::new(Budget::new(1 << 20, Arc::default()));
    let entry = |second| Entry::new(SystemTime::UNIX_EPOCH + Duration::from_secs(second), "connect".into());
    assert!([1, 2, 3, 5, 4].into_iter().all(|second| history.add(entry(second))));
    history.prune(SystemTime::UNIX_EPOCH, true);
    assert!((1..=5).all(|second| !history.add(entry(second))));
    assert_eq!(Vec::from_iter(history.entries().iter().map(|it| it.time)), [entry(4).time, entry(5).time]);
}
