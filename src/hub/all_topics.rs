//! The streams that follow every session. Each session has its own part of each of them.

use std::{sync::Arc, time::Instant};

use super::{
    Delivery, Hub, Inbox, Interest, SessionHandle,
    queue::Queue,
    subscribing::{unless_out_of_reach, warn_of_misspellings},
};
use crate::{
    delivery::{AllTopicsStream, Connection, Link},
    protocol::{Error, EventFilter},
    session::{Channel, ConnectionId},
};

pub struct AllTopics {
    streams: Vec<Stream>,
    /// How many are waiting for the sessions to be loaded.
    starting: usize,
    link: Link,
}

#[derive(Clone)]
struct Stream {
    id: ConnectionId,
    events: EventFilter,
    queue: Arc<Queue>,
}

impl Stream {
    fn add_to(&self, handle: &SessionHandle) -> Vec<Delivery> {
        let part = Connection::AllTopics(AllTopicsStream::new(self.events.clone(), Instant::now()));
        handle.add_started(self.id, part, self.queue.clone())
    }
}

impl AllTopics {
    pub fn new() -> Self {
        Self { streams: Vec::new(), starting: 0, link: Link::Live }
    }

    /// For a session that is new, and so has nothing to show yet.
    pub fn add_to(&self, handle: &SessionHandle) {
        self.streams.iter().for_each(|stream| drop(stream.add_to(handle)));
    }

    pub fn remove(&mut self, id: ConnectionId) {
        self.streams.retain(|stream| stream.id != id);
    }

    pub fn fail(&self, error: &Error) {
        self.streams.iter().for_each(|stream| stream.queue.fail(error.clone()));
    }
}

impl Hub {
    /// Starts a stream of every session, present and future.
    pub async fn follow_all(self: &Arc<Self>, events: EventFilter) -> Result<Inbox, Error> {
        warn_of_misspellings(&events);
        let inbox = Inbox::new(self, Channel::Grpc, None);
        let _starting = Starting::new(self);
        unless_out_of_reach(self.order.catch_up(Interest::FollowAll).await)?;
        let stream = Stream { id: inbox.connection, events, queue: inbox.queue.clone() };
        let link = {
            let mut all_topics = self.all_topics.lock();
            all_topics.streams.push(stream.clone());
            all_topics.link.clone()
        };
        let snapshots = self.sessions().into_iter().flat_map(|handle| stream.add_to(&handle));
        inbox.queue.prepend(snapshots.chain([Delivery::Status(link)]).collect());
        self.require_open()?;
        Ok(inbox)
    }

    /// Whether a stream follows every session, or is about to.
    pub fn is_watched(&self) -> bool {
        let all_topics = self.all_topics.lock();
        all_topics.starting > 0 || !all_topics.streams.is_empty()
    }

    /// Tells the streams that follow every session, if this takes their link up or down.
    pub fn set_link(&self, link: Link) {
        let waiting: Vec<_> = match &*self.all_topics.lock() {
            AllTopics { link: Link::Down(_), streams, .. } if link.is_live() => {
                streams.iter().map(|it| it.id).collect()
            }
            _ => Vec::new(),
        };
        for id in waiting {
            self.sessions().iter().for_each(|handle| handle.deliver(|live, env| live.start(id, env)));
        }
        let mut all_topics = self.all_topics.lock();
        if all_topics.link.is_live() != link.is_live() {
            all_topics.streams.iter().for_each(|stream| drop(stream.queue.push(Delivery::Status(link.clone()))));
        }
        all_topics.link = link;
    }
}

/// Keeps the hub watched while the sessions for a new stream are being loaded.
struct Starting<'a>(&'a Hub);

impl<'a> Starting<'a> {
    fn new(hub: &'a Hub) -> Self {
        hub.all_topics.lock().starting += 1;
        Self(hub)
    }
}

impl Drop for Starting<'_> {
    fn drop(&mut self) {
        self.0.all_topics.lock().starting -= 1;
    }
}
