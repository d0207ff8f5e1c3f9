//! The seam between a hub and whoever puts its sessions' events in order.

use std::{future::ready, sync::Arc};

use futures_util::future::BoxFuture;

use super::{SessionHandle, SessionKey};
use crate::{
    protocol::{Error, EventFilter},
    session::{Answer, Command, Session},
};

pub type Outcome<'a, T> = BoxFuture<'a, Result<T, Error>>;

/// Whether a session hears of its session's events.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Link {
    Live,
    /// With the reason, for a person to read.
    Down(Arc<str>),
}

/// Every method's default is right for sessions that live in this process alone.
pub trait Order: Send + Sync {
    /// Decides `command` and applies what follows to `session`, in the session's one order.
    fn commit<'a>(&'a self, handle: &'a Arc<SessionHandle>, command: &'a Command) -> Outcome<'a, Answer> {
        Box::pin(ready(handle.commit_locally(command)))
    }

    /// Applies to `session` everything that has been acknowledged to anyone.
    fn catch_up<'a>(&'a self, _handle: &'a Arc<SessionHandle>) -> Outcome<'a, ()> {
        Box::pin(ready(Ok(())))
    }

    /// Sees to it that `session` hears of `events` for as long as it is in use.
    fn follow<'a>(&'a self, handle: &'a Arc<SessionHandle>, _events: &'a EventFilter) -> Outcome<'a, ()> {
        self.catch_up(handle)
    }

    /// Sees to it that there is a session for every session while the hub has an all-topics stream.
    fn follow_all(&self) -> Outcome<'_, ()> {
        Box::pin(ready(Ok(())))
    }

    /// The link that a new session starts with.
    fn first_link(&self) -> Link {
        Link::Live
    }

    /// The topic of a session that has no session here.
    fn topic_of(&self, _key: SessionKey) -> Outcome<'_, Option<Arc<str>>> {
        Box::pin(ready(Ok(None)))
    }

    /// The topics of all sessions, if some may have no session here.
    fn topics(&self) -> Outcome<'_, Option<Vec<Arc<str>>>> {
        Box::pin(ready(Ok(None)))
    }

    /// Whether a session that nobody uses may go. On `true` it is gone.
    fn release(&self, handle: &SessionHandle) -> bool {
        handle.read(Session::is_blank)
    }

    /// Lets go of whatever is held elsewhere, at shutdown.
    fn close(&self) -> BoxFuture<'_, ()> {
        Box::pin(ready(()))
    }
}

/// This process orders events itself.
pub struct Memory;

impl Order for Memory {}
