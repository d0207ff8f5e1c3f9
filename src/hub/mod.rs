//! The shell around [`session`](crate::session) and [`delivery`]: all that the edges call.
//!
//! A [`Hub`] finds a topic's [`SessionHandle`], which is that session under its lock, and hands each
//! command to its [`Order`]. What the session's connections are to be sent goes onto their queues,
//! with each event as one shared [`Broadcast`]. An edge reads a queue through its [`Inbox`].

mod address;
mod all_topics;
mod broadcast;
mod connection;
mod handle;
mod histories;
mod listing;
mod maintenance;
mod observer;
mod order;
mod queue;
mod queues;
mod rate;
mod recording;
mod sessions;
mod subscribing;

use std::{
    sync::{
        Arc, OnceLock, Weak,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant, SystemTime},
};

pub use address::{Address, Endpoint, SessionKey};
pub use all_topics::{Cover, Watch};
pub use broadcast::Broadcast;
pub use connection::{Inbox, SocketConnection};
use dashmap::DashMap;
pub use handle::SessionHandle;
pub use listing::Summary;
pub use observer::Observer;
pub use order::{Interest, Memory, Order, Outcome};
use parking_lot::Mutex;
pub use queue::Delivery;
pub use sessions::SessionGuard;
use tokio::sync::mpsc;

use crate::{
    budget::Budget,
    delivery::{self, Timing},
    fhir::{Release, Systems},
    history::History,
    protocol::{Error, EventFilter, EventLimits, Profile, Reason, Request},
    session::{Answer, Command, ConnectionId, Rules, Session},
    telemetry::Metrics,
};

#[derive(Clone, Debug)]
pub struct HubSettings {
    pub rules: Rules,
    pub systems: Arc<Systems>,
    pub events: EventLimits,
    pub max_sessions: usize,
    pub max_queue_bytes: usize,
    /// Requests a second that one session accepts.
    pub max_rate: u32,
    pub default_lease: Duration,
    pub max_lease: Duration,
    pub timing: Timing,
    /// Whether each caller brings its own credential, as for an upstream hub after a SMART launch.
    pub takes_caller_credentials: bool,
    /// Whether somebody else's hub has the sessions.
    pub is_upstream: bool,
}

/// What a hub and its sessions share.
pub struct Shared {
    pub settings: HubSettings,
    pub budget: Budget,
    pub metrics: Arc<Metrics>,
    /// Tells this process's connections from those of other replicas and of earlier runs.
    pub process: u64,
    connections: AtomicU64,
    /// Asks for a session's due commands to be committed without waiting for the next tick.
    maintain_soon: mpsc::UnboundedSender<SessionKey>,
    observer: OnceLock<Weak<dyn Observer>>,
    /// The FHIR version of an upstream hub, once its well-known document has been asked for.
    stated_release: Mutex<Option<Release>>,
}

impl Shared {
    /// The FHIR version in which the sidecar writes for this hub.
    pub fn release(&self) -> Release {
        let profile = self.settings.rules.profile;
        self.stated_release.lock().filter(|_| profile != Profile::Ira).unwrap_or(profile.release())
    }

    pub fn note_stated_release(&self, release: Option<Release>) {
        *self.stated_release.lock() = Some(release.unwrap_or(Release::R4));
    }

    fn environment(&self) -> delivery::Environment<'static> {
        let (profile, timing) = (self.settings.rules.profile, self.settings.timing);
        delivery::Environment { profile, timing, now: SystemTime::now(), instant: Instant::now(), new_id: &new_id }
    }

    fn new_connection(&self) -> ConnectionId {
        ConnectionId { process: self.process, serial: self.connections.fetch_add(1, Relaxed) }
    }
}

pub struct Hub {
    pub shared: Arc<Shared>,
    order: Arc<dyn Order>,
    sessions: DashMap<SessionKey, Arc<SessionHandle>, foldhash::fast::RandomState>,
    histories: DashMap<SessionKey, Arc<History>, foldhash::fast::RandomState>,
    /// The sessions again, for listing them. Only their beginning and end take this lock.
    in_order: Mutex<listing::InOrder>,
    /// No event takes this lock: each session has its own copy of the list.
    all_topics: Mutex<all_topics::AllTopics>,
    closed: AtomicBool,
}

