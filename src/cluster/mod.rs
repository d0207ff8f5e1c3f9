//! Many replicas as one hub. NATS JetStream orders and stores each session's changes.
//!
//! A session is a chain of [records](record) on one subject. A replica decides a command against its
//! copy of the session, and appends the changes on condition that the subject's last record is still
//! the last one that it applied. If it is not, the replica catches up and decides again.
//!
//! Each layer uses only those above it here:
//!
//! - [`record`] and [`store`]: the messages, and the stream that holds them and a [`reserve`] of room.
//! - [`client`], [`setup`] and [`connection`]: reaching NATS, and seeing that the stream is fit.
//! - [`cursor`]: how far one session has been read, with its [`backlog`] of records that could go.
//! - [`log`]: one session's commits, [`receipts`] and catching up. [`compaction`] keeps its storage bounded.
//! - [`maintenance`], [`polling`], [`discovery`], [`directory`], [`histories`] and [`peers`]: what serves all sessions.
//!
//! Apart from those, [`work`] stores the work groups.

mod backlog;
mod client;
mod compaction;
mod complaints;
mod connection;
mod cursor;
mod directory;
mod discovery;
mod histories;
mod log;
mod login;
mod maintenance;
mod peers;
mod polling;
mod receipts;
pub mod record;
mod reserve;
mod setup;
mod signal;
mod store;
mod streams;
mod unstored;
mod work;

use std::{
    sync::{Arc, OnceLock, Weak},
    time::Duration,
};

pub use client::{Nats, NatsSettings};
use connection::{Connection, ConnectionState, require_connection};
use dashmap::DashMap;
use directory::Directory;
use discovery::Discovery;
use futures_util::{future::BoxFuture, stream};
use log::Log;
pub use login::Login;
use peers::Peers;
use tokio::sync::watch;
use tokio_util::{sync::CancellationToken, task::TaskTracker};
pub use work::NatsStore;

use crate::{
    history::Entry,
    hub::{Hub, Interest, Order, Outcome, SessionHandle, SessionKey},
    protocol::Error,
    session::{Answer, Command},
};

/// How many sessions are read from NATS at once, where all of them are wanted.
const AT_ONCE: usize = 32;

pub struct Cluster {
    nats: Arc<Nats>,
    hub: OnceLock<Weak<Hub>>,
    state: watch::Sender<ConnectionState>,
    /// One for each session that this replica follows.
    logs: DashMap<SessionKey, Arc<Log>>,
    directory: Directory,
    discovery: Discovery,
    peers: Peers,
    leaving: CancellationToken,
    /// The one task that talks to the other replicas.
    talking: TaskTracker,
}

impl Cluster {
    pub fn new(nats: Arc<Nats>) -> Arc<Self> {
        Arc::new(Self {
            nats,
            hub: OnceLock::new(),
            state: watch::Sender::new(Err("NATS has not been reached yet".into())),
            logs: DashMap::new(),
            directory: Directory::default(),
            discovery: Discovery::default(),
            peers: Peers::default(),
            leaving: CancellationToken::new(),
            talking: TaskTracker::new(),
        })
    }

    /// Connects, and keeps `hub` in step with the other replicas for as long as it lives.
    pub fn start(self: &Arc<Self>, hub: &Arc<Hub>) {
        self.hub.get_or_init(|| Arc::downgrade(hub));
        tokio::spawn(self.clone().stay_connected());
        tokio::spawn(self.clone().keep_up());
        tokio::spawn(self.clone().keep_polling());
        self.talking.spawn(self.clone().talk(hub.shared.process));
    }

    /// Why NATS cannot be used, each time that changes. It ends once NATS can be.
    pub fn obstacles(&self) -> impl futures_util::Stream<Item = Arc<str>> + use<> {
        let mut changes = self.state.subscribe();
        changes.mark_changed();
        stream::unfold(changes, async |mut changes| {
            changes.changed().await.ok()?;
            let obstacle = changes.borrow_and_update().clone().err()?;
            Some((obstacle, changes))
        })
    }

    fn hub(&self) -> Option<Arc<Hub>> {
        self.hub.get()?.upgrade()
    }

    fn connection(&self) -> Result<Arc<Connection>, Error> {
        require_connection(&self.state.borrow())
    }

    fn log(&self, handle: &Arc<SessionHandle>) -> Arc<Log> {
        let new = || Log::new(handle.clone(), self.state.subscribe(), self.discovery.horizon());
        self.logs.entry(handle.address.key).or_insert_with(new).clone()
    }

    async fn topic_of(&self, key: SessionKey) -> Result<Option<Arc<str>>, Error> {
        if let Some(topic) = self.logs.get(&key).map(|log| log.handle.address.topic.clone()) {
            return Ok(Some(topic));
        }
        Ok(self.connection()?.store.last(key).await?.map(|last| last.record.topic))
    }

    fn all_logs(&self) -> Vec<Arc<Log>> {
        self.logs.iter().map(|log| log.clone()).collect()
    }
}

impl Order for Cluster {
    fn commit<'a>(&'a self, handle: &'a Arc<SessionHandle>, command: &'a Command) -> Outcome<'a, Answer> {
        Box::pin(async move { self.log(handle).commit(command).await })
    }

    fn catch_up<'a>(&'a self, interest: Interest<'a>) -> Outcome<'a, ()> {
        match interest {
            Interest::Read(handle) | Interest::Follow(handle, _) => {
                Box::pin(async { self.log(handle).catch_up().await })
            }
            Interest::FollowAll => Box::pin(self.discover()),
        }
    }

    fn stored_topic(&self, key: SessionKey) -> Outcome<'_, Option<Arc<str>>> {
        Box::pin(self.topic_of(key))
    }

    fn stored_topics<'a>(&'a self, after: &'a str, count: usize) -> Option<Outcome<'a, Vec<Arc<str>>>> {
        Some(Box::pin(self.topics_after(after, count)))
    }

    fn history_elsewhere(&self, key: SessionKey) -> Outcome<'_, Vec<Entry>> {
        Box::pin(self.ask_for_history(key))
    }

    fn release(&self, handle: &SessionHandle, unused_for: Duration) -> bool {
        let is_watched = self.hub().is_some_and(|hub| hub.is_watched());
        let key = &handle.address.key;
        !self.logs.contains_key(key)
            || self.logs.remove_if(key, |_, log| log.is_spent(is_watched, unused_for)).is_some()
    }

    fn close(&self) -> BoxFuture<'_, ()> {
        self.leaving.cancel();
        self.talking.close();
        Box::pin(self.talking.wait())
    }
}
