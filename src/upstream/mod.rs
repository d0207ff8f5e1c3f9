//! Somebody else's hub orders the events. The sidecar is one ordinary subscriber there.
//!
//! Each session that is in use has a [`Subscription`], and a [`link`] task behind it that subscribes,
//! renews and reconnects. Its [`mirror`] keeps a copy of the session from the hub's events and from
//! get-context. A call is decided against that copy in [`publish`], and its [`posting`] succeeds with
//! the hub's [`echo`]. [`client`] and [`socket`] speak to the hub, and learn its [`habits`].

mod client;
mod credentials;
mod echo;
mod habits;
mod link;
mod mirror;
mod oauth;
mod posting;
mod publish;
mod refusal;
mod socket;
mod subscription;

use std::{sync::Arc, time::Duration};

pub use client::HubClient;
pub use credentials::{Credentials, Secret};
use dashmap::DashMap;
use futures_util::future::BoxFuture;
pub use oauth::{ClientAuth, OAuthClient};
use publish::Publisher;
pub use refusal::{Reply, header_text};
pub use socket::open as open_socket;
use subscription::Subscription;
use tokio_util::task::TaskTracker;
use url::Url;

use crate::{
    delivery::Link,
    hub::{Interest, Order, Outcome, SessionHandle, SessionKey, new_id},
    net,
    protocol::{Error, EventFilter, EventName, Profile, Reason, SyncError},
    session::{Answer, Command, Departure, Session},
};

/// How long a subscription outlives its last use, so that a series of calls shares one.
const LINGER: Duration = Duration::from_secs(3);

pub struct UpstreamSettings {
    /// For logs and metrics.
    pub name: String,
    pub url: Url,
    pub credentials: Credentials,
    pub net: net::Client,
    pub publish_to_topic: bool,
    pub profile: Profile,
    /// Whether it has one context only. `None` leaves that to be detected.
    pub single_context: Option<bool>,
    /// Empty means those that the hub lists.
    pub events: EventFilter,
    pub subscriber_name: String,
    pub lease: Duration,
    /// For a whole call, with its retries.
    pub timeout: Duration,
    pub ping_interval: Duration,
}

pub struct Upstream {
    client: Arc<HubClient>,
    subscriptions: DashMap<SessionKey, Arc<Subscription>>,
    tasks: TaskTracker,
}

impl Upstream {
    pub fn new(settings: UpstreamSettings) -> Self {
        Self { client: Arc::new(HubClient::new(settings)), subscriptions: DashMap::new(), tasks: TaskTracker::new() }
    }

