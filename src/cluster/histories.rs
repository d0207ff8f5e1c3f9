//! Histories are in each replica's memory, so one that is asked for a history asks all the others.

use std::{collections::HashSet, time::Duration};

use async_nats::Subject;
use futures_util::StreamExt;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, timeout_at};

use super::{
    Cluster,
    signal::Signal,
    store::{Store, failed},
};
use crate::{history::Entry, hub::SessionKey, protocol::Error};

/// For a replica that has just died, or is of a release that keeps no history.
const PATIENCE: Duration = Duration::from_millis(500);
/// By then every other replica has been heard from.
const INTRODUCTIONS: Duration = Duration::from_secs(2);

#[derive(Serialize, Deserialize)]
struct Reply {
    process: u64,
    entries: Vec<Entry>,
}

impl Cluster {
    pub(super) async fn ask_for_history(&self, key: SessionKey) -> Result<Vec<Entry>, Error> {
        let (nats, ourselves) = (self.connection()?, self.hub().map_or(0, |hub| hub.shared.process));
        let (client, mut awaited) = (&nats.store.client, HashSet::<u64>::from_iter(self.peers.processes()));
        let knows_all = nats.since.elapsed() > INTRODUCTIONS;
        let (inbox, question) = (client.new_inbox(), format!("{ourselves} {}", key.to_hex()));
        let mut replies = client.subscribe(inbox.clone()).await.map_err(failed)?;
        client
            .publish_with_reply(Signal::History.subject(&nats.store), inbox, question.into())
            .await
            .map_err(failed)?;
        let (deadline, mut all) = (Instant::now() + PATIENCE, Vec::new());
        while !(knows_all && awaited.is_empty())
            && let Ok(Some(message)) = timeout_at(deadline, replies.next()).await
        {
            if let Ok(Reply { process, entries }) = serde_json::from_slice(&message.payload) {
                awaited.remove(&process);
                all.extend(entries);
            }
        }
        Ok(all)
    }

    /// With as many of the latest entries as fit a message.
    pub(super) fn answer_with_history(&self, key: SessionKey, inbox: Subject, store: &Store) -> Option<()> {
        let hub = self.hub()?;
        let mut reply = Reply { process: hub.shared.process, entries: hub.history_here(key) };
        let message = loop {
            let message = serde_json::to_vec(&reply).ok()?;
            if message.len() <= store.capacity() || reply.entries.is_empty() {
                break message;
            }
            reply.entries.drain(..reply.entries.len().div_ceil(4));
        };
        let client = store.client.clone();
        tokio::spawn(async move { client.publish(inbox, message.into()).await });
        Some(())
    }
}
