//! Changes to and from their stored form.

use super::{format1, read_key, read_reference, read_references, write_references};
use crate::{
    protocol::{Error, Event, compose},
    session::{Accepted, Change, Channel, ConnectionId, SubscriberId, Terms},
};

impl From<&Change> for format1::Change {
    fn from(change: &Change) -> Self {
        match change {
            Change::Event(accepted) => Self::Event(accepted.into()),
            Change::Resent => Self::Resent,
            Change::Evicted(anchor) => Self::Evicted(anchor.as_str().into()),
            Change::Subscribed { subscriber, terms, channel } => {
                Self::Subscribed { member: subscriber.0.clone(), terms: terms.into(), channel: (*channel).into() }
            }
            Change::Connected { subscriber, connection } => {
                Self::Connected { member: subscriber.0.clone(), connection: (*connection).into() }
            }
            &Change::Confirmed { ref subscriber, position, acknowledges } => {
                Self::Confirmed { member: subscriber.0.clone(), position, acknowledges }
            }
            Change::Disconnected { subscriber } => Self::Disconnected { member: subscriber.0.clone() },
            Change::Unsubscribed { subscriber, reason } => {
                Self::Unsubscribed { member: subscriber.0.clone(), reason: reason.clone() }
            }
            Change::Expired => Self::Expired,
        }
    }
}

impl TryFrom<format1::Change> for Change {
    type Error = Error;

    fn try_from(stored: format1::Change) -> Result<Self, Error> {
        use format1::Change as Stored;
        Ok(match stored {
            Stored::Event(accepted) => Self::Event(accepted.try_into()?),
            Stored::Resent => Self::Resent,
            Stored::Evicted(anchor) => Self::Evicted(read_reference(&anchor)?),
            Stored::Subscribed { member: id, terms, channel } => {
                Self::Subscribed { subscriber: SubscriberId(id), terms: terms.into(), channel: channel.into() }
            }
            Stored::Connected { member: id, connection } => {
                Self::Connected { subscriber: SubscriberId(id), connection: connection.into() }
            }
            Stored::Confirmed { member: id, position, acknowledges } => {
                Self::Confirmed { subscriber: SubscriberId(id), position, acknowledges }
            }
            Stored::Disconnected { member: id } => Self::Disconnected { subscriber: SubscriberId(id) },
            Stored::Unsubscribed { member: id, reason } => Self::Unsubscribed { subscriber: SubscriberId(id), reason },
            Stored::Expired => Self::Expired,
        })
    }
}

impl From<&Accepted> for format1::Accepted {
    fn from(accepted: &Accepted) -> Self {
        let standard = compose::with_standard_key(&accepted.event);
        Self {
            event: standard.as_ref().unwrap_or(&accepted.event).to_json(),
            as_sent: standard.map(|_| accepted.event.to_json()),
            traceparent: accepted.event.traceparent.clone(),
            fingerprint: accepted.key.map(|it| it.exact.into()),
            by_value: accepted.key.and_then(|it| it.by_value).map(Into::into),
            dropped: write_references(&accepted.dropped),
            except: accepted.except.as_ref().map(|id| id.0.clone()),
        }
    }
}

impl TryFrom<format1::Accepted> for Accepted {
    type Error = Error;

    fn try_from(stored: format1::Accepted) -> Result<Self, Error> {
        let mut event = Event::read(&stored.as_sent.unwrap_or(stored.event))?;
        event.traceparent = stored.traceparent;
        Ok(Self {
            event,
            key: stored.fingerprint.map(|it| read_key(it, stored.by_value)),
            dropped: read_references(&stored.dropped)?,
            except: stored.except.map(SubscriberId),
        })
    }
}

impl From<&Terms> for format1::Terms {
    fn from(terms: &Terms) -> Self {
        Self {
            name: terms.name.clone(),
            events: terms.events.spellings(),
            lease_end: terms.lease_end,
            subject: terms.subject.clone(),
            scopes: terms.scopes.0.to_vec(),
        }
    }
}

impl From<format1::Terms> for Terms {
    fn from(format1::Terms { name, events, lease_end, subject, scopes }: format1::Terms) -> Self {
        Self { name, events: events.into(), lease_end, subject, scopes: crate::protocol::Scopes(scopes.into()) }
    }
}

impl From<Channel> for format1::Channel {
    fn from(channel: Channel) -> Self {
        match channel {
            Channel::Websocket => Self::Websocket,
            Channel::Grpc => Self::Grpc,
        }
    }
}

impl From<format1::Channel> for Channel {
    fn from(stored: format1::Channel) -> Self {
        match stored {
            format1::Channel::Websocket => Self::Websocket,
            format1::Channel::Grpc => Self::Grpc,
        }
    }
}

impl From<ConnectionId> for format1::Connection {
    fn from(ConnectionId { process, serial }: ConnectionId) -> Self {
        Self { process, serial }
    }
}

impl From<format1::Connection> for ConnectionId {
    fn from(format1::Connection { process, serial }: format1::Connection) -> Self {
        Self { process, serial }
    }
}