    /// The session's subscription, which will ask the hub for `events` too.
    fn subscription<'a>(
        &self,
        handle: &Arc<SessionHandle>,
        events: impl Iterator<Item = &'a EventName>,
    ) -> Result<Arc<Subscription>, Error> {
        let key = handle.address.key;
        if let Some(subscription) = self.subscriptions.get(&key).filter(|it| !it.has_ended()) {
            return subscription.want(events).map(|()| subscription.clone());
        }
        let max = handle.shared.settings.max_sessions;
        if self.subscriptions.len() >= max {
            return Err(Reason::LimitReached.because(format!("the sidecar has joined {max} sessions; try again later")));
        } else if [".", ".."].contains(&&*handle.address.topic) {
            return Err(Error::invalid("topic cannot be `.` or `..` on an upstream hub: no URL can hold it"));
        }
        let (new, catch_ups) = Subscription::new(handle.clone());
        new.want(events)?;
        let mut subscription = self.subscriptions.entry(key).or_insert_with(|| new.clone());
        if subscription.has_ended() || Arc::ptr_eq(&subscription, &new) {
            *subscription = new.clone();
            handle.set_link(Link::Down("the hub has not been joined yet".into()));
            self.tasks.spawn(link::run(new, catch_ups, self.client.clone()));
        } else {
            subscription.want(new.wanted().iter())?;
        }
        Ok(subscription.clone())
    }

    /// Streams are the sidecar's own affair, but the hub's subscribers must learn of one that was cut off.
    fn commit_here(&self, handle: &SessionHandle, command: &Command) -> Result<Answer, Error> {
        let subscription = self.subscriptions.get(&handle.address.key).map(|it| it.clone());
        let (Command::Disconnect { connection, departure: Departure::Abnormal(how) }, Some(subscription)) =
            (command, subscription)
        else {
            return handle.decide_and_apply(command);
        };
        let culprit =
            handle.read(|session| session.subscribers().find(|it| it.connection == Some(*connection)).cloned());
        if let Some(name) = culprit.as_ref().map(|it| it.terms.display_name()) {
            let failure = SyncError::without_event(&new_id(), name, format!("{name} {how}"));
            let publisher = Publisher { client: self.client.clone(), subscription };
            self.tasks.spawn(async move { publisher.report(&failure).await });
        }
        handle.decide_and_apply(&Command::Disconnect { connection: *connection, departure: Departure::Normal })
    }

    async fn read(&self, handle: &Arc<SessionHandle>) -> Result<(), Error> {
        let subscription = self.subscription(handle, [].into_iter())?;
        subscription.until_live().await?;
        // The hub may have moved on by an open that the sidecar does not hear of.
        subscription.refetch().await
    }

    async fn follow(&self, handle: &Arc<SessionHandle>, events: &EventFilter) -> Result<(), Error> {
        let subscription = self.subscription(handle, events.names())?;
        subscription.until_live().await?;
        subscription.catch_up().await?;
        if events.is_empty() || events.names().any(|name| subscription.hears(name) || *name == EventName::Heartbeat) {
            return Ok(());
        }
        Err(Reason::UnsupportedByHub.because(
            "the hub grants none of the requested events; \
             check --upstream-events and the scopes of the token for that hub",
        ))
    }

    async fn within_timeout<T>(&self, work: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        // A little early, so that the caller has its answer within the timeout.
        let late = || {
            Error::unavailable(
                "the hub did not answer in time, so the outcome is unknown; try again, with the same event_id",
            )
        };
        tokio::time::timeout(self.client.settings.timeout * 19 / 20, work).await.map_err(|_| late())?
    }
}

impl Order for Upstream {
    fn commit<'a>(&'a self, handle: &'a Arc<SessionHandle>, command: &'a Command) -> Outcome<'a, Answer> {
        Box::pin(async move {
            let Command::Publish(request) = command else { return self.commit_here(handle, command) };
            if let Some(answer) = handle.read(|session| session.settled_answer(request)) {
                return Ok(answer);
            }
            let subscription = self.subscription(handle, [&request.event.name].into_iter())?;
            self.within_timeout(Publisher { client: self.client.clone(), subscription }.publish(request)).await
        })
    }

    fn catch_up<'a>(&'a self, interest: Interest<'a>) -> Outcome<'a, ()> {
        Box::pin(self.within_timeout(async move {
            match interest {
                Interest::Read(handle) => self.read(handle).await,
                Interest::Follow(handle, events) => self.follow(handle, events).await,
                // Each session that is covered has a subscriber of its own.
                Interest::FollowAll => Ok(()),
            }
        }))
    }

    /// The session outlives its subscription for as long as it can answer retries.
    fn release(&self, handle: &SessionHandle, unused_for: Duration) -> bool {
        let is_done = |subscription: &Subscription| {
            subscription.has_ended() || (unused_for > LINGER && !subscription.echoes.is_any_awaited())
        };
        if let Some(subscription) = self.subscriptions.get(&handle.address.key).filter(|it| is_done(it)) {
            subscription.leave();
        }
        self.subscriptions.remove_if(&handle.address.key, |_, subscription| subscription.has_ended());
        !self.subscriptions.contains_key(&handle.address.key) && handle.read(Session::is_blank)
    }

    fn close(&self) -> BoxFuture<'_, ()> {
        self.subscriptions.iter().for_each(|subscription| subscription.leave());
        self.tasks.close();
        Box::pin(self.tasks.wait())
    }
}
