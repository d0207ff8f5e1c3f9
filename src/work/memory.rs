//! The [`Store`] of a process that is alone.

use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    future::ready,
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use bytes::Bytes;
use futures_util::{
    StreamExt,
    future::{BoxFuture, select_all},
    stream::{self, BoxStream},
};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::{Claim, Entry, LEASE, Name, Queue, Revision, Stats, Store, Task};
use crate::{hub::Outcome, protocol::Error, session::Context};

/// Past this many entries, those that are to go soonest go early.
const MAX_ENTRIES: usize = 250_000;

#[derive(Default)]
pub struct MemoryStore {
    ledger: Mutex<Ledger>,
    queues: Mutex<HashMap<Name, Arc<MemoryQueue>>>,
}

#[derive(Default)]
struct Ledger {
    /// With when each may go.
    entries: BTreeMap<String, (Entry, Option<Instant>)>,
    revision: Revision,
    /// At how many entries it is pruned next.
    prune_at: usize,
}

impl Ledger {
    fn prune(&mut self) {
        let now = Instant::now();
        self.entries.retain(|_, (_, until)| until.is_none_or(|it| it > now));
        // A lease is short, and is needed all the same.
        let is_lasting = |until: &Instant| *until > now + 2 * LEASE;
        let mut ends: Vec<_> = self.entries.values().filter_map(|(_, until)| until.filter(is_lasting)).collect();
        if let Some(excess) = ends.len().checked_sub(MAX_ENTRIES) {
            let (_, &mut cutoff, _) = ends.select_nth_unstable(excess);
            self.entries.retain(|_, (_, until)| until.filter(is_lasting).is_none_or(|it| it >= cutoff));
        }
        self.prune_at = self.entries.len() * 5 / 4 + 1024;
    }
}

struct MemoryQueue {
    name: Name,
    state: Mutex<State>,
    /// At least one permit for each task that is ready. Workers get them in turn.
    ready: Semaphore,
}

#[derive(Default)]
struct State {
    /// By their numbers, and so oldest first.
    items: BTreeMap<u64, Item>,
    numbers: HashMap<Name, u64>,
    /// It may list some that have been removed.
    ready: VecDeque<u64>,
    pushed: u64,
    bytes: usize,
}

#[derive(Clone)]
struct Item {
    task: Task,
    content: Option<Arc<Context>>,
    at: SystemTime,
    attempts: u32,
}

impl MemoryQueue {
    fn make_ready(&self, number: u64) {
        self.state.lock().ready.push_back(number);
        self.ready.add_permits(1);
    }

    async fn take(self: Arc<Self>) -> Option<Box<dyn Claim>> {
        loop {
            self.ready.acquire().await.ok()?.forget();
            let State { items, ready, .. } = &mut *self.state.lock();
            if let Some((number, item)) = ready.pop_front().and_then(|it| Some((it, items.get_mut(&it)?))) {
                item.attempts = item.attempts.saturating_add(1);
                return Some(Box::new(MemoryClaim { queue: self.clone(), number, item: item.clone() }));
            }
        }
    }

    fn remove(&self, task: &Name) {
        let State { items, numbers, ready, bytes, .. } = &mut *self.state.lock();
        if let Some(item) = numbers.remove(task).and_then(|number| items.remove(&number)) {
            *bytes -= item.task.size(item.content.as_ref());
        }
        // With no worker, nothing else would clear it.
        if ready.len() > 2 * items.len() + 1024 {
            ready.retain(|number| items.contains_key(number));
        }
    }
}

impl MemoryStore {
    fn queue(&self, name: &Name) -> Option<Arc<MemoryQueue>> {
        self.queues.lock().get(name).cloned()
    }

    fn created(&self, Queue { name, .. }: &Queue) -> Arc<MemoryQueue> {
        let new = || Arc::new(MemoryQueue { name: name.clone(), state: Mutex::default(), ready: Semaphore::new(0) });
        self.queues.lock().entry(name.clone()).or_insert_with(new).clone()
    }

    fn look<T>(&self, queue: &Name, look: impl FnOnce(&State) -> Option<T>) -> Option<T> {
        look(&self.queue(queue)?.state.lock())
    }
}

fn done<'a, T: Send + 'a>(value: T) -> Outcome<'a, T> {
    Box::pin(ready(Ok(value)))
}

impl Store for MemoryStore {
    fn is_shared(&self) -> bool {
        false
    }

