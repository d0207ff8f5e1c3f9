//! The entries that a session's changes make.

use std::time::SystemTime;

use super::{Entry, Receipt, State};
use crate::{
    delivery::{Message, Outgoing},
    protocol::{Event, EventName, SyncError, Verb},
    session::{Change, IMPLIED, Session, Subscriber, SubscriberId, Terms},
};

impl Entry {
    /// `session` is as it was before the change.
    pub fn of_change(change: &Change, session: &Session, at: SystemTime) -> Option<Self> {
        let about = |name: &str, id: &SubscriberId| Some(Self::about(name, id, &session.subscriber(id)?.terms, at));
        match change {
            Change::Event(_) | Change::Resent => {
                let (event, position) = (session.event_of(change)?, session.position());
                let position = position + u64::from(matches!(change, Change::Event(_)));
                let except = if let Change::Event(accepted) = change { accepted.except.as_ref() } else { None };
                let others = session.subscribers().filter(|it| Some(&it.id) != except);
                let entry = Self::of_event(event, at);
                Some(Self {
                    open_at: event.name.is_open().then_some(position),
                    sender: except.map(|_| "hub".into()),
                    receipts: others.map(|it| Receipt::of(it, state_for(it, event), 0)).collect(),
                    ..entry
                })
            }
            Change::Subscribed { subscriber, terms, .. } => Some(Self::about("subscribe", subscriber, terms, at)),
            Change::Connected { subscriber, .. } => about("connect", subscriber),
            Change::Disconnected { subscriber } => about("disconnect", subscriber),
            Change::Unsubscribed { subscriber, reason } => {
                let entry = about("unsubscribe", subscriber)?;
                Some(Self { detail: format!("{}: {reason}", entry.detail), ..entry })
            }
            Change::Evicted(_) | Change::Confirmed { .. } | Change::Expired => None,
        }
    }

    pub fn of_event(event: &Event, at: SystemTime) -> Self {
        let anchor = event.action().anchor().map(|it| it.as_str().into()).unwrap_or_default();
        let entry = Self { event_id: Some(event.id.clone()), anchor, ..Self::new(at, event.name.text()) };
        if event.name == EventName::SyncError { entry.with_detail(&SyncError::read(event).diagnostics) } else { entry }
    }

    /// Notes who was sent an open that this one implies. `session` is as it is after the change.
    pub fn note_implied_opens(&mut self, outgoing: &Outgoing, session: &Session) {
        let implied = outgoing.iter().filter(|(_, it)| matches!(it, Message::Event { event, .. } if event.implied));
        for (connection, _) in implied.filter(|_| self.open_at.is_some()).collect::<Vec<_>>() {
            let receiver = session.subscribers().find(|it| it.connection == Some(*connection));
            receiver.into_iter().for_each(|it| self.note(Receipt::of(it, State::Sent, 0)));
        }
    }

    fn about(name: &str, id: &SubscriberId, terms: &Terms, at: SystemTime) -> Self {
        let (sender, subscriber) = (Some(terms.subject.clone()), Some(terms.display_name().into()));
        Self {
            sender,
            subscriber,
            subscription: Some(id.0.clone()),
            ..Self::new(at, name.into()).with_detail(terms.display_name())
        }
    }
}

fn state_for(subscriber: &Subscriber, event: &Event) -> State {
    let (events, is_connected) = (&subscriber.terms.events, subscriber.connection.is_some());
    let wants_an_implied_open = || {
        let mut others = IMPLIED.into_iter().filter(|it| event.name.is_open() && event.entry_for(*it).is_some());
        others.any(|it| events.wants(&EventName::Anchored(it, Verb::Open)))
    };
    match (events.wants(&event.name), is_connected) {
        (true, true) => State::Sent,
        (true, false) => State::NotConnected,
        (false, false) if wants_an_implied_open() => State::NotConnected,
        (false, _) => State::NotSubscribed,
    }
}
