//! What happened, as connections are told it.

use std::{cell::OnceCell, sync::Arc, time::Duration};

use super::{Environment, Link, Message};
use crate::session::{Applied, Change, Session, SubscriberId};

pub enum News<'a> {
    /// The request that made this connection has been answered.
    Started,
    Event(&'a Published),
    /// This subscriber's subscription began, changed, moved to another connection or ended.
    Subscription(&'a SubscriberId, &'a Change),
    /// Contexts went away without an event.
    Discarded,
    /// The session has moved on by events that cannot be had.
    Gap,
    /// The link went up or down.
    Link,
    /// Time has passed, and the link has been as it is for this long.
    Tick(Duration),
}

/// How things stand once the news has happened.
pub struct View<'a> {
    pub session: &'a Session,
    pub link: &'a Link,
    pub env: &'a Environment<'a>,
}

impl View<'_> {
    pub fn snapshot(&self) -> Message {
        Message::Snapshot(Box::new(self.session.snapshot()))
    }
}

/// An event, and the opens that it implies. Those are made once, if anyone needs them.
pub struct Published {
    pub applied: Arc<Applied>,
    implied: OnceCell<Vec<Arc<Applied>>>,
}

impl Published {
    pub fn new(applied: Applied) -> Self {
        Self { applied: Arc::new(applied), implied: OnceCell::new() }
    }

    pub fn implied(&self, session: &Session) -> &[Arc<Applied>] {
        let applied = |open| Arc::new(Applied { opened: None, implied: true, ..session.applied(open) });
        self.implied.get_or_init(|| session.implied_opens(&self.applied.event).into_iter().map(applied).collect())
    }
}
