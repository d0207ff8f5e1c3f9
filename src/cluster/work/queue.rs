//! One queue: a work-queue stream, in which a task is the one message on its subject.

use std::{sync::Arc, time::Duration};

use async_nats::{
    HeaderMap, header,
    jetstream::{
        consumer::{AckPolicy, pull},
        stream::{Config, DiscardPolicy, Info, RetentionPolicy},
    },
};
use bytes::Bytes;
use serde::{Deserialize, de::IgnoredAny};
use serde_json::json;

use super::{
    api::Api,
    stored::{Place, StoredTask, read_content, write_content},
};
use crate::{
    cluster::{
        record::Sequence,
        store::{failed, part_size_of},
    },
    fhir::Systems,
    large::off_thread,
    protocol::Error,
    session::Context,
    work::{LEASE, Name, Queue, Stats, Task},
};

pub const CONSUMER: &str = "workers";
/// Content that is larger goes into parts, since a replica keeps a task's own message while a worker has the task.
const MAX_INLINE: usize = 32 << 10;

#[derive(Clone)]
pub struct NatsQueue {
    pub api: Api,
    pub name: Name,
    pub stream: String,
    systems: Arc<Systems>,
    retention: Duration,
}

impl NatsQueue {
    pub fn new(api: Api, name: Name, systems: Arc<Systems>, retention: Duration) -> Self {
        Self { stream: format!("{}~{name}", api.0.settings.prefix), api, name, systems, retention }
    }

    pub async fn create(&self, queue: &Queue) -> Result<(), Error> {
        self.api.create_stream(self.config(queue)).await?;
        let config = pull::Config {
            durable_name: Some(CONSUMER.into()),
            filter_subject: self.subject("*", "task"),
            ack_policy: AckPolicy::Explicit,
            ack_wait: LEASE,
            // With a limit, tasks that keep failing would hold up the others.
            max_ack_pending: -1,
            max_waiting: 65_536,
            ..Default::default()
        };
        let request = json!({"stream_name": self.stream, "config": config});
        let created =
            self.api.call::<IgnoredAny>(format!("CONSUMER.CREATE.{}.{CONSUMER}", self.stream), request).await?;
        created.map(drop).ok_or_else(|| failed("a queue has gone"))
    }

    pub async fn delete(&self) -> Result<(), Error> {
        self.api.call::<IgnoredAny>(format!("STREAM.DELETE.{}", self.stream), json!({})).await.map(drop)
    }

    pub async fn push(&self, queue: &Queue, task: &Task, content: Option<&Arc<Context>>) -> Result<(), Error> {
        let (part_size, mut parts) = (part_size_of(self.api.client().await?), Vec::new());
        let write = async |subject: String, headers, bytes| {
            self.api.write(&subject, headers, bytes, || self.config(queue)).await
        };
        let json = match content.cloned() {
            Some(_) if self.find(&task.name).await?.is_some() => return Ok(()),
            Some(context) => Some(off_thread(context.size(), move || write_content(&context)).await?),
            None => None,
        };
        let content = match json {
            Some(json) if json.text().len() > MAX_INLINE.min(part_size / 2) => {
                for part in json.text().as_bytes().chunks(part_size) {
                    let subject = self.subject(task.name.as_str(), "part");
                    parts.extend(write(subject, HeaderMap::new(), Bytes::copy_from_slice(part)).await?);
                }
                Some(Place::Parts(parts.clone()))
            }
            json => json.map(Place::Here),
        };
        let mut only_one = HeaderMap::new();
        only_one.insert(header::NATS_EXPECTED_LAST_SUBJECT_SEQUENCE, "0");
        let message = StoredTask { task: task.clone(), content }.write()?.into();
        if write(self.subject(task.name.as_str(), "task"), only_one, message).await?.is_none() {
            for part in parts {
                self.api.delete(&self.stream, part).await?;
            }
        }
        Ok(())
    }

    pub async fn find(&self, task: &Name) -> Result<Option<(Sequence, StoredTask)>, Error> {
        let message = self.api.get(&self.stream, json!({"last_by_subj": self.subject(task.as_str(), "task")})).await?;
        message.map(|it| Ok((it.sequence, StoredTask::read(&it.payload)?))).transpose()
    }

    pub async fn content(&self, place: &Place) -> Result<Option<Context>, Error> {
        let mut joined = Vec::new();
        match place {
            Place::Here(json) => joined.extend(json.text().as_bytes()),
            Place::Parts(parts) => {
                for sequence in parts {
                    let Some(part) = self.api.get(&self.stream, json!({"seq": sequence})).await? else {
                        return Ok(None);
                    };
                    joined.extend(part.payload);
                }
            }
        }
        let systems = self.systems.clone();
        Ok(off_thread(joined.len(), move || read_content(&joined, &systems)).await)
    }

    pub async fn remove(&self, task: &Name) -> Result<(), Error> {
        let any = json!({"last_by_subj": self.subject(task.as_str(), "*")});
        while let Some(message) = self.api.get(&self.stream, any.clone()).await? {
            self.api.delete(&self.stream, message.sequence).await?;
        }
        Ok(())
    }

    /// It may be one of which a process that died has left only parts.
    pub async fn oldest(&self) -> Result<Option<Name>, Error> {
        let first = self.api.get(&self.stream, json!({"seq": 1, "next_by_subj": self.subject("*", "*")})).await?;
        Ok(first.and_then(|it| Name::parse(it.subject.rsplit('.').nth(1)?)))
    }

    pub async fn stats(&self) -> Result<Stats, Error> {
        #[derive(Deserialize)]
        struct Consumer {
            num_pending: u64,
            num_ack_pending: u64,
        }
        let info = self.api.call::<Info>(format!("STREAM.INFO.{}", self.stream), json!({})).await?;
        let Some(state) = info.map(|it| it.state).filter(|it| it.messages > 0) else { return Ok(Stats::default()) };
        let consumer = self.api.call::<Consumer>(format!("CONSUMER.INFO.{}.{CONSUMER}", self.stream), json!({})).await;
        let tasks = consumer.ok().flatten().map_or(state.messages, |it| it.num_pending + it.num_ack_pending);
        Ok(Stats { tasks, bytes: state.bytes, oldest: Some(state.first_timestamp.into()) })
    }

    fn config(&self, Queue { group, event, .. }: &Queue) -> Config {
        Config {
            name: self.stream.clone(),
            description: Some(format!("The {event} tasks of the group {group}")),
            subjects: vec![self.subject("*", "*")],
            retention: RetentionPolicy::WorkQueue,
            discard: DiscardPolicy::New,
            // For when no sidecar is left to drop them.
            max_age: 2 * self.retention + Duration::from_secs(120),
            ..Config::default()
        }
    }

    fn subject(&self, task: &str, kind: &str) -> String {
        format!("{}.queue.{}.{task}.{kind}", self.api.0.settings.prefix, self.name)
    }
}
