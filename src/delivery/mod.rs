//! What each connection is sent, with no sockets, tasks, locks, clock or randomness.
//!
//! A [`LiveSession`] is a session with the connections that follow it in this process. It turns
//! whatever happens into [`News`], tells each connection, and returns the [`Message`]s that they are
//! to be sent.
//!
//! A connection is a [`Socket`], a [`TopicStream`] or an [`AllTopicsStream`]. They differ in how they
//! begin, and in how they recover from a gap. Which events they get is the same for all three, and
//! is decided by their [`recipient`] from what their [`screen`] is known to show.

mod all_topics;
mod catch_up;
mod live;
mod message;
mod news;
mod recipient;
mod screen;
#[cfg(test)]
mod simulation;
mod socket;
mod topic_stream;

use std::{
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

pub use all_topics::AllTopicsStream;
pub use live::{Connection, LiveSession, Outgoing};
pub use message::{Ending, Link, Message};
use news::{News, View};
pub use socket::Socket;
pub use topic_stream::TopicStream;

use crate::protocol::Profile;

/// What delivery needs from the world outside the session.
pub struct Environment<'a> {
    pub profile: Profile,
    pub timing: Timing,
    /// For timestamps and leases.
    pub now: SystemTime,
    /// For intervals, which a change to the clock must not stretch.
    pub instant: Instant,
    pub new_id: &'a dyn Fn() -> Arc<str>,
}

#[derive(Clone, Copy, Debug)]
pub struct Timing {
    pub heartbeat_interval: Duration,
    /// How long the link may be down before sockets that take no SyncError are closed.
    pub link_patience: Duration,
}