    fn check_access(&self) -> Outcome<'_, ()> {
        done(())
    }

    fn get<'a>(&'a self, key: &'a str) -> Outcome<'a, Option<Entry>> {
        done(self.ledger.lock().entries.get(key).map(|(entry, _)| entry.clone()))
    }

    fn put<'a>(
        &'a self,
        key: &'a str,
        value: Bytes,
        expected: Revision,
        keep: Option<Duration>,
    ) -> Outcome<'a, Option<Revision>> {
        let mut ledger = self.ledger.lock();
        if ledger.entries.get(key).map_or(0, |(entry, _)| entry.revision) != expected {
            return done(None);
        }
        ledger.revision += 1;
        let revision = ledger.revision;
        ledger
            .entries
            .insert(key.into(), (Entry { revision, value }, keep.and_then(|it| Instant::now().checked_add(it))));
        if ledger.entries.len() >= ledger.prune_at {
            ledger.prune();
        }
        done(Some(revision))
    }

    fn written_since<'a>(&'a self, kind: &'a str, revision: Revision) -> Outcome<'a, Vec<Entry>> {
        let ledger = self.ledger.lock();
        let of_kind = ledger.entries.range(format!("{kind}.")..format!("{kind}/")).map(|(_, (entry, _))| entry);
        let mut entries: Vec<_> = of_kind.filter(|it| it.revision > revision).cloned().collect();
        entries.sort_by_key(|it| it.revision);
        done(entries)
    }

    fn signal(&self, _: Bytes) -> BoxFuture<'_, ()> {
        Box::pin(ready(()))
    }

    fn signals(&self) -> BoxFuture<'_, BoxStream<'static, Bytes>> {
        Box::pin(ready(stream::empty().boxed()))
    }

    fn create<'a>(&'a self, queue: &'a Queue) -> Outcome<'a, ()> {
        self.created(queue);
        done(())
    }

    fn delete<'a>(&'a self, queue: &'a Name) -> Outcome<'a, ()> {
        self.queues.lock().remove(queue).inspect(|it| it.ready.close());
        done(())
    }

    fn push<'a>(&'a self, queue: &'a Queue, task: &'a Task, content: Option<&'a Arc<Context>>) -> Outcome<'a, ()> {
        let queue = self.created(queue);
        let mut state = queue.state.lock();
        if !state.numbers.contains_key(&task.name) {
            let number = state.pushed;
            state.pushed += 1;
            state.bytes += task.size(content);
            state.numbers.insert(task.name.clone(), number);
            state.items.insert(
                number,
                Item { task: task.clone(), content: content.cloned(), at: SystemTime::now(), attempts: 0 },
            );
            drop(state);
            queue.make_ready(number);
        }
        done(())
    }

    fn take<'a>(&'a self, queues: &'a [Name]) -> Outcome<'a, Option<Box<dyn Claim>>> {
        let waits: Option<Vec<_>> = queues.iter().map(|it| Some(Box::pin(self.queue(it)?.take()))).collect();
        Box::pin(async move {
            let waits =
                waits.filter(|it| !it.is_empty()).ok_or_else(|| Error::unavailable("the work group has expired"))?;
            Ok(select_all(waits).await.0)
        })
    }

    fn find<'a>(&'a self, queue: &'a Name, task: &'a Name) -> Outcome<'a, Option<Task>> {
        done(self.look(queue, |state| Some(state.items.get(state.numbers.get(task)?)?.task.clone())))
    }

    fn remove<'a>(&'a self, queue: &'a Name, task: &'a Name) -> Outcome<'a, ()> {
        self.queue(queue).inspect(|it| it.remove(task));
        done(())
    }

    fn oldest<'a>(&'a self, queue: &'a Name) -> Outcome<'a, Option<Name>> {
        done(self.look(queue, |state| Some(state.items.values().next()?.task.name.clone())))
    }

    fn stats<'a>(&'a self, queue: &'a Queue) -> Outcome<'a, Stats> {
        let stats = |State { items, bytes, .. }: &State| {
            Some(Stats {
                tasks: items.len() as u64,
                bytes: *bytes as u64,
                oldest: items.values().next().map(|it| it.at),
            })
        };
        done(self.look(&queue.name, stats).unwrap_or_default())
    }
}

struct MemoryClaim {
    queue: Arc<MemoryQueue>,
    number: u64,
    item: Item,
}

impl Claim for MemoryClaim {
    fn task(&self) -> &Task {
        &self.item.task
    }

    fn queue(&self) -> &Name {
        &self.queue.name
    }

    fn attempt(&self) -> u32 {
        self.item.attempts
    }

    fn content(&self) -> Outcome<'_, Option<Arc<Context>>> {
        done(self.item.content.clone())
    }

    fn renew(&self) -> BoxFuture<'_, ()> {
        Box::pin(ready(()))
    }

    fn give_back(&self, pause: Duration) -> BoxFuture<'_, ()> {
        let (queue, number) = (self.queue.clone(), self.number);
        tokio::spawn(async move {
            tokio::time::sleep(pause).await;
            queue.make_ready(number);
        });
        Box::pin(ready(()))
    }

    fn complete(&self) -> BoxFuture<'_, ()> {
        self.queue.remove(&self.item.task.name);
        Box::pin(ready(()))
    }
}

#[test]
fn the_ledger_keeps_what_is_still_needed_however_much_is_written() {
    let (store, hour) = (MemoryStore::default(), Duration::from_secs(3600));
    let put = |key: &str, keep| drop(store.put(key, Bytes::new(), 0, keep));
    put("for good", None);
    put("an opening", Some(2000 * hour));
    put("the oldest task", Some(hour));
    put("expired", Some(Duration::ZERO));
    (0..MAX_ENTRIES * 3 / 2).for_each(|it| put(&it.to_string(), Some(hour)));
    let ledger = store.ledger.lock();
    let kept = ["for good", "an opening", "the oldest task", "expired"].map(|key| ledger.entries.contains_key(key));
    assert_eq!(kept, [true, true, false, false]);
}
