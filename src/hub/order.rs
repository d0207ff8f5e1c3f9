//! The seam between a hub and whoever puts its sessions' events in order.

use std::{future::ready, sync::Arc};

use futures_util::future::BoxFuture;

use super::{Room, SessionKey};
use crate::{
    protocol::{Error, EventFilter},
    session::{Answer, Command, Session},
};

pub type Outcome<'a, T> = BoxFuture<'a, Result<T, Error>>;

/// Whether a room hears of its session's events.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Link {
    Live,
    /// With the reason, for a person to read.
    Down(Arc<str>),
}

/// Every method's default is right for sessions that live in this process alone.
pub trait Order: Send + Sync {
    /// Decides `command` and applies what follows to `room`, in the session's one order.
    fn commit<'a>(&'a self, room: &'a Arc<Room>, command: &'a Command) -> Outcome<'a, Answer> {
        Box::pin(ready(room.commit_locally(command)))
    }

    /// Applies to `room` everything that has been acknowledged to anyone.
    fn catch_up<'a>(&'a self, _room: &'a Arc<Room>) -> Outcome<'a, ()> {
        Box::pin(ready(Ok(())))
    }

    /// Sees to it that `room` hears of `events` for as long as it is in use.
    fn follow<'a>(&'a self, room: &'a Arc<Room>, _events: &'a EventFilter) -> Outcome<'a, ()> {
        self.catch_up(room)
    }

    /// Sees to it that there is a room for every session while the hub has an all-topics stream.
    fn follow_all(&self) -> Outcome<'_, ()> {
        Box::pin(ready(Ok(())))
    }

    /// The link that a new room starts with.
    fn first_link(&self) -> Link {
        Link::Live
    }

    /// The topic of a session that has no room here.
    fn topic_of(&self, _key: SessionKey) -> Outcome<'_, Option<Arc<str>>> {
        Box::pin(ready(Ok(None)))
    }

    /// The topics of all sessions, if some may have no room here.
    fn topics(&self) -> Outcome<'_, Option<Vec<Arc<str>>>> {
        Box::pin(ready(Ok(None)))
    }

    /// Whether a room that nobody uses may go. On `true` it is gone.
    fn release(&self, room: &Room) -> bool {
        room.read(Session::is_blank)
    }

    /// Lets go of whatever is held elsewhere, at shutdown.
    fn close(&self) -> BoxFuture<'_, ()> {
        Box::pin(ready(()))
    }
}

/// This process orders events itself.
pub struct Memory;

impl Order for Memory {}
