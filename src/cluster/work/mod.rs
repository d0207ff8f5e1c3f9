//! Work groups on JetStream: a work-queue stream with one consumer for each [`queue`], and one stream as the ledger.
//!
//! None of them is made before it is written to, and the sessions' stream has no part in it.

mod api;
mod claim;
mod queue;
mod stored;

use std::{sync::Arc, time::Duration};

use api::Api;
use async_nats::{HeaderMap, header, jetstream::stream::Config};
use bytes::Bytes;
use futures_util::{StreamExt, future::BoxFuture, stream::BoxStream};
use queue::NatsQueue;
use serde_json::json;

use super::client::Nats;
use crate::{
    fhir::Systems,
    hub::Outcome,
    session::Context,
    work::{Claim, Entry, Name, Queue, Revision, Stats, Store, Task},
};

pub struct NatsStore {
    api: Api,
    /// Keeps the entries of each hub apart.
    hub: Name,
    systems: Arc<Systems>,
    retention: Duration,
}

impl NatsStore {
    /// `hub` is an upstream hub's name, or empty for our own.
    pub fn new(nats: Arc<Nats>, hub: &str, systems: Arc<Systems>, retention: Duration) -> Self {
        Self { api: Api(nats), hub: Name::of(&[hub]), systems, retention }
    }

    fn prefix(&self) -> &str {
        &self.api.0.settings.prefix
    }

    /// No prefix has a tilde, so no stream of another hub's has this name.
    fn ledger(&self) -> String {
        format!("{}~ledger", self.prefix())
    }

    fn subject_of(&self, key: &str) -> String {
        format!("{}.ledger.{}.{key}", self.prefix(), self.hub)
    }

    fn signal_subject(&self) -> String {
        format!("{}.peers.work.{}", self.prefix(), self.hub)
    }

    fn queue(&self, name: &Name) -> NatsQueue {
        NatsQueue::new(self.api.clone(), name.clone(), self.systems.clone(), self.retention)
    }

    fn ledger_config(&self) -> Config {
        Config {
            name: self.ledger(),
            description: Some("FHIRcast work groups".into()),
            subjects: vec![format!("{}.ledger.>", self.prefix())],
            max_messages_per_subject: 1,
            allow_message_ttl: true,
            discard: async_nats::jetstream::stream::DiscardPolicy::New,
            ..Config::default()
        }
    }
}

impl Store for NatsStore {
    fn is_shared(&self) -> bool {
        true
    }

    fn check_access(&self) -> Outcome<'_, ()> {
        Box::pin(async {
            let (api, stream) = (&self.api, format!("{}~none", self.prefix()));
            let consumers =
                api.require_permission(format!("$JS.API.CONSUMER.INFO.{stream}.none"), "$JS.API.CONSUMER.>");
            match tokio::join!(consumers, api.require_permission(format!("$JS.ACK.{stream}.none.0"), "$JS.ACK.>")) {
                (Err(first), Err(second)) if first != second && first.reason == second.reason => {
                    Err(first.reason.because(format!("{}; {}", first.message, second.message)))
                }
                (first, second) => first.and(second),
            }
        })
    }

    fn get<'a>(&'a self, key: &'a str) -> Outcome<'a, Option<Entry>> {
        Box::pin(async move {
            let message = self.api.get(&self.ledger(), json!({"last_by_subj": self.subject_of(key)})).await?;
            Ok(message.map(|it| Entry { revision: it.sequence, value: it.payload }))
        })
    }

    fn put<'a>(
        &'a self,
        key: &'a str,
        value: Bytes,
        expected: Revision,
        keep: Option<Duration>,
    ) -> Outcome<'a, Option<Revision>> {
        let mut headers = HeaderMap::new();
        headers.insert(header::NATS_EXPECTED_LAST_SUBJECT_SEQUENCE, expected.to_string());
        keep.inspect(|it| headers.insert(header::NATS_MESSAGE_TTL, (it.as_secs() + 1).to_string()));
        Box::pin(async move { self.api.write(&self.subject_of(key), headers, value, || self.ledger_config()).await })
    }

    fn written_since<'a>(&'a self, kind: &'a str, mut revision: Revision) -> Outcome<'a, Vec<Entry>> {
        Box::pin(async move {
            let (stream, subject, mut entries) = (self.ledger(), self.subject_of(&format!("{kind}.*")), Vec::new());
            while let Some(next) = self.api.get(&stream, json!({"seq": revision + 1, "next_by_subj": subject})).await? {
                revision = next.sequence;
                entries.push(Entry { revision, value: next.payload });
            }
            Ok(entries)
        })
    }

    fn signal(&self, signal: Bytes) -> BoxFuture<'_, ()> {
        Box::pin(async {
            if let Ok(client) = self.api.client().await {
                let _ = client.publish(self.signal_subject(), signal).await;
            }
        })
    }

    fn signals(&self) -> BoxFuture<'_, BoxStream<'static, Bytes>> {
        Box::pin(async {
            loop {
                if let Ok(client) = self.api.client().await
                    && let Ok(messages) = client.subscribe(self.signal_subject()).await
                {
                    return messages.map(|it| it.payload).boxed();
                }
                tokio::time::sleep(Duration::from_millis(500)).await;
            }
        })
    }

    fn create<'a>(&'a self, queue: &'a Queue) -> Outcome<'a, ()> {
        Box::pin(async { self.queue(&queue.name).create(queue).await })
    }

    fn delete<'a>(&'a self, queue: &'a Name) -> Outcome<'a, ()> {
        Box::pin(async { self.queue(queue).delete().await })
    }

    fn push<'a>(&'a self, queue: &'a Queue, task: &'a Task, content: Option<&'a Arc<Context>>) -> Outcome<'a, ()> {
        Box::pin(async move { self.queue(&queue.name).push(queue, task, content).await })
    }

    fn take<'a>(&'a self, queues: &'a [Name]) -> Outcome<'a, Option<Box<dyn Claim>>> {
        Box::pin(claim::take(&self.api, queues.iter().map(|it| self.queue(it)).collect()))
    }

    fn find<'a>(&'a self, queue: &'a Name, task: &'a Name) -> Outcome<'a, Option<Task>> {
        Box::pin(async { Ok(self.queue(queue).find(task).await?.map(|(_, it)| it.task)) })
    }

    fn remove<'a>(&'a self, queue: &'a Name, task: &'a Name) -> Outcome<'a, ()> {
        Box::pin(async { self.queue(queue).remove(task).await })
    }

    fn oldest<'a>(&'a self, queue: &'a Name) -> Outcome<'a, Option<Name>> {
        Box::pin(async { self.queue(queue).oldest().await })
    }

    fn stats<'a>(&'a self, queue: &'a Queue) -> Outcome<'a, Stats> {
        Box::pin(async { self.queue(&queue.name).stats().await })
    }
}
