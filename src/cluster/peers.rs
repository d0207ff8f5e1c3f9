//! What replicas tell each other besides records. Losing any of it loses no update.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use async_nats::Message;
use futures_util::{StreamExt, stream::select};
use parking_lot::Mutex;

use super::{
    Cluster,
    connection::Reach,
    store::{Kind, Store, failed},
};
use crate::{
    hub::{Address, Order, SessionKey},
    protocol::Error,
};

/// Its message is the sender's process, a space, and a session's key if it is about one.
#[derive(Clone, Copy, PartialEq)]
pub enum Signal {
    Alive,
    /// The sender keeps losing the race to append to this session.
    Yield,
    /// The sender is leaving before this session's leftovers are removed. One replica gets this.
    Adopt,
}

impl Signal {
    fn subject(self, store: &Store) -> String {
        let name = match self {
            Self::Alive => "all.alive",
            Self::Yield => "all.yield",
            Self::Adopt => "one.adopt",
        };
        Kind::Peers.subject(&store.prefix, name)
    }
}

/// When each replica was last heard.
#[derive(Default)]
pub struct Peers(Mutex<HashMap<u64, Instant>>);

pub async fn tell(store: &Store, signal: Signal, process: u64, about: &str) {
    let _ = store.client.publish(signal.subject(store), format!("{process} {about}").into()).await;
}

impl Cluster {
    /// Whether a replica has been silent for the whole window, all of which we could have heard it in.
    pub(super) fn is_gone(&self, process: u64, reach: &Reach) -> bool {
        let heard = self.peers.0.lock().get(&process).map_or(reach.since, |heard| reach.since.max(*heard));
        heard.elapsed() >= self.settings.catch_up_window
    }

    /// Speaks and listens until the hub closes, and then hands over what it has not finished.
    pub(super) async fn talk(self: Arc<Self>, process: u64) -> Result<(), Error> {
        let store = loop {
            match self.reach() {
                Ok(reach) => break reach.store.clone(),
                Err(error) if self.leaving.is_cancelled() || self.hub().is_none() => return Err(error),
                Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
            }
        };
        let to_one = store.client.queue_subscribe(Signal::Adopt.subject(&store), "replicas".into());
        let mut messages = select(store.subscribe(Kind::Peers, "all.*").await?, to_one.await.map_err(failed)?);
        let window = self.settings.catch_up_window;
        let mut beats = tokio::time::interval((window / 5).min(Duration::from_secs(1)));
        beats.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        while self.hub().is_some() {
            tokio::select! {
                () = self.leaving.cancelled() => break,
                Some(message) = messages.next() => self.hear(&message, &store, process).unwrap_or_default(),
                _ = beats.tick() => if self.reach().is_ok() {
                    self.peers.0.lock().retain(|_, heard| heard.elapsed() < window);
                    tell(&store, Signal::Alive, process, "").await;
                },
            }
        }
        let _ = messages.get_mut().1.unsubscribe().await;
        for log in self.all_logs().iter().filter(|log| log.has_leftovers()) {
            tell(&store, Signal::Adopt, process, &log.room.address.key.to_hex()).await;
        }
        self.reach()?.store.client.flush().await.map_err(failed)
    }

    fn hear(self: &Arc<Self>, message: &Message, store: &Store, ourselves: u64) -> Option<()> {
        let (process, about) = str::from_utf8(&message.payload).ok()?.split_once(' ')?;
        let process = process.parse().ok().filter(|it| *it != ourselves)?;
        self.peers.0.lock().insert(process, Instant::now());
        let key = SessionKey::parse(about)?;
        if *message.subject == Signal::Yield.subject(store) {
            self.logs.get(&key)?.hold_back();
        } else {
            let cluster = self.clone();
            tokio::spawn(async move {
                let topic = cluster.topic_of(key).await.ok()??;
                cluster.hub()?.read(&Address::new(topic, None), |_| ()).await.ok()
            });
        }
        Some(())
    }
}
