//! What work groups need of memory or of NATS: queues, a ledger, and signals between processes.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use futures_util::{future::BoxFuture, stream::BoxStream};

use super::{Name, Queue, Task};
use crate::{hub::Outcome, session::Context};

/// Counts the ledger's writes. 0 is that of a key with no entry.
pub type Revision = u64;

#[derive(Clone)]
pub struct Entry {
    pub revision: Revision,
    pub value: Bytes,
}

#[derive(Clone, Copy, Default)]
pub struct Stats {
    /// Unfinished tasks, wherever they are.
    pub tasks: u64,
    pub bytes: u64,
    pub oldest: Option<SystemTime>,
}

impl Stats {
    /// Of the oldest task.
    pub fn age(&self) -> Duration {
        self.oldest.and_then(|it| it.elapsed().ok()).unwrap_or_default()
    }
}

pub trait Store: Send + Sync {
    /// Whether other processes use it too.
    fn is_shared(&self) -> bool;

    /// Sees that this process may take tasks, before it registers a group.
    fn check_access(&self) -> Outcome<'_, ()>;

    fn get<'a>(&'a self, key: &'a str) -> Outcome<'a, Option<Entry>>;

    /// Writes if the key is at `expected`, and returns `None` if it is not. The entry may go after `keep`.
    fn put<'a>(
        &'a self,
        key: &'a str,
        value: Bytes,
        expected: Revision,
        keep: Option<Duration>,
    ) -> Outcome<'a, Option<Revision>>;

    /// The entries that have keys of the form `KIND.NAME` and were written after `revision`, oldest first.
    fn written_since<'a>(&'a self, kind: &'a str, revision: Revision) -> Outcome<'a, Vec<Entry>>;

    /// Tells the other processes. It may be lost.
    fn signal(&self, signal: Bytes) -> BoxFuture<'_, ()>;

    fn signals(&self) -> BoxFuture<'_, BoxStream<'static, Bytes>>;

    /// Makes it, unless it is there.
    fn create<'a>(&'a self, queue: &'a Queue) -> Outcome<'a, ()>;

    fn delete<'a>(&'a self, queue: &'a Name) -> Outcome<'a, ()>;

    /// Adds a task, unless the queue has one of its name.
    fn push<'a>(&'a self, queue: &'a Queue, task: &'a Task, content: Option<&'a Arc<Context>>) -> Outcome<'a, ()>;

    /// The next task of any of `queues`, or `None` if there has been none for a while.
    fn take<'a>(&'a self, queues: &'a [Name]) -> Outcome<'a, Option<Box<dyn Claim>>>;

    fn find<'a>(&'a self, queue: &'a Name, task: &'a Name) -> Outcome<'a, Option<Task>>;

    /// Takes a task out, whoever has a claim on it.
    fn remove<'a>(&'a self, queue: &'a Name, task: &'a Name) -> Outcome<'a, ()>;

    fn oldest<'a>(&'a self, queue: &'a Name) -> Outcome<'a, Option<Name>>;

    fn stats<'a>(&'a self, queue: &'a Queue) -> Outcome<'a, Stats>;
}

/// One delivery of a task. Nobody else gets the task while this is renewed.
pub trait Claim: Send + Sync {
    fn task(&self) -> &Task;

    fn queue(&self) -> &Name;

    /// Counted from 1.
    fn attempt(&self) -> u32;

    /// The final content. `None` for an OPENED task, and if it is lost.
    fn content(&self) -> Outcome<'_, Option<Arc<Context>>>;

    fn renew(&self) -> BoxFuture<'_, ()>;

    fn give_back(&self, pause: Duration) -> BoxFuture<'_, ()>;

    /// If this fails, the task comes again, and its stage shows that it has ended.
    fn complete(&self) -> BoxFuture<'_, ()>;
}
