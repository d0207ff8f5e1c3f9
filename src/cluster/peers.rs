//! Which other replicas are alive, and taking over the clean-up of those that are not.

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
    connection::Connection,
    signal::{MAX_KEYS, Signal, tell},
    store::{Kind, Store, failed},
};
use crate::{
    hub::{Address, SessionKey},
    protocol::Error,
};

#[derive(Default)]
pub struct Peers(Mutex<HashMap<u64, Peer>>);

struct Peer {
    heard: Instant,
    leftovers: Vec<SessionKey>,
}

impl Peers {
    pub fn processes(&self) -> Vec<u64> {
        self.0.lock().keys().copied().collect()
    }
}

impl Cluster {
    /// Whether a replica has been silent for the whole window, all of which we could have heard it in.
    pub(super) fn is_gone(&self, process: u64, nats: &Connection) -> bool {
        let heard = self.peers.0.lock().get(&process).map_or(nats.since, |peer| nats.since.max(peer.heard));
        heard.elapsed() >= self.nats.settings.catch_up_window
    }

    /// Speaks and listens until the hub closes, and then hands over what it has not finished.
    pub(super) async fn talk(self: Arc<Self>, process: u64) -> Result<(), Error> {
        // It listens from the moment that it is ready, when a rolling update stops an older replica.
        let mut changes = self.state.subscribe();
        let store = loop {
            match self.connection() {
                Ok(nats) => break nats.store.clone(),
                Err(error) if self.leaving.is_cancelled() || self.hub().is_none() => return Err(error),
                Err(_) => drop(tokio::time::timeout(Duration::from_millis(100), changes.changed()).await),
            }
        };
        let to_one = store.client.queue_subscribe(Signal::Adopt.subject(&store), "replicas".into());
        let mut messages = select(store.subscribe(Kind::Peers, "all.*").await?, to_one.await.map_err(failed)?);
        let window = self.nats.settings.catch_up_window;
        let mut beats = tokio::time::interval((window / 5).min(Duration::from_secs(1)));
        beats.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        while self.hub().is_some() {
            tokio::select! {
                () = self.leaving.cancelled() => break,
                Some(message) = messages.next() => self.hear(&message, &store, process).unwrap_or_default(),
                _ = beats.tick() => if self.connection().is_ok() {
                    let silent: Vec<_> = self.peers.0.lock().extract_if(|_, it| it.heard.elapsed() >= window).collect();
                    silent.into_iter().for_each(|(_, peer)| self.adopt(peer.leftovers));
                    tell(&store, Signal::Alive, process, &self.leftovers()).await;
                },
            }
        }
        let _ = messages.get_mut().1.unsubscribe().await;
        for keys in self.leftovers().chunks(MAX_KEYS) {
            tell(&store, Signal::Adopt, process, keys).await;
        }
        self.connection()?.store.client.flush().await.map_err(failed)
    }

    fn hear(self: &Arc<Self>, message: &Message, store: &Store, ourselves: u64) -> Option<()> {
        let text = str::from_utf8(&message.payload).ok()?;
        let (first_line, rest) = text.split_once('\n').unwrap_or((text, ""));
        let mut words = first_line.split(' ');
        let process = words.next()?.parse().ok().filter(|it| *it != ourselves)?;
        let keys: Vec<_> = words.filter_map(SessionKey::parse).collect();
        let mut signals = [Signal::Alive, Signal::Yield, Signal::Adopt, Signal::Unstored, Signal::History].into_iter();
        match signals.find(|it| *message.subject == it.subject(store))? {
            Signal::Alive => drop(self.peers.0.lock().insert(process, Peer { heard: Instant::now(), leftovers: keys })),
            Signal::Yield => self.logs.get(keys.first()?)?.hold_back(),
            Signal::History => self.answer_with_history(*keys.first()?, message.reply.clone()?, store)?,
            Signal::Adopt => self.adopt(keys),
            Signal::Unstored => self.logs.get(keys.first()?).map(|it| it.clone())?.hear_unstored(rest)?,
        }
        Some(())
    }

    fn leftovers(&self) -> Vec<SessionKey> {
        self.all_logs().iter().filter(|log| log.has_leftovers()).map(|log| log.handle.address.key).collect()
    }

    /// Reading a session makes this replica follow it until its leftovers are gone.
    fn adopt(self: &Arc<Self>, keys: Vec<SessionKey>) {
        let cluster = self.clone();
        tokio::spawn(async move {
            for key in keys {
                if let (Ok(Some(topic)), Some(hub)) = (cluster.topic_of(key).await, cluster.hub()) {
                    let _ = hub.read(&Address::new(topic, None), |_| ()).await;
                }
            }
        });
    }
}
