//! The measurements. Each run starts its servers anew, and the two sides of a ratio take turns.

use std::time::Duration;

use crate::{
    apps::Connection,
    events,
    jetstream::Nats,
    load::{Load, Outcome, Session, sessions_of_apps},
    process::{Probe, Server},
    services::{self, Writer},
};

/// Events a second at which each is over before the next is due.
const UNHURRIED: f64 = 400.0;
const KIB: f64 = 1024.0;

pub struct Suite {
    pub runs: usize,
    pub time: Duration,
}

impl Suite {
    pub async fn run(&self, only: &str) {
        println!("| measurement | figure | against | ratio | target |\n| --- | --- | --- | --- | --- |");
        macro_rules! measure {
            ($($name:ident),+) => { $(if stringify!($name).contains(only) { self.$name().await })+ };
        }
        measure!(fan_out, latency, updates, large_report, bridge, nats, memory, scale, stall);
    }

    pub async fn any_hub(&self, url: &str, server: Probe) {
        println!("idle: {:.1} MB", server.memory() / 1e6);
        for topics in [1, 200] {
            let mut load = Load::of_apps(url, topics).await;
            let [cpu, p50, p99] = self
                .medians(async || {
                    let outcome = load.flat_out(server, self.time).await;
                    [outcome.cpu_per_event, outcome.p50, outcome.p99]
                })
                .await;
            let memory = server.memory() / 1e6;
            println!("{topics} topics: CPU per event {cpu:.0} µs, p50 {p50:.0} µs, p99 {p99:.0} µs, {memory:.1} MB");
        }
    }

    async fn fan_out(&self) {
        for topics in [1, 200] {
            let cpu = async |server| self.apps_flat_out(server, topics).await.cpu_per_event;
            let figures = self.medians(async || [cpu(Server::sidecar(&[])).await, cpu(Server::relay()).await]).await;
            compare(&format!("CPU per event, {topics} topics"), figures, "µs", "the relay", 1.3);
        }
    }

    async fn latency(&self) {
        let [capacity] =
            self.medians(async || [self.apps_flat_out(Server::relay(), 200).await.events_per_second]).await;
        let rate = capacity / 2.0;
        let p99 = async |server: Server| {
            Load::of_apps(&server.url, 200).await.at_rate(server.probe, rate, self.time).await.p99
        };
        let figures = self.medians(async || [p99(Server::sidecar(&[])).await, p99(Server::relay()).await]).await;
        compare(&format!("p99 at {rate:.0} events a second, 200 topics"), figures, "µs", "the relay", 1.5);
    }

    async fn updates(&self) {
        for topics in [1, 200] {
            let relay = async || self.apps_flat_out(Server::relay(), topics).await.cpu_per_event;
            let figures = self.medians(async || [self.cpu_per_update(topics, 50).await, relay().await]).await;
            compare(&format!("CPU per `UpdateContent`, {topics} topics"), figures, "µs", "the relay", 2.0);
        }
    }

    async fn large_report(&self) {
        let figures =
            self.medians(async || [self.cpu_per_update(1, 5000).await, self.cpu_per_update(1, 50).await]).await;
        compare("CPU per update among 5,000 resources", figures, "µs", "among 50", 1.2);
    }

    async fn bridge(&self) {
        let p50 = async |is_bridged: bool| {
            let hub = Server::sidecar(&[]);
            let bridge = is_bridged.then(|| Server::sidecar(&["--upstream", &hub.url]));
            let (grpc, mut session) = (&bridge.as_ref().unwrap_or(&hub).grpc, Session::new());
            session.add_streams(grpc, 1).await;
            session.writer = Some(Writer::open(services::connect(grpc).await, &session.topic, 50).await);
            Load::of(&hub.url, vec![session]).await.at_rate(hub.probe, UNHURRIED, self.time).await.p50
        };
        let figures = self.medians(async || [p50(true).await, p50(false).await]).await;
        compare("p50 from `UpdateContent` to a stream, through a bridge", figures, "µs", "direct", 2.5);
    }

