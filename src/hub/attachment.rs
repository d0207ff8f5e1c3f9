//! What an edge holds for one socket or stream.

use std::{
    sync::Arc,
    task::{Context, Poll, ready},
};

use super::{Delivery, Ending, Hub, Room, Visit, outlet::Outlet, queue::Queue};
use crate::{
    protocol::{Error, Request, SyncError},
    session::{Answer, Channel, Command, ConnectionId, Departure, Member, MemberId},
    telemetry::Tally,
};

/// The reading end of a connection's queue. Dropping it is a normal leave.
pub struct Feed {
    pub(super) hub: Arc<Hub>,
    pub(super) connection: ConnectionId,
    pub(super) queue: Arc<Queue>,
    /// `None` for a stream that follows every session.
    pub(super) room: Option<Visit>,
    _counted: Tally,
}

impl Feed {
    pub(super) fn new(hub: &Arc<Hub>, channel: Channel, room: Option<Visit>) -> Self {
        let commons = &hub.commons;
        let gauge = match channel {
            Channel::Websocket => &commons.metrics.websocket_subscribers,
            Channel::Grpc => &commons.metrics.grpc_subscribers,
        };
        let queue = Queue::new(commons.settings.max_queue_bytes);
        Self { hub: hub.clone(), connection: commons.new_connection(), queue, room, _counted: Tally::new(gauge, 1) }
    }

    pub fn poll_next(&self, context: &mut Context<'_>) -> Poll<Result<Delivery, Ending>> {
        let next = ready!(self.queue.poll_pop(context));
        if let Ok(Delivery::Event(event, _)) = &next {
            self.hub.commons.metrics.delivery_latency.observe(event.queued.elapsed());
        }
        Poll::Ready(next)
    }

    /// For a connection that can take nothing now, but must learn that it has been ended.
    pub fn poll_ending(&self, context: &mut Context<'_>) -> Poll<Ending> {
        self.queue.poll_ending(context)
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        let leave = |room: &Room| room.with_outlet(self.connection, |it, _, _| it.depart(Departure::Normal));
        match &self.room {
            Some(room) => leave(room),
            None => {
                self.hub.watchers.lock().list.retain(|watcher| watcher.connection != self.connection);
                self.hub.rooms().iter().for_each(|room| leave(room));
            }
        }
    }
}

/// A WebSocket's feed, and what the socket can do in its session.
pub struct Attachment {
    pub feed: Feed,
    pub room: Arc<Room>,
    pub(super) member: MemberId,
}

impl Attachment {
    /// Looks at its subscription, unless that has ended.
    pub fn subscription<T>(&self, look: impl FnOnce(&Member) -> T) -> Option<T> {
        self.room.read(|session| session.member(&self.member).map(look))
    }

    /// How a SyncError names its subscriber.
    pub fn name(&self) -> String {
        self.subscription(|member| member.terms.display_name().to_owned()).unwrap_or_default()
    }

    pub async fn publish(&self, request: Request) -> Result<Answer, Error> {
        self.feed.hub.commit(&self.room, Command::Publish(request)).await
    }

    /// Records that everything up to `position` arrived. If that fails, a close may be sent twice.
    pub async fn confirm(&self, position: u64, acknowledges: bool) {
        let confirm = Command::Confirm { member: self.member.clone(), position, acknowledges };
        let _ = self.feed.hub.order.commit(&self.room, &confirm).await;
    }

    /// Tells the others that this subscriber refused an event.
    pub async fn refuse(&self, failure: SyncError) -> Result<(), Error> {
        self.feed.hub.commit(&self.room, Command::Refuse { member: self.member.clone(), failure }).await.map(drop)
    }

    /// Sends a SyncError to this socket alone.
    pub fn tell(&self, failure: &SyncError) {
        self.room
            .with_outlet(self.feed.connection, |outlet, session, _| outlet.tell(failure, session, &self.room.commons));
    }

    pub fn depart(&self, departure: Departure) {
        self.room.with_outlet(self.feed.connection, |outlet: &mut Outlet, _, _| outlet.depart(departure));
    }
}
