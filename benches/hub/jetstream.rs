//! NATS on loopback, and the least that a replica could do with it.

use std::{
    net::TcpListener,
    process::{Command, Stdio},
    time::Duration,
};

use async_nats::jetstream::{self, consumer::pull, message::PublishMessage, stream};
use futures_util::StreamExt;
use tempfile::TempDir;

use crate::{
    events,
    load::{Outcome, schedules},
    process::{Probe, Process, Server},
};

pub struct Nats {
    pub address: String,
    process: Process,
    _storage: TempDir,
}

impl Nats {
    pub async fn start() -> Self {
        let (storage, address) =
            (TempDir::new().unwrap(), TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap());
        let mut command = Command::new("nats-server");
        command.args(["-a", "127.0.0.1", "-p", &address.port().to_string(), "-js", "-sd"]).arg(storage.path());
        let process =
            Process(command.stderr(Stdio::null()).spawn().expect("nats-server is not on PATH; run scripts/bench"));
        while tokio::net::TcpStream::connect(address).await.is_err() {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        Self { address: address.to_string(), process, _storage: storage }
    }

    pub fn probe(&self) -> Probe {
        Probe(self.process.0.id())
    }

    pub async fn replica(&self, flags: &[&str]) -> Server {
        let replica = Server::sidecar(&[&["--nats-url", &self.address], flags].concat());
        while replica.admin_page("/readyz").await != "ready\n" {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        replica
    }

    /// The same events through a work queue, each timed to its delivery to a worker that waits on a second connection.
    pub async fn bare_queue(&self, per_second: f64, time: Duration) -> Outcome {
        let connect = async || jetstream::new(async_nats::connect(&self.address).await.unwrap());
        let (writer, reader) = (connect().await, connect().await);
        let config = stream::Config {
            name: "queue".into(),
            retention: stream::RetentionPolicy::WorkQueue,
            ..Default::default()
        };
        let workers = pull::Config { durable_name: Some("workers".into()), ..Default::default() };
        let consumer = reader.create_stream(config).await.unwrap().create_consumer(workers).await.unwrap();
        let (mut tasks, mut delays) = (consumer.messages().await.unwrap(), Vec::new());
        let mut schedule = schedules(1, per_second, time).remove(0);
        while let Some(due) = schedule.recv().await {
            let stored = writer.publish("queue", events::open_or_close("bare", 0, due).into()).await.unwrap();
            let task = tasks.next().await.unwrap().unwrap();
            delays.push(due.elapsed());
            task.ack().await.unwrap();
            stored.await.unwrap();
        }
        Outcome::of(vec![(delays.len(), delays)], time, Duration::ZERO)
    }

    /// Conditional publishes of the same events, each timed to its delivery on a second connection.
    pub async fn bare(&self, per_second: f64, time: Duration) -> Outcome {
        let writer = jetstream::new(async_nats::connect(&self.address).await.unwrap());
        let reader = async_nats::connect(&self.address).await.unwrap();
        let mut live = reader.subscribe("bare.live").await.unwrap();
        reader.flush().await.unwrap();
        let republish =
            stream::Republish { source: "bare.log".into(), destination: "bare.live".into(), headers_only: false };
        let config = stream::Config {
            name: "bare".into(),
            subjects: vec!["bare.log".into()],
            republish: Some(republish),
            ..Default::default()
        };
        writer.create_stream(config).await.unwrap();

        let (mut schedule, mut sequence, mut delays) = (schedules(1, per_second, time).remove(0), 0, Vec::new());
        while let Some(due) = schedule.recv().await {
            let event = events::open_or_close("bare", sequence, due);
            let message = PublishMessage::build().payload(event.into()).expected_last_subject_sequence(sequence);
            let stored = writer.send_publish("bare.log", message).await.unwrap();
            let delivered = live.next().await.unwrap();
            delays.push(events::find_id(str::from_utf8(&delivered.payload).unwrap()).unwrap().1);
            sequence = stored.await.unwrap().sequence;
        }
        Outcome::of(vec![(delays.len(), delays)], time, Duration::ZERO)
    }
}
