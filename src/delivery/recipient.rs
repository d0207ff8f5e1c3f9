//! What every kind of connection has: the events that it asked for, and its heartbeat.

use std::{sync::Arc, time::Instant};

use super::{Message, View, news::Published, screen::Follower};
use crate::{
    protocol::{Event, EventFilter, EventName, frame},
    session::{Applied, SubscriberId},
};

pub struct Recipient {
    pub follower: Follower,
    last_heartbeat: Instant,
}

impl Recipient {
    pub fn new(events: EventFilter, now: Instant) -> Self {
        Self { follower: Follower::new(events), last_heartbeat: now }
    }

    pub fn wants(&self, name: &EventName) -> bool {
        self.follower.events.wants(name)
    }

    /// The event if it was asked for, or else the opens that it implies.
    pub fn offer(&mut self, published: &Published, to: Option<&SubscriberId>, view: &View) -> Vec<Message> {
        let Applied { event, except, .. } = &*published.applied;
        if except.is_some() && except.as_ref() == to {
            Vec::new()
        } else if self.follower.receives(event) {
            vec![self.message(published.applied.clone())]
        } else if event.name.switches_context() && self.follower.takes_implied_opens() {
            let mut opens = published.implied(view.session).to_vec();
            opens.retain(|open| self.follower.receives_implied(&open.event));
            opens.into_iter().map(|open| self.message(open)).collect()
        } else {
            Vec::new()
        }
    }

    pub fn heartbeat(&mut self, view: &View) -> Option<Message> {
        let (now, period) = (view.env.instant, view.env.timing.heartbeat_interval);
        if now < self.last_heartbeat + period || !view.link.is_live() || !self.wants(&EventName::Heartbeat) {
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
        self.message(Arc::new(view.session.applied(view.session.in_time(event))))
    }

    pub fn message(&self, applied: Arc<Applied>) -> Message {
        let spelling = self.follower.events.spelling(&applied.event.name).cloned();
        Message::Event(applied, spelling)
    }
}
