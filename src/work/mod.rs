//! Work groups: each context that opens or ends is a task for one copy of each service.
//!
//! A session notes its milestones. The [`outbox`] turns them into tasks, on a queue for each group and
//! event. A [`worker`] takes tasks while it has room, each task is in [`custody`] until it has ended,
//! the [`handover`] gives its context to the stream, and [`finishing`] adds its result. [`sweeping`] does what
//! time brings, the [`census`] counts, and [`joins`] follows the sessions of an upstream hub.
//!
//! The rules are pure, in [`task`], [`groups`] and [`openings`]. What lasts is in a [`Store`], which is
//! [`memory`] or NATS. A task may be made and delivered any number of times: its one state in the
//! [`ledger`] says whether there is still anything to do, and [`signals`] tell other processes of a change.

mod census;
mod custody;
mod finishing;
mod groups;
mod handover;
mod joins;
mod ledger;
mod memory;
mod openings;
mod outbox;
mod signals;
mod store;
mod sweeping;
mod task;
mod worker;

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
    time::Duration,
};

use dashmap::DashMap;
pub use finishing::TaskOutcome;
use groups::KnownGroups;
pub use groups::{GroupEvents, Queue};
use joins::Joins;
pub use ledger::LEASE;
pub use memory::MemoryStore;
use outbox::Outbox;
use parking_lot::Mutex;
use signals::Signal;
pub use store::{Claim, Entry, Revision, Stats, Store};
pub use task::{Name, Task, TaskId};
use tokio::sync::mpsc;
use tokio_util::{sync::CancellationToken, task::TaskTracker};
pub use worker::{Offer, WorkerTerms};

use crate::{
    hub::{Hub, Observer},
    protocol::Error,
};

#[derive(Clone, Debug)]
pub struct WorkSettings {
    /// How long a group outlasts its workers, and a task may take in all.
    pub retention: Duration,
    pub max_bytes: usize,
    pub max_groups: usize,
}

/// The work groups of one hub.
pub struct Work {
    pub hub: Arc<Hub>,
    /// What logs and metrics call the hub.
    hub_name: String,
    settings: WorkSettings,
    store: Arc<dyn Store>,
    known: Mutex<Arc<KnownGroups>>,
    outbox: Outbox,
    /// Where to tell each task that is in this process's custody of a change.
    custodies: DashMap<Name, mpsc::UnboundedSender<Signal>>,
    /// How many workers of this process take from each queue.
    workers: Mutex<HashMap<Name, usize>>,
    /// Held while a final content is out of the store and not yet in the memory budget.
    fetching: Arc<tokio::sync::Mutex<()>>,
    census: Mutex<census::Census>,
    joins: Joins,
    stopping: CancellationToken,
    tasks: TaskTracker,
    this: Weak<Self>,
}

impl Work {
    /// It runs until `stopping`. `topics` are the upstream sessions that are always joined.
    pub fn start(
        hub: Arc<Hub>,
        hub_name: &str,
        settings: WorkSettings,
        store: Arc<dyn Store>,
        topics: Vec<Arc<str>>,
        stopping: CancellationToken,
    ) -> Arc<Self> {
        let work = Arc::new_cyclic(|this| Self {
            outbox: Outbox::default(),
            hub,
            hub_name: hub_name.into(),
            settings,
            store,
            known: Mutex::default(),
            custodies: DashMap::new(),
            workers: Mutex::default(),
            fetching: Arc::default(),
            census: Mutex::default(),
            joins: Joins::new(topics),
            stopping,
            tasks: TaskTracker::new(),
            this: this.clone(),
        });
        work.hub.observe(Arc::downgrade(&work) as Weak<dyn Observer>);
        work.until_stopped(work.clone().listen());
        work.until_stopped(work.clone().keep_outbox_empty());
        work.until_stopped(work.clone().keep_sweeping());
        if work.hub.settings().is_upstream {
            work.until_stopped(work.clone().keep_joined());
        }
        work
    }

    /// Gives back the tasks in custody and stores those that are due, while the hub closes.
    pub async fn close(&self) {
        self.tasks.close();
        let ours = async {
            self.tasks.wait().await;
            if !self.outbox.is_empty() {
                self.empty_outbox().await;
            }
        };
        tokio::join!(ours, self.hub.close());
    }

    fn until_stopped(&self, job: impl Future<Output = ()> + Send + 'static) {
        self.tasks.spawn(self.stopping.clone().run_until_cancelled_owned(job));
    }
}

fn shutting_down() -> Error {
    Error::unavailable("the sidecar is shutting down; call again")
}
