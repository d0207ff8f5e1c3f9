//! Races writers on one report, records what everyone saw, and checks that record.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
    time::Duration,
};

use api::{session_event::Kind, subscribe_response::Item};
use parking_lot::Mutex;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::*;

/// Each update adds one Observation, whose id no other update has.
#[derive(Clone, Debug, PartialEq)]
pub enum Seen {
    Snapshot { version: String, content: Vec<String> },
    Update { prior: String, version: String, added: String },
}

#[derive(Clone, Debug, Default)]
pub struct History {
    /// For each acknowledged update, the version that its writer named and the id that it added.
    pub acknowledged: Vec<(String, String)>,
    /// The ids of updates that were refused outright.
    pub refused: Vec<String>,
    /// What each subscriber saw, starting with a snapshot.
    pub observers: Vec<Vec<Seen>>,
    /// What get-context returned at the end.
    pub version: String,
    pub content: Vec<String>,
}

impl History {
    /// No acknowledged update lost or applied twice, one unbroken chain of versions, one order for all.
    pub fn check(&self) -> Result<(), String> {
        let ensure = |holds: bool, fault: &str| if holds { Ok(()) } else { Err(fault.to_owned()) };
        let priors: BTreeSet<_> = self.acknowledged.iter().map(|(prior, _)| prior).collect();
        ensure(priors.len() == self.acknowledged.len(), "a version had two winners")?;
        ensure(self.acknowledged.iter().all(|(_, id)| self.content.contains(id)), "an acknowledged update was lost")?;
        ensure(self.refused.iter().all(|id| !self.content.contains(id)), "a refused update was applied")?;

        // Content keeps the order of first adding, so each version must stand for one prefix of it.
        let mut lengths = HashMap::from([(self.version.clone(), self.content.len())]);
        for (prior, id) in &self.acknowledged {
            lengths.insert(prior.clone(), self.content.iter().position(|it| it == id).unwrap());
        }
        for observer in &self.observers {
            let (mut at, mut known) = (String::new(), Vec::new());
            for seen in observer {
                match seen {
                    Seen::Snapshot { version, content } => {
                        ensure(content.starts_with(&known), "a snapshot went back in time")?;
                        (at, known) = (version.clone(), content.clone());
                    }
                    Seen::Update { prior, version, added } => {
                        ensure(!known.contains(added), "an update was applied twice")?;
                        ensure(*prior == at, "the chain of versions is broken")?;
                        at.clone_from(version);
                        known.push(added.clone());
                    }
                }
                let length = *lengths.entry(at.clone()).or_insert(known.len());
                ensure(length == known.len() && self.content.starts_with(&known), "subscribers saw different orders")?;
            }
            ensure(at == self.version, "a subscriber ended in another state than get-context")?;
        }
        Ok(())
    }
}

/// Writers and subscribers at work on [`REPORT`], which must be open.
#[derive(Default)]
pub struct Race {
    history: Arc<Mutex<History>>,
    writers: JoinSet<()>,
    observers: JoinSet<()>,
    stop: CancellationToken,
}

enum Outcome {
    Accepted,
    Stale,
    Unknown,
}

impl Race {
    /// A writer that moves on to the next of `services` whenever one fails it.
    pub fn grpc_writer(&mut self, services: Vec<Service>) {
        let reading = services.clone();
        self.writer(
            move |turn| {
                let service = reading[turn % reading.len()].clone();
                async move { Some(service.context(REPORT).await.ok()??.version_id) }
            },
            move |turn, version, id| {
                let service = services[turn % services.len()].clone();
                async move {
                    match service
                        .update(api::UpdateContentRequest { event_id: id.clone(), ..measurement(&version, &id) })
                        .await
                    {
                        Ok(_) => Outcome::Accepted,
                        Err(status) if status.code() == tonic::Code::Aborted => Outcome::Stale,
                        Err(status) if status.code() == tonic::Code::InvalidArgument => panic!("{status}"),
                        Err(_) => Outcome::Unknown,
                    }
                }
            },
        );
    }

