//! How subscriptions, sockets and the streams of one session begin and end.

use std::{
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use super::{Address, Endpoint, Hub, Inbox, Interest, SessionGuard, SocketConnection, new_id};
use crate::{
    delivery::{Connection, Socket, TopicStream},
    protocol::{Error, EventFilter, EventName, Grant, Reason},
    session::{Channel, Command, SubscriberId, Terms},
};

impl Hub {
    /// What a subscriber gets of what it asked for: the events and the time that its token allows.
    pub fn terms(
        &self,
        name: Option<Arc<str>>,
        events: &EventFilter,
        lease_seconds: Option<u64>,
        grant: &Grant,
    ) -> Result<Terms, Error> {
        warn_of_misspellings(events);
        let events = grant.scopes.readable(events).ok_or_else(|| {
            Reason::Forbidden.because("the token may read none of hub.events; it needs the scope fhircast/EVENT.read")
        })?;
        let lease = lease_seconds.map_or(self.settings().default_lease, Duration::from_secs);
        let lease_end = SystemTime::now() + lease.min(self.settings().max_lease);
        let lease_end = Some(grant.expires.map_or(lease_end, |expiry| expiry.min(lease_end)));
        Ok(Terms { name, events, lease_end, subject: grant.subject.clone(), scopes: grant.scopes.clone() })
    }

    pub async fn subscribe(self: &Arc<Self>, address: &Address, terms: Terms) -> Result<Endpoint, Error> {
        let endpoint = Endpoint::generate(address.key);
        let subscribe = Command::Subscribe {
            subscriber: endpoint.subscriber(),
            terms,
            channel: Channel::Websocket,
            connection: None,
        };
        self.commit(&self.session(address), subscribe).await.map(|_| endpoint)
    }

    pub async fn renew(self: &Arc<Self>, address: &Address, endpoint: Endpoint, terms: Terms) -> Result<(), Error> {
        self.commit(&self.session(address), Command::Renew { subscriber: endpoint.subscriber(), terms }).await.map(drop)
    }

    pub async fn unsubscribe(
        self: &Arc<Self>,
        address: &Address,
        endpoint: Endpoint,
        grant: &Grant,
    ) -> Result<(), Error> {
        let unsubscribe = Command::Unsubscribe { subscriber: endpoint.subscriber(), scopes: grant.scopes.clone() };
        self.commit(&self.session(address), unsubscribe).await.map(drop)
    }

    pub async fn require_subscription(self: &Arc<Self>, endpoint: Endpoint) -> Result<(), Error> {
        let handle = self.session_of(endpoint).await?;
        let exists = self.read(&handle.address, |session| session.subscriber(&endpoint.subscriber()).is_some()).await?;
        exists.then_some(()).ok_or_else(Error::unknown_endpoint)
    }

    /// Connects a socket. Its inbox starts with the confirmation and what is open.
    pub async fn connect(self: &Arc<Self>, endpoint: Endpoint) -> Result<SocketConnection, Error> {
        let session = self.session_of(endpoint).await?;
        let (handle, subscriber) = (Arc::clone(&session), endpoint.subscriber());
        let inbox = Inbox::new(self, Channel::Websocket, Some(session));
        let id = inbox.connection;
        handle.add(id, Connection::Socket(Socket::new(id, subscriber.clone(), Instant::now())), inbox.queue.clone());
        self.commit(&handle, Command::Connect { subscriber: subscriber.clone(), connection: id }).await?;
        handle.deliver(|live, env| live.start(id, env));
        self.require_open()?;
        Ok(SocketConnection { inbox, handle, subscriber })
    }

    /// Starts a stream with a snapshot and the events after it, in one atomic step.
    /// If the hub is out of reach, the stream says so and starts when it is back.
    pub async fn follow(self: &Arc<Self>, address: &Address, terms: Terms) -> Result<Inbox, Error> {
        let events = terms.events.clone();
        warn_of_misspellings(&events);
        let session = self.session(address);
        let handle = Arc::clone(&session);
        let inbox = Inbox::new(self, Channel::Grpc, Some(session));
        let stream = TopicStream::new(inbox.connection, SubscriberId(new_id()), terms, Instant::now());
        let join = stream.join_command();
        handle.add(inbox.connection, Connection::TopicStream(stream), inbox.queue.clone());
        let joined = async {
            self.order.catch_up(Interest::Follow(&handle, &events)).await?;
            self.commit(&handle, join).await
        };
        unless_out_of_reach(joined.await)?;
        handle.deliver(|live, env| live.start(inbox.connection, env));
        self.require_open()?;
        Ok(inbox)
    }

    async fn session_of(self: &Arc<Self>, endpoint: Endpoint) -> Result<SessionGuard, Error> {
        if let Some(session) = self.existing_session(endpoint.session) {
            return Ok(session);
        }
        let topic = self.order.stored_topic(endpoint.session).await?;
        Ok(self.session(&Address::new(topic.ok_or_else(Error::unknown_endpoint)?, None)))
    }
}

/// Any name may be relayed, so none is refused.
pub(super) fn warn_of_misspellings(events: &EventFilter) {
    if events.names().any(EventName::is_misspelled) {
        tracing::warn!("a subscriber asks for an event that FHIRcast does not define; is its name misspelled?");
    }
}

pub(super) fn unless_out_of_reach<T>(outcome: Result<T, Error>) -> Result<(), Error> {
    outcome.err().filter(|error| error.reason != Reason::HubUnavailable).map_or(Ok(()), Err)
}
