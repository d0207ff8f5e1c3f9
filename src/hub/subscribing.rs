//! How subscriptions, sockets and streams begin and end.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use super::{
    Address, Delivery, Ending, Endpoint, Hub, Inbox, Link, SessionGuard, SocketConnection, new_id,
    outlet::{Outlet, Phase, Role, Watcher},
};
use crate::{
    protocol::{Access, Error, EventFilter, EventName, Grant, Reason},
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
        let events = events.narrowed(|name| grant.scopes.allow(name, Access::Read)).ok_or_else(|| {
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

    /// Attaches a socket. Its inbox starts with the confirmation and what is open.
    pub async fn connect(self: &Arc<Self>, endpoint: Endpoint) -> Result<SocketConnection, Error> {
        let session = self.session_of(endpoint).await?;
        let (handle, subscriber) = (Arc::clone(&session), endpoint.subscriber());
        let inbox = self.attach(session, Channel::Websocket, Role::Socket(subscriber.clone()), EventFilter::default());
        self.commit(&handle, Command::Connect { subscriber: subscriber.clone(), connection: inbox.connection }).await?;
        handle.with_outlet(inbox.connection, |outlet, _, _| {
            if matches!(outlet.phase, Phase::Pending) {
                outlet.end(Ending::Replaced);
            }
        });
        self.require_open()?;
        Ok(SocketConnection { inbox, handle, subscriber })
    }

    /// Starts a stream with a snapshot and the events after it, in one atomic step.
    /// If the hub is out of reach, the stream says so and starts when it is back.
    pub async fn follow(
        self: &Arc<Self>,
        address: &Address,
        name: Option<Arc<str>>,
        events: EventFilter,
    ) -> Result<Inbox, Error> {
        warn_of_misspellings(&events);
        let Grant { subject, scopes, .. } = Grant::anonymous();
        let terms = Terms { name, events: events.clone(), lease_end: None, subject, scopes };
        let (session, subscriber) = (self.session(address), SubscriberId(new_id()));
        let handle = Arc::clone(&session);
        let inbox = self.attach(
            session,
            Channel::Grpc,
            Role::Stream(subscriber.clone(), Box::new(terms.clone())),
            events.clone(),
        );
        let join = Command::Subscribe { subscriber, terms, channel: Channel::Grpc, connection: Some(inbox.connection) };
        let joined = async {
            self.order.follow(&handle, &events).await?;
            self.commit(&handle, join).await
        };
        unless_out_of_reach(joined.await)?;
        handle.with_outlet(inbox.connection, |outlet, session, link| {
            outlet.phase = Phase::Waiting;
            outlet.report_link(link, session);
        });
        self.require_open()?;
        Ok(inbox)
    }

    /// Starts a stream of every session, present and future.
    pub async fn follow_all(self: &Arc<Self>, events: EventFilter) -> Result<Inbox, Error> {
        warn_of_misspellings(&events);
        let inbox = Inbox::new(self, Channel::Grpc, None);
        let _expected = Expected::new(self);
        unless_out_of_reach(self.order.follow_all().await)?;
        let watcher = Watcher { connection: inbox.connection, events, queue: inbox.queue.clone() };
        let link = {
            let mut watchers = self.watchers.lock();
            watchers.list.push(watcher.clone());
            watchers.link.clone()
        };
        let snapshots = self.sessions().into_iter().filter_map(|handle| handle.add_watcher(&watcher));
        inbox.queue.prepend(snapshots.chain([Delivery::Status(link)]).collect());
        self.require_open()?;
        Ok(inbox)
    }

    /// Whether a stream follows every session, or is about to.
    pub fn is_watched(&self) -> bool {
        let watchers = self.watchers.lock();
        watchers.expected > 0 || !watchers.list.is_empty()
    }

    /// Tells the streams that follow every session, if this takes their link up or down.
    pub fn set_link(&self, link: Link) {
        if link == Link::Live && self.watchers.lock().link != link {
            self.sessions().iter().for_each(|handle| handle.refresh_watchers());
        }
        let mut watchers = self.watchers.lock();
        if (watchers.link == Link::Live) != (link == Link::Live) {
            watchers.list.iter().for_each(|watcher| drop(watcher.queue.push(Delivery::Status(link.clone()))));
        }
        watchers.link = link;
    }

    async fn session_of(self: &Arc<Self>, endpoint: Endpoint) -> Result<SessionGuard, Error> {
        if let Some(session) = self.existing_session(endpoint.session) {
            return Ok(session);
        }
        let topic = self.order.topic_of(endpoint.session).await?.ok_or_else(Error::unknown_endpoint)?;
        Ok(self.session(&Address::new(topic, None)))
    }

    fn attach(self: &Arc<Self>, session: SessionGuard, channel: Channel, role: Role, events: EventFilter) -> Inbox {
        let handle = Arc::clone(&session);
        let inbox = Inbox::new(self, channel, Some(session));
        handle.add_outlet(Outlet::new(inbox.connection, role, events, inbox.queue.clone()));
        inbox
    }
}

/// The streams that follow every session.
pub struct Watchers {
    pub list: Vec<Watcher>,
    expected: usize,
    link: Link,
}

impl Default for Watchers {
    fn default() -> Self {
        Self { list: Vec::new(), expected: 0, link: Link::Live }
    }
}

/// Keeps the hub watched while the sessions for a new watcher are being loaded.
struct Expected<'a>(&'a Hub);

impl<'a> Expected<'a> {
    fn new(hub: &'a Hub) -> Self {
        hub.watchers.lock().expected += 1;
        Self(hub)
    }
}

impl Drop for Expected<'_> {
    fn drop(&mut self) {
        self.0.watchers.lock().expected -= 1;
    }
}

/// Any name may be relayed, so none is refused. A proprietary one is meant to have a dot.
fn warn_of_misspellings(events: &EventFilter) {
    if events.names().any(|name| matches!(name, EventName::Other(_)) && !name.to_string().contains('.')) {
        tracing::warn!("a subscriber asks for an event that FHIRcast does not define; is its name misspelled?");
    }
}

fn unless_out_of_reach<T>(outcome: Result<T, Error>) -> Result<(), Error> {
    outcome.err().filter(|error| error.reason != Reason::HubUnavailable).map_or(Ok(()), Err)
}
