//! The streams that follow every session. Each session has its own part of each of them.

use std::{
    sync::{Arc, atomic::Ordering::SeqCst},
    time::{Instant, SystemTime},
};

use super::{
    Address, Delivery, Hub, Inbox, Interest, SessionGuard, SessionHandle,
    queue::Queue,
    subscribing::{unless_out_of_reach, warn_of_misspellings},
};
use crate::{
    delivery::{AllTopicsStream, Connection, Link},
    protocol::{Error, EventFilter},
    session::{Channel, ConnectionId, Departure},
};

pub struct AllTopics {
    streams: Vec<Stream>,
    /// How many [`Watch`]es and [`Cover`]s there are.
    watches: usize,
    covers: usize,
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
        if !handle.is_covered() {
            return Vec::new();
        }
        handle.add_started(self.id, self.part(), self.queue.clone())
    }

    fn part(&self) -> Connection {
        Connection::AllTopics(AllTopicsStream::new(self.events.clone(), Instant::now()))
    }
}

impl AllTopics {
    pub fn new() -> Self {
        Self { streams: Vec::new(), watches: 0, covers: 0, link: Link::Live }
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
        self.require_one_view("all_topics")?;
        warn_of_misspellings(&events);
        let inbox = Inbox::new(self, Channel::Grpc, None);
        let _starting = Watch::new(self);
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

    /// Loads every session, and follows them all for as long as this is held.
    pub async fn watch(self: &Arc<Self>) -> Result<Watch, Error> {
        let watch = Watch::new(self);
        self.order.catch_up(Interest::FollowAll).await.map(|()| watch)
    }

    /// Makes a session of an upstream hub one of "every session". It may have one cover at a time.
    pub fn cover(self: &Arc<Self>, address: &Address) -> Cover {
        let session = self.session(address);
        session.is_covered.store(true, SeqCst);
        session.note_open_contexts(SystemTime::now());
        let streams = {
            let mut all_topics = self.all_topics.lock();
            all_topics.covers += 1;
            all_topics.streams.clone()
        };
        streams.iter().for_each(|stream| session.add_running(stream.id, stream.part(), stream.queue.clone()));
        Cover(session)
    }

    pub fn covers_nothing(&self) -> bool {
        self.settings().is_upstream && self.all_topics.lock().covers == 0
    }

    /// Whether anything follows every session, or is about to.
    pub fn is_watched(&self) -> bool {
        let all_topics = self.all_topics.lock();
        all_topics.watches > 0 || !all_topics.streams.is_empty()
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

/// Keeps the hub watched.
pub struct Watch(Arc<Hub>);

impl Watch {
    fn new(hub: &Arc<Hub>) -> Self {
        hub.all_topics.lock().watches += 1;
        Self(hub.clone())
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.0.all_topics.lock().watches -= 1;
    }
}

pub struct Cover(SessionGuard);

impl Drop for Cover {
    /// A stream is left with a snapshot in which nothing is open, since it will hear of no close.
    fn drop(&mut self) {
        let Self(session) = self;
        session.is_covered.store(false, SeqCst);
        let streams = {
            let mut all_topics = session.hub.all_topics.lock();
            all_topics.covers -= 1;
            all_topics.streams.clone()
        };
        for stream in streams {
            session.update(|live| live.depart(stream.id, Departure::Normal));
            let _ = stream.queue.push(Delivery::Snapshot(Box::new(session.read(|it| it.blank().snapshot()))));
        }
    }
}
