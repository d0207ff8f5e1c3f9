//! What a session is asked, what it answers, and how it changes.

use std::{sync::Arc, time::SystemTime};

use super::{Channel, ConnectionId, Rules, SubscriberId, Terms};
use crate::{
    fhir::Reference,
    protocol::{Error, Event, Request, RetryKey, Scopes, SyncError},
};

#[derive(Clone, Debug)]
pub enum Command {
    Publish(Request),
    /// Starts a subscription. A gRPC stream comes with its connection.
    Subscribe {
        subscriber: SubscriberId,
        terms: Terms,
        channel: Channel,
        connection: Option<ConnectionId>,
    },
    Renew {
        subscriber: SubscriberId,
        terms: Terms,
    },
    Unsubscribe {
        subscriber: SubscriberId,
        scopes: Scopes,
    },
    Connect {
        subscriber: SubscriberId,
        connection: ConnectionId,
    },
    /// Puts back a connection that was taken for lost, unless another has taken its place.
    Restore {
        subscriber: SubscriberId,
        connection: ConnectionId,
    },
    /// The subscriber has received everything up to `position`.
    Confirm {
        subscriber: SubscriberId,
        position: u64,
        acknowledges: bool,
    },
    /// The subscriber answered an event with an error status.
    Refuse {
        subscriber: SubscriberId,
        failure: SyncError,
    },
    Disconnect {
        connection: ConnectionId,
        departure: Departure,
    },
    /// Ends whatever has run out of time.
    Expire,
    /// Confirmations, which do not bear on one another.
    All(Vec<Command>),
}

/// Why a connection ended.
#[derive(Clone, Debug)]
pub enum Departure {
    Normal,
    /// The text completes "The subscriber …".
    Abnormal(&'static str),
    Unresponsive(SyncError),
}

/// What a decision needs from the world outside the session.
pub struct Environment<'a> {
    pub rules: &'a Rules,
    pub now: SystemTime,
    /// Never gives the same id twice, across restarts too.
    pub new_id: &'a dyn Fn() -> Arc<str>,
    /// Checks the limits that all sessions share, given the bytes that this one would take.
    pub admit: &'a dyn Fn(usize) -> Result<(), Error>,
}

/// The changes stand or fall together.
#[derive(Debug, Default)]
pub struct Decision {
    pub changes: Vec<Change>,
    pub answer: Answer,
}

impl FromIterator<Change> for Decision {
    fn from_iter<I: IntoIterator<Item = Change>>(changes: I) -> Self {
        Self { changes: changes.into_iter().collect(), answer: Answer::default() }
    }
}

/// What the sender of an accepted event is told.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Answer {
    pub version: Option<Arc<str>>,
    pub prior_version: Option<Arc<str>>,
    /// What was left out of a selection as unknown.
    pub dropped: Vec<Reference>,
    /// The request was a retry, and this is its first answer.
    pub repeated: bool,
}

/// A step in a session's life. Applying it needs no settings, so every replica gets the same state.
#[derive(Clone, Debug)]
pub enum Change {
    Event(Accepted),
    /// The latest open or close goes out again.
    Resent,
    /// A context made room for a new one.
    Evicted(Reference),
    Subscribed {
        subscriber: SubscriberId,
        terms: Terms,
        channel: Channel,
    },
    Connected {
        subscriber: SubscriberId,
        connection: ConnectionId,
    },
    Confirmed {
        subscriber: SubscriberId,
        position: u64,
        acknowledges: bool,
    },
    Disconnected {
        subscriber: SubscriberId,
    },
    Unsubscribed {
        subscriber: SubscriberId,
        reason: String,
    },
    /// The whole session ran out of time.
    Expired,
}

/// An event as it is broadcast.
#[derive(Clone, Debug)]
pub struct Accepted {
    pub event: Event,
    /// Of the request, so that a retry gets this answer again.
    pub key: Option<RetryKey>,
    pub dropped: Vec<Reference>,
    /// A SyncError about a subscriber goes to the others.
    pub except: Option<SubscriberId>,
}

impl Accepted {
    pub fn new(event: Event) -> Self {
        Self { event, key: None, dropped: Vec::new(), except: None }
    }

    pub fn answer(&self) -> Answer {
        Answer {
            version: self.event.version.clone(),
            prior_version: self.event.prior_version.clone(),
            dropped: self.dropped.clone(),
            repeated: false,
        }
    }
}