/// A random id for an event or a version.
pub fn new_id() -> Arc<str> {
    let mut text = [0; uuid::fmt::Hyphenated::LENGTH];
    Arc::from(&*uuid::Uuid::new_v4().hyphenated().encode_lower(&mut text))
}

impl Hub {
    /// Starts a hub whose events `order` puts in order.
    pub fn start(settings: HubSettings, budget: Budget, metrics: Arc<Metrics>, order: Arc<dyn Order>) -> Arc<Self> {
        let (maintain_soon, requests) = mpsc::unbounded_channel();
        let (process, _) = uuid::Uuid::new_v4().as_u64_pair();
        let shared = Arc::new(Shared {
            settings,
            budget,
            metrics,
            process,
            connections: AtomicU64::new(0),
            maintain_soon,
            observer: OnceLock::new(),
            stated_release: Mutex::default(),
        });
        let hub = Arc::new(Self {
            shared,
            order,
            sessions: DashMap::default(),
            histories: DashMap::default(),
            in_order: Mutex::default(),
            all_topics: all_topics::AllTopics::new().into(),
            closed: AtomicBool::new(false),
        });
        tokio::spawn(maintenance::run(Arc::downgrade(&hub), requests));
        hub
    }

    pub fn settings(&self) -> &HubSettings {
        &self.shared.settings
    }

    /// What of a caller's `authorization` belongs in its [`Address`].
    pub fn credential(&self, authorization: Option<Arc<str>>) -> Result<Option<Arc<str>>, Error> {
        let missing = || {
            Reason::Unauthenticated
                .because("the metadata `authorization` is required: this hub takes the caller's own token")
        };
        self.settings().takes_caller_credentials.then(|| authorization.ok_or_else(missing)).transpose()
    }

    /// Refuses what spans callers, if each caller has a view of its own.
    pub fn require_one_view(&self, what: &str) -> Result<(), Error> {
        if !self.settings().takes_caller_credentials {
            return self.require_open();
        }
        Err(Reason::UnsupportedByHub
            .because(format!("{what} is not available from a hub that takes each caller's own token")))
    }

    /// Joins the session, if an upstream hub has yet to say which FHIR version it has. Returns whether it did.
    pub async fn learn_release(self: &Arc<Self>, address: &Address) -> Result<bool, Error> {
        if !self.settings().is_upstream || self.shared.stated_release.lock().is_some() {
            return Ok(false);
        }
        self.order.catch_up(Interest::Follow(&self.session(address), &EventFilter::default())).await.map(|()| true)
    }

    /// Returns once the event is in the session's order, and will reach every subscriber.
    pub async fn publish(self: &Arc<Self>, address: &Address, request: Request) -> Result<Answer, Error> {
        self.commit(&self.session(address), Command::Publish(request)).await
    }

    /// Looks at a session that has everything acknowledged so far.
    pub async fn read<T>(self: &Arc<Self>, address: &Address, look: impl FnOnce(&Session) -> T) -> Result<T, Error> {
        let handle = self.session(address);
        self.order.catch_up(Interest::Read(&handle)).await?;
        Ok(handle.read(look))
    }

    /// Like [`Self::read`], but it neither joins a session of an upstream hub nor keeps one joined.
    pub async fn peek<T>(
        self: &Arc<Self>,
        address: &Address,
        look: impl FnOnce(&Session) -> T,
    ) -> Result<Option<T>, Error> {
        if self.settings().is_upstream {
            return Ok(self.sessions.get(&address.key).map(|it| it.clone()).map(|handle| handle.read(look)));
        }
        self.read(address, look).await.map(Some)
    }

    async fn commit(&self, handle: &Arc<SessionHandle>, command: Command) -> Result<Answer, Error> {
        self.require_open()?;
        // A lease ends on time, not at the next tick.
        if self.has_due_commands(handle) {
            Box::pin(self.maintain(handle)).await;
        }
        let outcome = self.order.commit(handle, &command).await;
        self.shared.observer().inspect(|it| it.hurry(handle.address.key));
        outcome
    }

    fn require_open(&self) -> Result<(), Error> {
        if self.closed.load(Relaxed) { Err(shutting_down()) } else { Ok(()) }
    }
}

fn shutting_down() -> Error {
    Error::unavailable("the sidecar is shutting down; try again, with the same id")
}
