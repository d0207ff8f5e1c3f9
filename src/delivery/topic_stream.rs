//! A service's gRPC stream of one session: a snapshot, the status LIVE, and then events.

use std::time::Instant;

use super::{Message, News, View, recipient::Recipient};
use crate::session::{Channel, Command, ConnectionId, Session, SubscriberId, Terms};

pub struct TopicStream {
    id: ConnectionId,
    subscriber: SubscriberId,
    /// Kept, to join the session once it is within reach.
    terms: Box<Terms>,
    recipient: Recipient,
    is_started: bool,
    has_snapshot: bool,
}

impl TopicStream {
    pub fn new(id: ConnectionId, subscriber: SubscriberId, terms: Terms, now: Instant) -> Self {
        let recipient = Recipient::new(terms.events.clone(), now);
        Self { id, subscriber, terms: Box::new(terms), recipient, is_started: false, has_snapshot: false }
    }

    /// What makes it a subscriber of its session.
    pub fn join_command(&self) -> Command {
        let (subscriber, terms) = (self.subscriber.clone(), (*self.terms).clone());
        Command::Subscribe { subscriber, terms, channel: Channel::Grpc, connection: Some(self.id) }
    }

    pub(super) fn hear(&mut self, news: &News, view: &View) -> Vec<Message> {
        self.is_started |= matches!(news, News::Started);
        match news {
            News::Started | News::Link if self.is_started => {
                self.has_snapshot |= view.link.is_live();
                let snapshot = view.link.is_live().then(|| self.recipient.snapshot(view));
                snapshot.into_iter().chain([Message::Status(view.link.clone())]).collect()
            }
            _ if !self.has_snapshot => Vec::new(),
            News::Event(published) => self.recipient.offer(published, view.session.subscriber(&self.subscriber), view),
            // While the link is down, a snapshot is to come anyway.
            News::Gap if !view.link.is_live() => Vec::new(),
            News::Gap | News::Discarded => vec![self.recipient.snapshot(view)],
            News::Tick(_) => self.recipient.heartbeat(view).into_iter().collect(),
            News::Started | News::Link | News::Subscription(..) | News::Refused(_) => Vec::new(),
        }
    }

    /// It may have started while the session was out of reach, or have been taken for lost.
    pub(super) fn due_command(&self, session: &Session) -> Option<Command> {
        (self.has_snapshot && session.subscriber(&self.subscriber).is_none()).then(|| self.join_command())
    }
}
