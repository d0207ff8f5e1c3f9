//! Sessions under load: as fast as their events are delivered, or at a fixed rate.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tokio::{
    sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel},
    task::JoinSet,
};

use crate::{
    apps::{self, Connection},
    events,
    process::Probe,
    services::{self, Writer},
};

/// More sessions than this share publishers, so that loads of different sizes are equally concurrent.
const MAX_PUBLISHERS: usize = 200;

pub struct Session {
    pub topic: String,
    /// Without one, reports are opened and closed over HTTP.
    pub writer: Option<Writer>,
    turn: u64,
    subscribers: JoinSet<()>,
    deliveries: (UnboundedSender<Duration>, UnboundedReceiver<Duration>),
}

impl Session {
    pub fn new() -> Self {
        let topic = uuid::Uuid::new_v4().to_string();
        Self { topic, writer: None, turn: 0, subscribers: JoinSet::new(), deliveries: unbounded_channel() }
    }

    pub async fn add_sockets(&mut self, hub: &mut Connection, count: usize) {
        for _ in 0..count {
            self.subscribers.spawn(apps::acknowledge(hub.subscribe(&self.topic).await, self.deliveries.0.clone()));
        }
    }

    /// Each on a connection of its own.
    pub async fn add_streams(&mut self, grpc: &str, count: usize) {
        for _ in 0..count {
            let service = services::connect(grpc).await;
            self.subscribers.spawn(services::follow(service, &self.topic, self.deliveries.0.clone()).await);
        }
    }

    pub async fn publish(&mut self, hub: &mut Connection, due: Instant) {
        match &mut self.writer {
            Some(writer) => writer.update(due).await,
            None => hub.publish(&self.topic, events::open_or_close(&self.topic, self.turn, due)).await,
        }
        self.turn += 1;
    }

    /// Waits until every subscriber has one more event, and adds how late each got it.
    pub async fn until_delivered(&mut self, delays: &mut Vec<Duration>) {
        let all = async {
            for _ in 0..self.subscribers.len() {
                delays.extend(self.deliveries.1.recv().await);
            }
        };
        tokio::time::timeout(Duration::from_secs(20), all).await.expect("an event was not delivered");
    }
}

pub struct Load {
    /// Each publisher, with the sessions that it serves in turn.
    publishers: Vec<(Connection, Vec<Session>)>,
}

pub struct Outcome {
    pub events_per_second: f64,
    /// In microseconds, like the percentiles.
    pub cpu_per_event: f64,
    pub p50: f64,
    pub p99: f64,
}

impl Load {
    pub async fn of(url: &str, sessions: Vec<Session>) -> Self {
        let mut publishers = Vec::new();
        for (index, session) in sessions.into_iter().enumerate() {
            if index < MAX_PUBLISHERS {
                publishers.push((Connection::to(url).await, Vec::new()));
            }
            publishers[index % MAX_PUBLISHERS].1.push(session);
        }
        Self { publishers }
    }

    /// Sessions of five acknowledging applications each.
    pub async fn of_apps(url: &str, count: usize) -> Self {
        Self::of(url, sessions_of_apps(url, count).await).await
    }

    /// Each publisher sends its next event once its last has reached every subscriber.
    pub async fn flat_out(&mut self, server: Probe, time: Duration) -> Outcome {
        let mut run = async |time| {
            let (before, start) = (server.cpu_time(), Instant::now());
            let runs = self.publishers.iter_mut().map(async |(hub, sessions)| {
                let (mut events, mut delays) = (0, Vec::new());
                while start.elapsed() < time {
                    sessions.rotate_left(1);
                    let session = &mut sessions[0];
                    session.publish(hub, Instant::now()).await;
                    session.until_delivered(&mut delays).await;
                    events += 1;
                }
                (events, delays)
            });
            Outcome::of(join_all(runs).await, start.elapsed(), server.cpu_time() - before)
        };
        run(time / 5).await;
        run(time).await
    }

    /// Events fall due evenly, whatever became of the earlier ones. Each publisher has one session.
    pub async fn at_rate(&mut self, server: Probe, per_second: f64, time: Duration) -> Outcome {
        self.flat_out(server, time / 10).await;
        let (before, start) = (server.cpu_time(), Instant::now());
        let schedules = schedules(self.publishers.len(), per_second, time);
        let runs = self.publishers.iter_mut().zip(schedules).map(async |((hub, sessions), mut schedule)| {
            let (mut events, mut delays) = (0, Vec::new());
            while let Some(due) = schedule.recv().await {
                sessions[0].publish(hub, due).await;
                events += 1;
            }
            for _ in 0..events {
                sessions[0].until_delivered(&mut delays).await;
            }
            (events, delays)
        });
        Outcome::of(join_all(runs).await, start.elapsed(), server.cpu_time() - before)
    }
}

/// Deals the times at which events fall due to `count` publishers, each as it comes.
pub fn schedules(count: usize, per_second: f64, time: Duration) -> Vec<UnboundedReceiver<Instant>> {
    let (clocks, schedules): (Vec<_>, Vec<_>) = (0..count).map(|_| unbounded_channel()).unzip();
    // Tokio's timers count in milliseconds, which is more than what is being measured.
    std::thread::spawn(move || {
        let start = Instant::now();
        for (index, clock) in clocks.iter().cycle().enumerate().take((per_second * time.as_secs_f64()) as usize) {
            let due = start + Duration::from_secs_f64(index as f64 / per_second);
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
            clock.send(due).unwrap();
        }
    });
    schedules
}

pub async fn sessions_of_apps(url: &str, count: usize) -> Vec<Session> {
    let (mut hub, mut sessions) = (Connection::to(url).await, Vec::new());
    for _ in 0..count {
        let mut session = Session::new();
        session.add_sockets(&mut hub, 5).await;
        sessions.push(session);
    }
    sessions
}

impl Outcome {
    pub fn of(runs: Vec<(usize, Vec<Duration>)>, time: Duration, cpu_time: Duration) -> Self {
        let events = runs.iter().map(|(events, _)| events).sum::<usize>() as f64;
        let mut delays: Vec<_> = runs.into_iter().flat_map(|(_, delays)| delays).collect();
        delays.sort_unstable();
        let percentile = |rank: usize| delays[delays.len() * rank / 100].as_secs_f64() * 1e6;
        Self {
            events_per_second: events / time.as_secs_f64(),
            cpu_per_event: cpu_time.as_secs_f64() * 1e6 / events,
            p50: percentile(50),
            p99: percentile(99),
        }
    }
}
