//! What every kind of connection has: the events that it asked for, what it shows, and its heartbeat.

use std::{sync::Arc, time::Instant};

use super::{Message, View, news::Published, screen::Screen};
use crate::{
    protocol::{Event, EventFilter, EventName, Verb, frame},
    session::{Applied, Subscriber},
};

pub struct Recipient {
    pub events: EventFilter,
    pub screen: Screen,
    last_heartbeat: Instant,
}

impl Recipient {
    pub fn new(events: EventFilter, now: Instant) -> Self {
        Self { events, screen: Screen::default(), last_heartbeat: now }
    }

    /// The event if it was asked for, or else the opens that it implies.
    pub fn offer(&mut self, published: &Published, to: Option<&Subscriber>, view: &View) -> Vec<Message> {
        let Applied { event, open, except, position, .. } = &*published.applied;
        self.screen.witness(&published.applied);
        let wants_receipt = to.is_some_and(|it| it.owes_receipt_for(*position));
        if to.is_some_and(|it| except.as_ref() == Some(&it.id)) {
            return Vec::new();
        } else if self.events.wants(&event.name) {
            if let Some((open, anchor_type)) = open.as_ref().and_then(|it| Some((it, it.anchor_type()?))) {
                self.screen.show(open, anchor_type, &event.id);
            }
            return vec![self.message(published.applied.clone(), wants_receipt)];
        }
        let Some(open) = open else { return Vec::new() };
        let mut messages = Vec::new();
        for resource_type in open.implied_types() {
            if self.events.wants(&EventName::Anchored(resource_type, Verb::Open))
                && !self.screen.shows_a(resource_type)
                && let Some(implied) = published.implied(resource_type, view.session)
            {
                self.screen.show(open, resource_type, &implied.event.id);
                messages.push(self.message(implied, wants_receipt));
            }
        }
        messages
    }

    /// What a stream shows after a snapshot is up to the stream.
    pub fn snapshot(&mut self, view: &View) -> Message {
        self.screen.forget();
        Message::Snapshot(Box::new(view.session.snapshot()))
    }

    pub fn heartbeat(&mut self, view: &View) -> Option<Message> {
        let (now, period) = (view.env.instant, view.env.timing.heartbeat_interval);
        if now < self.last_heartbeat + period || !view.link.is_live() || !self.events.wants(&EventName::Heartbeat) {
            return None;
        }
        // Counted from when it was due, so that ticks do not stretch the period.
        self.last_heartbeat = (self.last_heartbeat + period).max(now.checked_sub(period).unwrap_or(now));
        Some(
            self.notice(
                frame::heartbeat((view.env.new_id)(), view.env.now, view.session.topic().clone(), period),
                view,
            ),
        )
    }

    /// An event of the hub's own, for this connection alone.
    pub fn notice(&self, event: Event, view: &View) -> Message {
        let applied = Applied { is_private: true, ..view.session.applied(view.session.in_time(event)) };
        self.message(Arc::new(applied), false)
    }

    pub fn message(&self, applied: Arc<Applied>, wants_receipt: bool) -> Message {
        let spelling = self.events.spelling(&applied.event.name).cloned();
        Message::Event { event: applied, spelling, wants_receipt }
    }
}
