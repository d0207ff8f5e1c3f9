//! Pulling one task from a consumer, and answering for it.

use std::{sync::Arc, time::Duration};

use async_nats::{Client, Message, StatusCode, Subject, Subscriber};
use futures_util::{StreamExt, future::BoxFuture};
use serde_json::json;

use super::{
    api::Api,
    queue::{CONSUMER, NatsQueue},
    stored::StoredTask,
};
use crate::{
    cluster::{client::REQUEST_TIMEOUT, store::failed},
    hub::Outcome,
    protocol::Error,
    session::Context,
    work::{Claim, Name, Task},
};

/// How long a pull waits. One that a consumer has forgotten, in a change of leader, is missed no longer.
const PULL_TIME: Duration = Duration::from_secs(2);

pub async fn take(api: &Api, queues: Vec<NatsQueue>) -> Result<Option<Box<dyn Claim>>, Error> {
    let client = api.client().await?;
    // Pulls that wait on several backlogs would each bring a task, and there is room for one.
    for queue in queues.iter().filter(|_| queues.len() > 1) {
        if let Some(claim) = pull(client, std::slice::from_ref(queue), json!({"batch": 1, "no_wait": true})).await? {
            return Ok(Some(claim));
        }
    }
    pull(client, &queues, json!({"batch": 1, "expires": PULL_TIME.as_nanos() as u64})).await
}

async fn pull(
    client: &Client,
    queues: &[NatsQueue],
    request: serde_json::Value,
) -> Result<Option<Box<dyn Claim>>, Error> {
    let inbox = client.new_inbox();
    let mut replies =
        Replies { client: client.clone(), messages: Some(client.subscribe(inbox.clone()).await.map_err(failed)?) };
    for queue in queues {
        let subject = format!("$JS.API.CONSUMER.MSG.NEXT.{}.{CONSUMER}", queue.stream);
        client.publish_with_reply(subject, inbox.clone(), request.to_string().into()).await.map_err(failed)?;
    }
    for _ in queues {
        let message = tokio::time::timeout(PULL_TIME + REQUEST_TIMEOUT / 3, replies.next()).await;
        let message = message.ok().flatten().ok_or_else(|| failed("a queue does not answer"))?;
        // Nothing else is on its way.
        let inbox = replies.messages.take_if(|_| queues.len() == 1);
        match message.status {
            None | Some(StatusCode::OK) => return Ok(NatsClaim::of(message, queues, inbox).map(|it| Box::new(it) as _)),
            Some(StatusCode::NOT_FOUND | StatusCode::TIMEOUT) => {}
            Some(status) => return Err(failed(format!("a queue answers {status}"))),
        }
    }
    Ok(None)
}

/// When it is dropped, a task that is on its way is given back.
struct Replies {
    client: Client,
    messages: Option<Subscriber>,
}

impl Replies {
    async fn next(&mut self) -> Option<Message> {
        self.messages.as_mut()?.next().await
    }
}

impl Drop for Replies {
    fn drop(&mut self) {
        let (Some(mut messages), Ok(runtime)) = (self.messages.take(), tokio::runtime::Handle::try_current()) else {
            return;
        };
        let client = self.client.clone();
        runtime.spawn(tokio::time::timeout(REQUEST_TIMEOUT, async move {
            let _ = messages.drain().await;
            while let Some(message) = messages.next().await {
                if let Some(reply) = message.reply {
                    let _ = client.publish(reply, "-NAK".into()).await;
                }
            }
        }));
    }
}

struct NatsClaim {
    queue: NatsQueue,
    stored: StoredTask,
    attempt: u32,
    reply: Subject,
    /// Dropping it writes to NATS, which must not come before the task has gone out to its worker.
    _inbox: Option<Subscriber>,
}

impl NatsClaim {
    /// One that cannot be read may be a later release's, so it is left to come again.
    fn of(message: Message, queues: &[NatsQueue], inbox: Option<Subscriber>) -> Option<Self> {
        let reply = message.reply?;
        // The subject to answer on has the stream, the consumer and the count of deliveries in a row.
        let mut tokens = reply.split('.').skip_while(|token| queues.iter().all(|it| it.stream != *token));
        let stream = tokens.next()?;
        let queue = queues.iter().find(|it| it.stream == stream)?.clone();
        let attempt = tokens.nth(1)?.parse().ok()?;
        let stored =
            StoredTask::read(&message.payload).inspect_err(|error| tracing::warn!(error.message, "a task is skipped"));
        Some(Self { queue, stored: stored.ok()?, attempt, reply, _inbox: inbox })
    }

    async fn answer(&self, words: String) {
        if let Ok(client) = self.queue.api.client().await {
            let _ = client.publish(self.reply.clone(), words.into()).await;
        }
    }
}

impl Claim for NatsClaim {
    fn task(&self) -> &Task {
        &self.stored.task
    }

    fn queue(&self) -> &Name {
        &self.queue.name
    }

    fn attempt(&self) -> u32 {
        self.attempt
    }

    fn content(&self) -> Outcome<'_, Option<Arc<Context>>> {
        Box::pin(async {
            let Some(place) = &self.stored.content else { return Ok(None) };
            Ok(self.queue.content(place).await?.map(Arc::new))
        })
    }

    fn renew(&self) -> BoxFuture<'_, ()> {
        Box::pin(self.answer("+WPI".into()))
    }

    fn give_back(&self, pause: Duration) -> BoxFuture<'_, ()> {
        let delay =
            if pause.is_zero() { String::new() } else { format!(" {}", json!({"delay": pause.as_nanos() as u64})) };
        Box::pin(self.answer(format!("-NAK{delay}")))
    }

    fn complete(&self) -> BoxFuture<'_, ()> {
        Box::pin(async {
            self.answer("+ACK".into()).await;
            if self.stored.has_parts() {
                let _ = self.queue.remove(&self.stored.task.name).await;
            }
        })
    }
}
