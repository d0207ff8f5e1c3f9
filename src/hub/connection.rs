//! What an edge holds for one socket or stream.

use std::{
    sync::Arc,
    task::{Context, Poll, ready},
};

use super::{Delivery, Hub, SessionGuard, SessionHandle, queue::Queue};
use crate::{
    delivery::Ending,
    history::{Answered, Receipt, State},
    protocol::{Error, Reason, Request, SyncError},
    session::{Answer, Channel, Command, ConnectionId, Departure, Subscriber, SubscriberId},
    telemetry::GaugeShare,
};

/// The reading end of a connection's queue. Dropping it is a normal leave.
pub struct Inbox {
    pub(super) hub: Arc<Hub>,
    pub(super) connection: ConnectionId,
    pub(super) queue: Arc<Queue>,
    /// `None` for a stream that follows every session.
    pub(super) handle: Option<SessionGuard>,
    _counted: GaugeShare,
}

impl Inbox {
    pub(super) fn new(hub: &Arc<Hub>, channel: Channel, handle: Option<SessionGuard>) -> Self {
        let shared = &hub.shared;
        let gauge = match channel {
            Channel::Websocket => &shared.metrics.websocket_subscribers,
            Channel::Grpc => &shared.metrics.grpc_subscribers,
        };
        let queue = Queue::new(shared.settings.max_queue_bytes);
        Self {
            hub: hub.clone(),
            connection: shared.new_connection(),
            queue,
            handle,
            _counted: GaugeShare::new(gauge, 1),
        }
    }

    pub fn poll_next(&self, context: &mut Context<'_>) -> Poll<Result<Delivery, Ending>> {
        let next = ready!(self.queue.poll_pop(context));
        if let Ok(Delivery::Event { event, .. }) = &next {
            self.hub.shared.metrics.delivery_latency.observe(event.queued.elapsed());
        }
        Poll::Ready(next)
    }

    /// Whether it is a stream of every session, on an upstream hub of which none is joined.
    pub fn follows_nothing(&self) -> bool {
        self.handle.is_none() && self.hub.covers_nothing()
    }

    /// For a connection that can take nothing now, but must learn that it has been ended.
    pub fn poll_ending(&self, context: &mut Context<'_>) -> Poll<Ending> {
        self.queue.poll_ending(context)
    }
}

impl Drop for Inbox {
    fn drop(&mut self) {
        let leave = |handle: &SessionHandle| handle.update(|live| live.depart(self.connection, Departure::Normal));
        match &self.handle {
            Some(handle) => leave(handle),
            None => {
                self.hub.all_topics.lock().remove(self.connection);
                self.hub.sessions().iter().for_each(|handle| leave(handle));
            }
        }
    }
}

/// A WebSocket's inbox, and what the socket can do in its session.
pub struct SocketConnection {
    pub inbox: Inbox,
    pub handle: Arc<SessionHandle>,
    pub(super) subscriber: SubscriberId,
}

impl SocketConnection {
    /// Looks at its subscription, unless that has ended.
    pub fn subscription<T>(&self, look: impl FnOnce(&Subscriber) -> T) -> Option<T> {
        self.handle.read(|session| session.subscriber(&self.subscriber).map(look))
    }

    /// How a SyncError names its subscriber.
    pub fn name(&self) -> String {
        self.subscription(|subscriber| subscriber.terms.display_name().to_owned()).unwrap_or_default()
    }

    pub async fn publish(&self, request: Request) -> Result<Answer, Error> {
        self.inbox.hub.commit(&self.handle, Command::Publish(request)).await
    }

    pub fn note_answer(&self, answered: Answered, state: State, status: u16) {
        if let Some(receipt) = self.subscription(|subscriber| Receipt::of(subscriber, state, status)) {
            self.handle.history.note_answer(answered, receipt);
        }
    }

    /// Records that everything up to `position` arrived. If that fails, a close may be sent twice.
    pub async fn confirm(&self, position: u64, acknowledges: bool) {
        let confirm = Command::Confirm { subscriber: self.subscriber.clone(), position, acknowledges };
        let _ = self.inbox.hub.order.commit(&self.handle, &confirm).await;
    }

    /// Tells the others that this subscriber refused an event: now, or once the session is within reach.
    pub async fn refuse(&self, failure: SyncError) -> Result<(), Error> {
        self.handle.deliver(|live, env| live.note_refusal(self.inbox.connection, &failure.event_id, env));
        let refuse = Command::Refuse { subscriber: self.subscriber.clone(), failure: failure.clone() };
        match self.inbox.hub.commit(&self.handle, refuse).await {
            Err(error) if error.reason == Reason::HubUnavailable => {
                self.handle.update(|live| live.defer_refusal(self.subscriber.clone(), failure));
                Ok(())
            }
            outcome => outcome.map(drop),
        }
    }

    /// Sends a SyncError to this socket alone.
    pub fn tell(&self, failure: &SyncError) {
        self.handle.deliver(|live, env| live.send_sync_error(self.inbox.connection, failure, env));
    }

    pub fn depart(&self, departure: Departure) {
        self.handle.update(|live| live.depart(self.inbox.connection, departure));
    }
}
