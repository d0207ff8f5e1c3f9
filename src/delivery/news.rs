//! What happened, as connections are told it.

use std::{cell::OnceCell, sync::Arc, time::Duration};

use super::{Environment, Link};
use crate::{
    fhir::ResourceType,
    protocol::{Event, SyncError},
    session::{Applied, Change, IMPLIED, Session, SubscriberId},
};

pub enum News<'a> {
    /// The request that made this connection has been answered.
    Started,
    Event(&'a Published),
    /// This subscriber's subscription began, changed, moved to another connection or ended.
    Subscription(&'a SubscriberId, &'a Change),
    /// The connection answered the event with this id with an error.
    Refused(&'a str),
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
    pub fn sync_error(&self, failure: &SyncError) -> Event {
        failure.hub_event((self.env.new_id)(), self.env.now, self.session.topic().clone(), self.env.profile)
    }

    /// A SyncError that no subscriber is to blame for.
    pub fn fault_of_the_hub(&self, diagnostics: &str) -> Event {
        self.sync_error(&SyncError::without_event(&(self.env.new_id)(), "hub", diagnostics.into()))
    }
}

/// An event, and the opens that it implies. Those are made once, if anyone needs them.
pub struct Published {
    pub applied: Arc<Applied>,
    implied: [OnceCell<Option<Arc<Applied>>>; IMPLIED.len()],
}

impl Published {
    pub fn new(applied: Applied) -> Self {
        Self { applied: Arc::new(applied), implied: Default::default() }
    }

    pub fn implied(&self, resource_type: ResourceType, session: &Session) -> Option<Arc<Applied>> {
        let (_, cell) = IMPLIED.iter().zip(&self.implied).find(|(it, _)| **it == resource_type)?;
        let make = || {
            let open = self.applied.open.as_ref()?.implied(resource_type)?;
            Some(Arc::new(Applied { implied: true, ..session.applied(open) }))
        };
        cell.get_or_init(make).clone()
    }
}