    pub fn http_writer(&mut self, client: &Client) {
        let (reading, writing) = (client.clone(), client.clone());
        self.writer(
            move |_| {
                let reply = Reply::try_to(reading.request(reqwest::Method::GET, &format!("/{TOPIC}")));
                async move {
                    Some(reply.await.ok().filter(|it| it.status == 200)?.json()["context.versionId"].as_str()?.into())
                }
            },
            move |_, version, id| {
                let body = with(measure(&version, &id), "/id", id).to_string();
                let reply = Reply::try_to(writing.request(reqwest::Method::POST, "").body(body));
                async move {
                    match reply.await {
                        Ok(reply) if reply.status == 202 => Outcome::Accepted,
                        Ok(reply) if reply.header("fhircast-error") == "VERSION_CONFLICT" => Outcome::Stale,
                        Ok(reply) if reply.status != 503 => panic!("{reply:?}"),
                        _ => Outcome::Unknown,
                    }
                }
            },
        );
    }

    pub async fn grpc_observer(&mut self, service: &Service) {
        let (mut stream, record) = (service.subscribe(on_topic()).await.unwrap(), self.recorder());
        self.observers.spawn(async move {
            while let Ok(Some(response)) = stream.0.message().await {
                match response.item.unwrap() {
                    Item::Snapshot(session) => {
                        let context = &session.contexts[0];
                        record(Seen::Snapshot {
                            version: context.version_id.clone(),
                            content: context.content.iter().map(|it| it.id.clone()).collect(),
                        });
                    }
                    Item::Event(api::SessionEvent { kind: Some(Kind::Update(it)), .. }) => {
                        record(Seen::Update {
                            prior: it.prior_version_id,
                            version: it.version_id,
                            added: it.puts[0].id.clone(),
                        });
                    }
                    _ => {}
                }
            }
        });
    }

    /// It must join before any writer, since a socket is sent no content.
    pub async fn socket_observer(&mut self, client: &Client) {
        let (mut app, record) = (client.join(REPORT_EVENTS).await, self.recorder());
        record(Seen::Snapshot { version: text(&app.next().await["event"]["context.versionId"]), content: Vec::new() });
        self.observers.spawn(async move {
            loop {
                let event = &app.next().await["event"];
                let added = text(&event["context"][1]["resource"]["entry"][0]["resource"]["id"]);
                record(Seen::Update {
                    prior: text(&event["context.priorVersionId"]),
                    version: text(&event["context.versionId"]),
                    added,
                });
            }
        });
    }

    /// Waits for this many more acknowledged updates.
    pub async fn progress(&self, count: usize) {
        let goal = self.history.lock().acknowledged.len() + count;
        eventually(async || self.history.lock().acknowledged.len() >= goal).await;
    }

    pub async fn finish(mut self, client: &Client) -> History {
        self.stop.cancel();
        soon(self.writers.join_all()).await;
        let content = client.content().await.iter().map(|it| text(&it["id"])).collect();
        let last = client.version().await;
        let has_caught_up = |seen: &Vec<Seen>| matches!(seen.last(), Some(Seen::Snapshot { version, .. } | Seen::Update { version, .. }) if *version == last);
        eventually(async || {
            self.history.lock().observers.iter().all(has_caught_up) || self.observers.try_join_next().is_some()
        })
        .await;
        History { version: last, content, ..self.history.lock().clone() }
    }

    fn recorder(&self) -> impl Fn(Seen) + use<> {
        let history = self.history.clone();
        let index = history.lock().observers.len();
        history.lock().observers.push(Vec::new());
        move |seen| history.lock().observers[index].push(seen)
    }

    /// Sends each update again, under its id, until its outcome is known.
    fn writer<R, W>(
        &mut self,
        read: impl Fn(usize) -> R + Send + 'static,
        write: impl Fn(usize, String, String) -> W + Send + 'static,
    ) where
        R: Future<Output = Option<String>> + Send,
        W: Future<Output = Outcome> + Send,
    {
        let (history, stop, mut turn) = (self.history.clone(), self.stop.clone(), self.writers.len());
        self.writers.spawn(async move {
            let mut attempt = None;
            while attempt.is_some() || !stop.is_cancelled() {
                let outcome = match attempt.clone() {
                    Some((version, id)) => write(turn, version, id).await,
                    None => {
                        attempt = read(turn).await.map(|version| (version, uuid::Uuid::new_v4().to_string()));
                        if attempt.is_some() {
                            continue;
                        }
                        Outcome::Unknown
                    }
                };
                match outcome {
                    Outcome::Accepted => history.lock().acknowledged.extend(attempt.take()),
                    Outcome::Stale => history.lock().refused.extend(attempt.take().map(|(_, id)| id)),
                    Outcome::Unknown => turn += 1,
                }
                // The pause keeps a retry within the session's memory of its last 256 requests.
                tokio::time::sleep(Duration::from_millis(fastrand::u64(1..20))).await;
            }
        });
    }
}