    async fn nats(&self) {
        let figures = self.medians(async || {
            let nats = Nats::start().await;
            let bare = nats.bare(UNHURRIED, self.time).await.p50;
            let (writing, reading, mut session) = (nats.replica(&[]).await, nats.replica(&[]).await, Session::new());
            session.add_sockets(&mut Connection::to(&reading.url).await, 1).await;
            [Load::of(&writing.url, vec![session]).await.at_rate(writing.probe, UNHURRIED, self.time).await.p50, bare]
        });
        compare("p50 from a POST on one replica to a socket on another", figures.await, "µs", "bare JetStream", 2.0);
    }

    async fn memory(&self) {
        let footprint = async |topics: usize| {
            let server = Server::sidecar(&[]);
            let idle = server.probe.memory();
            let each = || (server.probe.memory() - idle) / (5 * topics) as f64 / KIB;
            let mut sessions = sessions_of_apps(&server.url, topics).await;
            let (connected, mut hub) = (each(), Connection::to(&server.url).await);
            for session in &mut sessions {
                hub.publish(&session.topic, events::large(&session.topic)).await;
                session.until_delivered(&mut Vec::new()).await;
            }
            [idle / 1e6, connected, each()]
        };
        let [idle, few, used] = self.medians(async || footprint(200).await).await;
        let [_, many, _] = self.medians(async || footprint(2000).await).await;
        println!("| memory, idle | {idle:.1} MB | | | 15 MB |");
        println!("| memory per subscriber, of 1,000 | {few:.1} KiB | | | 12 KiB |");
        println!("| the same, after each has received 64 KiB | {used:.1} KiB | | | 24 KiB |");
        compare("memory per subscriber, of 10,000", [many, few], "KiB", "of 1,000", 1.0);
    }

    async fn scale(&self) {
        let cpu = async |topics| self.apps_flat_out(Server::sidecar(&[]), topics).await.cpu_per_event;
        let figures = self.medians(async || [cpu(2000).await, cpu(200).await]).await;
        compare("CPU per event, 10,000 subscribers", figures, "µs", "with 1,000", 1.3);
    }

    async fn stall(&self) {
        let p99 = async |is_stalled: bool| {
            let server = Server::sidecar(&[]);
            let sessions = sessions_of_apps(&server.url, 1).await;
            let _never_read = match is_stalled {
                true => Some(Connection::to(&server.url).await.subscribe(&sessions[0].topic).await),
                false => None,
            };
            Load::of(&server.url, sessions).await.at_rate(server.probe, 2000.0, self.time).await.p99
        };
        let figures = self.medians(async || [p99(true).await, p99(false).await]).await;
        compare("p99 beside a stalled subscriber, 2,000 events a second", figures, "µs", "without it", 1.2);
    }

    async fn apps_flat_out(&self, server: Server, topics: usize) -> Outcome {
        Load::of_apps(&server.url, topics).await.flat_out(server.probe, self.time).await
    }

    /// Each session has three sockets and two streams.
    async fn cpu_per_update(&self, topics: usize, resources: usize) -> f64 {
        let server = Server::sidecar(&[]);
        let (mut hub, mut sessions) = (Connection::to(&server.url).await, Vec::new());
        for _ in 0..topics {
            let mut session = Session::new();
            session.writer = Some(Writer::open(services::connect(&server.grpc).await, &session.topic, resources).await);
            session.add_sockets(&mut hub, 3).await;
            session.add_streams(&server.grpc, 2).await;
            sessions.push(session);
        }
        Load::of(&server.url, sessions).await.flat_out(server.probe, self.time).await.cpu_per_event
    }

    async fn medians<const N: usize>(&self, mut run: impl AsyncFnMut() -> [f64; N]) -> [f64; N] {
        let mut runs = Vec::new();
        for _ in 0..self.runs {
            runs.push(run().await);
        }
        std::array::from_fn(|index| {
            runs.sort_by(|a, b| a[index].total_cmp(&b[index]));
            runs[runs.len() / 2][index]
        })
    }
}

fn compare(measurement: &str, [figure, other]: [f64; 2], unit: &str, other_name: &str, target: f64) {
    println!(
        "| {measurement} | {figure:.1} {unit} | {other:.1} {unit} {other_name} | {:.2} | {target} |",
        figure / other
    );
}
