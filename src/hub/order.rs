//! The seam between a hub and whoever puts its sessions' events in order.
//!
//! The hub asks an [`Order`] to commit a command, or to catch up. The order answers through the
//! session's [`SessionHandle`]: it has the command decided, and applies the changes once they have
//! their place. It also applies the changes that come from elsewhere, replaces the session if some
//! were missed, and says when its link is down.

use std::{future::ready, sync::Arc, time::Duration};

use futures_util::future::BoxFuture;

use super::{SessionHandle, SessionKey};
use crate::{
    history::Entry,
    protocol::{Error, EventFilter},
    session::{Answer, Command, Session},
};

pub type Outcome<'a, T> = BoxFuture<'a, Result<T, Error>>;

pub trait Order: Send + Sync {
    /// Decides `command` and applies what follows, in the session's one order.
    fn commit<'a>(&'a self, handle: &'a Arc<SessionHandle>, command: &'a Command) -> Outcome<'a, Answer>;

    /// Applies everything of this interest that has been acknowledged to anyone.
    fn catch_up<'a>(&'a self, interest: Interest<'a>) -> Outcome<'a, ()>;

    /// The topic of a session that is stored outside this process.
    fn stored_topic(&self, _: SessionKey) -> Outcome<'_, Option<Arc<str>>> {
        Box::pin(ready(Ok(None)))
    }

    /// The first of those topics that sort after one. `None` if this process has every session itself.
    fn stored_topics<'a>(&'a self, _after: &'a str, _count: usize) -> Option<Outcome<'a, Vec<Arc<str>>>> {
        None
    }

    /// What other processes remember of a session.
    fn history_elsewhere(&self, _: SessionKey) -> Outcome<'_, Vec<Entry>> {
        Box::pin(ready(Ok(Vec::new())))
    }

    /// Whether a session that has been unused for so long may go. On `true` it is gone.
    fn release(&self, handle: &SessionHandle, unused_for: Duration) -> bool;

    /// Lets go of whatever is held elsewhere, at shutdown.
    fn close(&self) -> BoxFuture<'_, ()>;
}

pub enum Interest<'a> {
    /// One session, as it is now.
    Read(&'a Arc<SessionHandle>),
    /// These events of one session, for as long as it is in use.
    Follow(&'a Arc<SessionHandle>, &'a EventFilter),
    /// Every session, for as long as the hub has an all-topics stream.
    FollowAll,
}

/// This process orders events itself.
pub struct Memory;

impl Order for Memory {
    fn commit<'a>(&'a self, handle: &'a Arc<SessionHandle>, command: &'a Command) -> Outcome<'a, Answer> {
        Box::pin(ready(handle.decide_and_apply(command)))
    }

    fn catch_up<'a>(&'a self, _: Interest<'a>) -> Outcome<'a, ()> {
        Box::pin(ready(Ok(())))
    }

    fn release(&self, handle: &SessionHandle, _: Duration) -> bool {
        handle.read(Session::is_blank)
    }

    fn close(&self) -> BoxFuture<'_, ()> {
        Box::pin(ready(()))
    }
}
