//! Somebody else's hub orders the events. The sidecar is one ordinary subscriber there.
//!
//! Each room that is in use has a [`Tether`] and a task behind it, which subscribes, mirrors the
//! hub's events into the room and reconnects. A call posts its event and waits for the echo.

mod client;
mod credentials;
mod echo;
mod link;
mod mirror;
mod publish;
mod socket;
mod tether;

use std::{sync::Arc, time::Duration};

use client::HubClient;
pub use credentials::{ClientAuth, Credentials, OAuthClient, Secret};
use dashmap::DashMap;
use futures_util::future::BoxFuture;
use tether::Tether;
use tokio_util::task::TaskTracker;
use url::Url;

use crate::{
    hub::{Link, Order, Outcome, Room, SessionKey},
    protocol::{Error, EventFilter, EventName, Reason},
    session::{Answer, Command, Session},
};

/// How long a subscription outlives its last use, so that a series of calls shares one.
const LINGER: Duration = Duration::from_secs(3);

pub struct UpstreamSettings {
    /// For logs and metrics.
    pub name: String,
    pub url: Url,
    pub credentials: Credentials,
    pub tls: Arc<rustls::ClientConfig>,
    pub http: reqwest::Client,
    pub publish_to_topic: bool,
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
    tethers: DashMap<SessionKey, Arc<Tether>>,
    tasks: TaskTracker,
}

impl Upstream {
    pub fn new(settings: UpstreamSettings) -> Self {
        Self { client: Arc::new(HubClient::new(settings)), tethers: DashMap::new(), tasks: TaskTracker::new() }
    }

    /// The room's tether, which will ask the hub for `events` too.
    fn tether<'a>(&self, room: &Arc<Room>, events: impl Iterator<Item = &'a EventName>) -> Result<Arc<Tether>, Error> {
        let key = room.address.key;
        if let Some(tether) = self.tethers.get(&key).filter(|it| !it.has_ended()) {
            return tether.want(events).map(|()| tether.clone());
        }
        let max = room.commons.settings.max_sessions;
        if self.tethers.len() >= max {
            return Err(Reason::LimitReached.because(format!("the sidecar has joined {max} sessions; try again later")));
        } else if [".", ".."].contains(&&*room.address.topic) {
            return Err(Error::invalid("topic cannot be `.` or `..` on an upstream hub: no URL can hold it"));
        }
        let (new, wishes) = Tether::new(room.clone());
        new.want(events)?;
        let mut tether = self.tethers.entry(key).or_insert_with(|| new.clone());
        if tether.has_ended() || Arc::ptr_eq(&tether, &new) {
            *tether = new.clone();
            self.tasks.spawn(link::run(new, wishes, self.client.clone()));
        } else {
            tether.want(new.wanted().iter())?;
        }
        Ok(tether.clone())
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
    fn commit<'a>(&'a self, room: &'a Arc<Room>, command: &'a Command) -> Outcome<'a, Answer> {
        Box::pin(async move {
            let Command::Publish(request) = command else { return room.commit_locally(command) };
            if let Some(answer) = room.read(|session| session.settled_answer(request)) {
                return Ok(answer);
            }
            let tether = self.tether(room, [&request.event.name].into_iter())?;
            self.within_timeout(publish::publish(&self.client, &tether, request)).await
        })
    }

    fn catch_up<'a>(&'a self, room: &'a Arc<Room>) -> Outcome<'a, ()> {
        Box::pin(self.within_timeout(async {
            let tether = self.tether(room, [].into_iter())?;
            tether.until_live().await?;
            // The hub may have moved on by an open that the sidecar does not hear of.
            tether.refetch().await
        }))
    }

    fn follow<'a>(&'a self, room: &'a Arc<Room>, events: &'a EventFilter) -> Outcome<'a, ()> {
        Box::pin(self.within_timeout(async {
            let tether = self.tether(room, events.names())?;
            tether.until_live().await?;
            tether.catch_up().await?;
            if events.is_empty() || events.names().any(|name| tether.hears(name) || *name == EventName::Heartbeat) {
                return Ok(());
            }
            Err(Reason::UnsupportedByHub.because("the hub grants none of the requested events"))
        }))
    }

    fn follow_all(&self) -> Outcome<'_, ()> {
        let refusal =
            Reason::UnsupportedByHub.because("all_topics is not available from an upstream hub; name a topic");
        Box::pin(std::future::ready(Err(refusal)))
    }

    fn first_link(&self) -> Link {
        Link::Down("the hub has not been joined yet".into())
    }

    /// The room outlives its subscription for as long as it can answer retries.
    fn release(&self, room: &Room) -> bool {
        let is_done =
            |tether: &Tether| tether.has_ended() || (room.idle_for() > LINGER && !tether.echoes.is_any_owed());
        if let Some(tether) = self.tethers.get(&room.address.key).filter(|it| is_done(it)) {
            tether.leave();
        }
        self.tethers.remove_if(&room.address.key, |_, tether| tether.has_ended());
        !self.tethers.contains_key(&room.address.key) && room.read(Session::is_blank)
    }

    fn close(&self) -> BoxFuture<'_, ()> {
        self.tethers.iter().for_each(|tether| tether.leave());
        self.tasks.close();
        Box::pin(self.tasks.wait())
    }
}
