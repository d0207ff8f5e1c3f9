//! One session's part of a gRPC stream that follows every session.
//!
//! Such a stream is a subscriber of none. Its status is that of the whole hub, which sends it.

use std::time::Instant;

use super::{Message, News, View, recipient::Recipient};
use crate::protocol::EventFilter;

pub struct AllTopicsStream(Recipient);

impl AllTopicsStream {
    pub fn new(events: EventFilter, now: Instant) -> Self {
        Self(Recipient::new(events, now))
    }

    /// It is started anew each time that the hub's link is back.
    pub(super) fn hear(&mut self, news: &News, view: &View) -> Vec<Message> {
        match news {
            // A session that gets no snapshot has nothing open.
            News::Started if view.session.anchors().len() == 0 => {
                self.0.screen.forget();
                Vec::new()
            }
            News::Started | News::Gap | News::Discarded => vec![self.0.snapshot(view)],
            News::Event(published) => self.0.offer(published, None, view),
            News::Tick(_) => self.0.heartbeat(view).into_iter().collect(),
            News::Link | News::Subscription(..) | News::Refused(_) => Vec::new(),
        }
    }
}
