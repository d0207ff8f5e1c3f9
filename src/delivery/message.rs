//! What a connection is sent.

use std::sync::Arc;

use crate::{
    fhir::RawJson,
    protocol::Error,
    session::{Applied, Snapshot},
};

/// `E` is how an event is held. Connections that get the same event get the same [`Arc`].
#[derive(Debug)]
pub enum Message<E = Arc<Applied>> {
    Event {
        event: E,
        /// The subscriber's own spelling of the event's name, if it gave one.
        spelling: Option<Arc<str>>,
        /// The session is to be told once a socket has had this, which stands for all before it.
        wants_receipt: bool,
    },
    /// For a socket only.
    Confirmation(RawJson),
    /// For a stream only.
    Snapshot(Box<Snapshot>),
    /// For a stream only.
    Status(Link),
    /// The last message.
    End(Box<Ending>),
}

impl<E> Message<E> {
    pub fn end(ending: Ending) -> Self {
        Self::End(Box::new(ending))
    }

    pub fn map_event<T>(self, map: impl FnOnce(E) -> T) -> Message<T> {
        match self {
            Self::Event { event, spelling, wants_receipt } => {
                Message::Event { event: map(event), spelling, wants_receipt }
            }
            Self::Confirmation(frame) => Message::Confirmation(frame),
            Self::Snapshot(snapshot) => Message::Snapshot(snapshot),
            Self::Status(link) => Message::Status(link),
            Self::End(ending) => Message::End(ending),
        }
    }
}

/// Why the hub ends a connection.
#[derive(Clone, Debug)]
pub enum Ending {
    /// The subscription is over. This frame says so.
    Denied(RawJson),
    /// A newer socket took the subscription over.
    Replaced,
    Failed(Error),
}

/// Whether this process hears of a session's events.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Link {
    Live,
    /// With the reason, for a person to read.
    Down(Arc<str>),
}

impl Link {
    pub fn is_live(&self) -> bool {
        *self == Self::Live
    }
}
