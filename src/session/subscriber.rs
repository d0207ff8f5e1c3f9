//! A subscription, which outlives its connections.

use std::{collections::VecDeque, sync::Arc, time::SystemTime};

use super::{Rules, Whereabouts};
use crate::protocol::{EventFilter, Grant, Scopes};

/// Names a subscription. It is a hash of the endpoint's secret, so stored state holds no credential.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct SubscriberId(pub Arc<str>);

/// One socket or stream, among all that any process has had.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ConnectionId {
    pub process: u64,
    pub serial: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Channel {
    Websocket,
    Grpc,
}

/// What a subscriber was granted.
#[derive(Clone, Debug)]
pub struct Terms {
    pub name: Option<Arc<str>>,
    pub events: EventFilter,
    /// `None` for a gRPC stream, which lasts as long as it is open.
    pub lease_end: Option<SystemTime>,
    /// The subject and the scopes of its token, which hold for what it publishes over its socket.
    pub subject: Arc<str>,
    pub scopes: Scopes,
}

impl Terms {
    /// Of a subscriber that has no name, lease or token.
    pub fn anonymous(events: EventFilter) -> Self {
        let Grant { subject, scopes, .. } = Grant::anonymous();
        Self { name: None, events, lease_end: None, subject, scopes }
    }

    /// How a SyncError names this subscriber.
    pub fn display_name(&self) -> &str {
        self.name.as_deref().unwrap_or(Subscriber::UNNAMED)
    }
}

#[derive(Clone, Debug)]
pub struct Subscriber {
    pub id: SubscriberId,
    pub terms: Terms,
    pub channel: Channel,
    pub connection: Option<ConnectionId>,
    /// Whether it has ever acknowledged an event.
    pub acknowledges: bool,
    /// When it subscribed, until its first connection.
    pub(super) waiting_since: Option<SystemTime>,
    /// Positions of the closes and logouts that it is not known to have received.
    pub(super) unconfirmed: VecDeque<u64>,
    pub(super) whereabouts: Whereabouts,
}

impl Subscriber {
    pub const UNNAMED: &str = "unnamed subscriber";
    pub(super) const MAX_UNCONFIRMED: usize = 16;

    /// Whether the session is waiting to learn that the event at `position` has reached it.
    pub fn owes_receipt_for(&self, position: u64) -> bool {
        self.whereabouts.moved_at == Some(position) || self.unconfirmed.back() == Some(&position)
    }

    /// Whether a receipt for everything up to `position` would tell the session anything.
    pub(super) fn owes_receipt_up_to(&self, position: u64) -> bool {
        self.unconfirmed.front().into_iter().chain(&self.whereabouts.moved_at).any(|owed| *owed <= position)
    }

    /// A socket may be dead without anyone knowing yet, so one that is connected may miss events too.
    pub(super) fn may_miss_events(&self) -> bool {
        self.channel == Channel::Websocket && self.waiting_since.is_none()
    }

    /// Why the subscription is over, if it is.
    pub(super) fn expiry(&self, now: SystemTime, rules: &Rules) -> Option<&'static str> {
        if self.terms.lease_end.is_some_and(|end| end <= now) {
            Some("the lease has ended")
        } else if self
            .waiting_since
            .is_some_and(|since| now.duration_since(since).is_ok_and(|it| it >= rules.connect_timeout))
        {
            Some("no socket was connected")
        } else {
            None
        }
    }

    pub(super) fn size(&self) -> usize {
        size_of::<Self>() + self.terms.events.size()
    }
}
