//! An application's WebSocket. FHIRcast has no snapshots, so it is brought up to date with events.

use std::time::Instant;

use super::{Ending, Link, Message, News, View, catch_up, recipient::Recipient};
use crate::{
    protocol::{Error, EventFilter, EventName, SyncError, frame},
    session::{Change, Command, ConnectionId, Session, Subscriber, SubscriberId},
};

pub struct Socket {
    id: ConnectionId,
    subscriber: SubscriberId,
    recipient: Recipient,
    /// Whether the session has taken it as its subscriber's connection.
    is_confirmed: bool,
}

impl Socket {
    pub fn new(id: ConnectionId, subscriber: SubscriberId, now: Instant) -> Self {
        Self { id, subscriber, recipient: Recipient::new(EventFilter::default(), now), is_confirmed: false }
    }

    pub(super) fn hear(&mut self, news: &News, view: &View) -> Vec<Message> {
        if let Some(denial) = self.denial(news, view) {
            return vec![denial];
        }
        let Some(subscriber) = view.session.subscriber(&self.subscriber) else { return Vec::new() };
        let is_ours = subscriber.connection == Some(self.id);
        match news {
            News::Subscription(id, _) if **id != self.subscriber => Vec::new(),
            News::Subscription(..) | News::Gap if !self.is_confirmed && is_ours => {
                self.is_confirmed = true;
                [confirmation(subscriber, view)].into_iter().chain(self.catch_up(subscriber, view)).collect()
            }
            News::Started if !self.is_confirmed => vec![Message::end(Ending::Replaced)],
            _ if !self.is_confirmed => Vec::new(),
            News::Subscription(..) | News::Gap if !is_ours && subscriber.connection.is_some() => {
                vec![Message::end(Ending::Replaced)]
            }
            News::Subscription(_, Change::Subscribed { .. }) => [confirmation(subscriber, view)]
                .into_iter()
                .chain(catch_up::on_new_events(&mut self.recipient, subscriber, view))
                .collect(),
            News::Event(published) => self.recipient.offer(published, Some(subscriber), view),
            News::Refused(event_id) => {
                self.recipient.screen.doubt_event(event_id);
                Vec::new()
            }
            News::Gap => {
                let warning = self.warning("events were missed; get the current context again", view);
                warning.into_iter().chain(self.catch_up(subscriber, view)).collect()
            }
            News::Link => match view.link {
                Link::Down(why) => self.warning(why, view).into_iter().collect(),
                Link::Live => Vec::new(),
            },
            News::Tick(unchanged_for) => match view.link {
                // Only a close can tell it that it may be behind.
                Link::Down(why) if *unchanged_for >= view.env.timing.link_patience && !self.takes_sync_errors() => {
                    vec![Message::end(Ending::Failed(Error::unavailable(&**why)))]
                }
                _ => self.recipient.heartbeat(view).into_iter().collect(),
            },
            News::Started | News::Subscription(..) | News::Discarded => Vec::new(),
        }
    }

    /// The last message, if the news is that its subscription is over.
    pub(super) fn denial(&self, news: &News, view: &View) -> Option<Message> {
        let reason = match news {
            News::Subscription(id, Change::Unsubscribed { reason, .. }) if **id == self.subscriber => reason,
            News::Gap if view.session.subscriber(&self.subscriber).is_none() => "the subscription has ended",
            _ => return None,
        };
        let denial = frame::denial(view.session.topic(), &self.recipient.events, reason);
        Some(Message::end(Ending::Denied(denial)))
    }

    /// A SyncError for this socket alone, whether or not it asked for those.
    pub(super) fn sync_error(&self, failure: &SyncError, view: &View) -> Message {
        self.recipient.notice(view.sync_error(failure), view)
    }

    /// Other replicas may have taken this one for dead, and its sockets for lost.
    pub(super) fn due_command(&self, session: &Session) -> Option<Command> {
        let is_taken_for_lost = self.is_confirmed && session.subscriber(&self.subscriber)?.connection.is_none();
        is_taken_for_lost.then(|| Command::Restore { subscriber: self.subscriber.clone(), connection: self.id })
    }

    fn catch_up(&mut self, subscriber: &Subscriber, view: &View) -> Vec<Message> {
        catch_up::from_the_start(&mut self.recipient, subscriber, view)
    }

    /// Tells of a fault of the hub's.
    fn warning(&self, diagnostics: &str, view: &View) -> Option<Message> {
        self.takes_sync_errors().then(|| self.recipient.notice(view.fault_of_the_hub(diagnostics), view))
    }

    fn takes_sync_errors(&self) -> bool {
        self.recipient.events.wants(&EventName::SyncError)
    }
}

fn confirmation(subscriber: &Subscriber, view: &View) -> Message {
    let lease = subscriber.terms.lease_end.and_then(|end| end.duration_since(view.env.now).ok());
    let seconds = lease.unwrap_or_default().as_secs_f64().round().max(1.0) as u64;
    Message::Confirmation(frame::confirmation(view.session.topic(), &subscriber.terms.events, seconds))
}
