//! What calls hold of one subscription on the hub: its state, and ways to ask its task for things.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc, oneshot, watch};
use tokio_util::sync::CancellationToken;

use super::echo::Echoes;
use crate::{
    delivery::Link,
    hub::SessionHandle,
    protocol::{Error, EventFilter, EventName, Reason, Verb},
};

/// How long a call waits for a link that is down to come back.
const GRACE: Duration = Duration::from_secs(1);
const MAX_WANTED: usize = 128;

#[derive(Clone, Debug)]
pub enum State {
    Joining,
    /// The number counts connections. While it stays the same, no event has been missed.
    Live(u64),
    Down(Error),
    Ended(Error),
}

/// A call's request to the task. It is answered once the session has everything that the hub had sent.
pub struct CatchUp {
    pub refetch: bool,
    pub done: oneshot::Sender<Result<(), Error>>,
}

pub struct Subscription {
    pub handle: Arc<SessionHandle>,
    pub echoes: Echoes,
    /// Held by the one call that is being decided and posted.
    pub writing: tokio::sync::Mutex<()>,
    state: watch::Sender<State>,
    /// Cuts a back-off short.
    pub hurry: Notify,
    pub left: CancellationToken,
    catch_ups: mpsc::Sender<CatchUp>,
    /// Events that streams and calls have named.
    wanted: Mutex<Vec<EventName>>,
    /// The events that the hub confirmed, or else those that it was asked for.
    granted: Mutex<EventFilter>,
}

impl Subscription {
    pub fn new(handle: Arc<SessionHandle>) -> (Arc<Self>, mpsc::Receiver<CatchUp>) {
        let (catch_ups, receiver) = mpsc::channel(64);
        let subscription = Self {
            echoes: Echoes::new(handle.shared.settings.rules.retry_window),
            handle,
            writing: Default::default(),
            state: watch::Sender::new(State::Joining),
            hurry: Notify::new(),
            left: CancellationToken::new(),
            catch_ups,
            wanted: Mutex::default(),
            granted: Mutex::default(),
        };
        (Arc::new(subscription), receiver)
    }

    /// An anchor type is wanted whole: a mirror that heard opens and no closes would be wrong.
    pub fn want<'a>(&self, events: impl Iterator<Item = &'a EventName>) -> Result<(), Error> {
        let mut wanted = self.wanted.lock();
        for name in events.filter(|name| **name != EventName::Heartbeat) {
            let companions = match *name {
                EventName::Anchored(anchor, _) => {
                    [Verb::Open, Verb::Close].map(|verb| EventName::Anchored(anchor, verb)).to_vec()
                }
                _ => Vec::new(),
            };
            for name in companions.into_iter().chain([name.clone()]) {
                if wanted.contains(&name) {
                    continue;
                } else if wanted.len() == MAX_WANTED {
                    return Err(Reason::LimitReached
                        .because(format!("a joined session may use at most {MAX_WANTED} kinds of event")));
                }
                wanted.push(name);
            }
        }
        Ok(())
    }

    pub fn wanted(&self) -> Vec<EventName> {
        self.wanted.lock().clone()
    }

    /// Gives up on the wanted events that are not in `kept`.
    pub fn want_only(&self, kept: &EventFilter) {
        self.wanted.lock().retain(|name| kept.wants(name));
    }

    pub fn hears(&self, name: &EventName) -> bool {
        self.granted.lock().wants(name)
    }

    pub fn grant(&self, events: EventFilter) {
        *self.granted.lock() = events;
    }

    /// The number of the connection, if it is live.
    pub fn connection(&self) -> Option<u64> {
        match *self.state.borrow() {
            State::Live(connection) => Some(connection),
            _ => None,
        }
    }

    pub fn has_ended(&self) -> bool {
        matches!(*self.state.borrow(), State::Ended(_))
    }

    /// Waits for the first attempt to join, and only briefly for a later one.
    pub async fn until_live(&self) -> Result<u64, Error> {
        let mut states = self.state.subscribe();
        if matches!(*states.borrow_and_update(), State::Down(_)) {
            self.hurry.notify_one();
            let _ = tokio::time::timeout(GRACE, states.changed()).await;
        }
        let _ = states.wait_for(|state| !matches!(state, State::Joining)).await;
        self.connection().ok_or_else(|| self.failure())
    }

    pub async fn until_lost(&self, connection: u64) {
        let _ =
            self.state.subscribe().wait_for(|state| !matches!(state, State::Live(same) if *same == connection)).await;
    }

    pub async fn catch_up(&self) -> Result<(), Error> {
        self.ask_to_catch_up(false).await
    }

    /// Catches up by get-context too.
    pub async fn refetch(&self) -> Result<(), Error> {
        self.ask_to_catch_up(true).await
    }

    /// Tells calls and streams, unless it has ended.
    pub fn set(&self, new: State) {
        self.state.send_if_modified(|state| {
            if matches!(state, State::Ended(_)) {
                return false;
            }
            match &new {
                State::Joining => {}
                State::Live(_) => self.handle.set_link(Link::Live),
                State::Down(error) => self.handle.set_link(Link::Down(error.message.as_str().into())),
                State::Ended(error) => {
                    self.handle.end_connections(error);
                    self.handle.set_link(Link::Down(error.message.as_str().into()));
                    self.handle.replace(|session| {
                        session.forget_contexts(SystemTime::now());
                        false
                    });
                }
            }
            *state = new;
            true
        });
    }

    /// Ends it. Its task unsubscribes.
    pub fn leave(&self) {
        self.left.cancel();
        self.set(State::Ended(Error::unavailable("the sidecar has left the session")));
    }

    async fn ask_to_catch_up(&self, refetch: bool) -> Result<(), Error> {
        let (done, answer) = oneshot::channel();
        let _ = self.catch_ups.send(CatchUp { refetch, done }).await;
        answer.await.unwrap_or_else(|_| Err(self.failure()))
    }

    fn failure(&self) -> Error {
        match &*self.state.borrow() {
            State::Down(error) | State::Ended(error) => error.clone(),
            State::Joining | State::Live(_) => Error::unavailable("the link to the hub was lost; try again"),
        }
    }
}
