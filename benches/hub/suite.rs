//! The measurements. Each run starts its servers anew, and the two sides of a ratio take turns
//! within it, so that a busy machine slows both alike.

use std::time::Duration;

use crate::{
    apps::Connection,
    events, growth,
    jetstream::Nats,
    load::{Load, Outcome, Session, sessions_of_apps},
    process::{Probe, Server},
    services::{self, Writer},
    work,
};

/// Events a second at which each is over before the next is due.
const UNHURRIED: f64 = 400.0;
const KIB: f64 = 1024.0;

const TURNS: u32 = 5;

/// A server under its load, with any others that must stay up.
struct Side {
    load: Load,
    server: Server,
    _behind: Option<Server>,
}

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
        measure!(
            fan_out,
            latency,
            updates,
            finding,
            large_report,
            bridge,
            nats,
            task_delay,
            backlog,
            memory,
            scale,
            stall,
            growth,
            growth_on_nats,
            neighbours
        );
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
            println!("{}: CPU per event {cpu:.0} µs, p50 {p50:.0} µs, p99 {p99:.0} µs, {memory:.1} MB", count(topics));
        }
    }

    async fn fan_out(&self) {
        for topics in [1, 200] {
            let figures =
                self.cpu(async || [apps(Server::sidecar(&[]), topics).await, apps(Server::relay(), topics).await]);
            compare(&format!("CPU per event, {}", count(topics)), figures.await, "µs", "for the relay", 1.3);
        }
    }

    async fn latency(&self) {
        let flat_out =
            async |Side { mut load, server, .. }| [load.flat_out(server.probe, self.time).await.events_per_second];
        let [capacity] = self.medians(async || flat_out(apps(Server::relay(), 200).await).await).await;
        let sides = async || [apps(Server::sidecar(&[]), 200).await, apps(Server::relay(), 200).await];
        let figures = self.delays(sides, capacity / 2.0, |outcome| outcome.p99).await;
        compare(
            &format!("p99 at {:.0} events a second, 200 topics", capacity / 2.0),
            figures,
            "µs",
            "for the relay",
            1.5,
        );
    }

    async fn updates(&self) {
        for topics in [1, 200] {
            let figures = self.cpu(async || [writers(topics, 50).await, apps(Server::relay(), topics).await]).await;
            compare(&format!("CPU per `UpdateContent`, {}", count(topics)), figures, "µs", "for the relay", 1.8);
        }
    }

    async fn finding(&self) {
        let figures = self.cpu(async || [writers_that(Writer::with_finding, 1, 50).await, writers(1, 50).await]).await;
        compare("CPU per `UpdateContent` with a finding", figures, "µs", "with JSON", 2.0);
    }

    async fn large_report(&self) {
        let figures = self.cpu(async || [writers(1, 5000).await, writers(1, 50).await]).await;
        compare("CPU per update among 5,000 resources", figures, "µs", "among 50", 1.2);
    }

    async fn bridge(&self) {
        let side = async |is_bridged: bool| {
            let hub = Server::sidecar(&[]);
            let bridge = is_bridged.then(|| Server::sidecar(&["--upstream", &hub.url]));
            let (grpc, mut session) = (&bridge.as_ref().unwrap_or(&hub).grpc, Session::new());
            session.add_streams(grpc, 1).await;
            session.writer = Some(Writer::open(services::connect(grpc).await, &session.topic, 50).await);
            Side { load: Load::of(&hub.url, vec![session]).await, server: hub, _behind: bridge }
        };
        let figures =
            self.delays(async || [side(true).await, side(false).await], UNHURRIED, |outcome| outcome.p50).await;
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
        compare(
            "p50 from a POST on one replica to a socket on another",
            figures.await,
            "µs",
            "for bare JetStream",
            2.0,
        );
    }

    async fn task_delay(&self) {
        // An open, the end of its task and its close must all be over before the next is due.
        let (rate, time) = (UNHURRIED / 4.0, self.time);
        let in_memory = self.medians(async || {
            [
                work::delay_to_a_task(&Server::sidecar(&[]), rate, time).await,
                work::delay_to_a_stream(&Server::sidecar(&[]), rate, time).await,
            ]
        });
        compare("p50 from an open to its task", in_memory.await, "µs", "to a stream", 2.0);
        let on_nats = self.medians(async || {
            let nats = Nats::start().await;
            let bare = nats.bare_queue(rate, time).await.p50;
            [work::delay_to_a_task(&nats.replica(&[]).await, rate, time).await, bare]
        });
        compare("the same on NATS", on_nats.await, "µs", "for a bare work queue", 2.0);
    }

    async fn backlog(&self) {
        let in_memory = async |waiting| work::cpu_per_task(&Server::sidecar(&[]), waiting).await;
        let figures = self.medians(async || [in_memory(10_000).await, in_memory(1000).await]).await;
        compare("CPU per task, 10,000 waiting", figures, "µs", "with 1,000", 1.0);
        let on_nats = async |waiting| {
            let nats = Nats::start().await;
            work::cpu_per_task(&nats.replica(&[]).await, waiting).await
        };
        let figures = self.medians(async || [on_nats(10_000).await, on_nats(1000).await]).await;
        compare("the same on NATS", figures, "µs", "with 1,000", 1.0);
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
        let figures =
            self.cpu(async || [apps(Server::sidecar(&[]), 2000).await, apps(Server::sidecar(&[]), 200).await]);
        compare("CPU per event, 10,000 subscribers", figures.await, "µs", "with 1,000", 1.3);
    }

    async fn stall(&self) {
        let mut never_read = Vec::new();
        let sides = async || {
            let server = Server::sidecar(&[]);
            let sessions = sessions_of_apps(&server.url, 1).await;
            never_read.push(Connection::to(&server.url).await.subscribe(&sessions[0].topic).await);
            let stalled = Side { load: Load::of(&server.url, sessions).await, server, _behind: None };
            [stalled, apps(Server::sidecar(&[]), 1).await]
        };
        let figures = self.delays(sides, 2000.0, |outcome| outcome.p99).await;
        compare("p99 beside a stalled subscriber, 2,000 events a second", figures, "µs", "without it", 1.2);
    }

    async fn growth(&self) {
        let figures = self.medians(async || [growth::cpu_per_name(1000).await, growth::cpu_per_name(100).await]).await;
        compare("CPU per event name, in a subscription with 1,000", figures, "µs", "with 100", 1.0);
        let page = async |sessions| {
            let server = Server::sidecar(&["--max-total-bytes=2GiB"]);
            growth::fill(&server, sessions).await;
            growth::time_per_page(&server).await
        };
        compare("a page of 100, of 100,000 sessions", [page(100_000).await, page(1000).await], "µs", "of 1,000", 2.0);
    }

    async fn growth_on_nats(&self) {
        let page = async |sessions| {
            let nats = Nats::start().await;
            growth::fill(&nats.replica(&[]).await, sessions).await;
            // The replica that filled it would still have the latest sessions in memory.
            growth::time_per_page(&nats.replica(&[]).await).await
        };
        compare("on NATS, a page of 100, of 10,000", [page(10_000).await, page(1000).await], "µs", "of 1,000", 2.0);
        let figures = [growth::idle_messages(10_000).await, growth::idle_messages(1000).await];
        compare("NATS messages of a replica with 10,000 idle sessions", figures, "a second", "with 1,000", 2.0);
        let figures = async || [growth::open_after_receipts(250).await, growth::open_after_receipts(25).await];
        compare("an open on NATS, after 250 acknowledge a close", self.medians(figures).await, "µs", "after 25", 2.0);
    }

    async fn neighbours(&self) {
        let [event, snapshot] = self.medians(growth::delays_beside_large_ones).await;
        println!("| longest delay beside another session's event of 8 MB | {event:.1} ms | | | 20 ms |");
        println!("| the same, beside a snapshot of 28 MB | {snapshot:.1} ms | | | 20 ms |");
    }

    async fn cpu(&self, sides: impl AsyncFnMut() -> [Side; 2]) -> [f64; 2] {
        self.in_turns(sides, async |side, time| side.load.flat_out(side.server.probe, time).await.cpu_per_event).await
    }

    async fn delays(
        &self,
        sides: impl AsyncFnMut() -> [Side; 2],
        per_second: f64,
        pick: fn(Outcome) -> f64,
    ) -> [f64; 2] {
        self.in_turns(sides, async |side, time| pick(side.load.at_rate(side.server.probe, per_second, time).await))
            .await
    }

    async fn in_turns(
        &self,
        mut sides: impl AsyncFnMut() -> [Side; 2],
        measure: impl AsyncFn(&mut Side, Duration) -> f64,
    ) -> [f64; 2] {
        let mut turns = Vec::new();
        for _ in 0..self.runs {
            let [mut first, mut second] = sides().await;
            for _ in 0..TURNS {
                turns.push([
                    measure(&mut first, self.time / TURNS).await,
                    measure(&mut second, self.time / TURNS).await,
                ]);
            }
        }
        medians(turns)
    }

    async fn medians<const N: usize>(&self, mut run: impl AsyncFnMut() -> [f64; N]) -> [f64; N] {
        let mut runs = Vec::new();
        for _ in 0..self.runs {
            runs.push(run().await);
        }
        medians(runs)
    }
}

async fn apps(server: Server, topics: usize) -> Side {
    Side { load: Load::of_apps(&server.url, topics).await, server, _behind: None }
}

async fn writers(topics: usize, resources: usize) -> Side {
    writers_that(|writer| writer, topics, resources).await
}

async fn writers_that(adapt: fn(Writer) -> Writer, topics: usize, resources: usize) -> Side {
    let (server, mut sessions) = (Server::sidecar(&[]), Vec::new());
    for _ in 0..topics {
        let mut session = session_with_a_writer(&server, resources).await;
        session.writer = session.writer.map(adapt);
        sessions.push(session);
    }
    Side { load: Load::of(&server.url, sessions).await, server, _behind: None }
}

/// It has three sockets and two streams.
pub async fn session_with_a_writer(server: &Server, resources: usize) -> Session {
    let mut session = Session::new();
    session.writer = Some(Writer::open(services::connect(&server.grpc).await, &session.topic, resources).await);
    session.add_sockets(&mut Connection::to(&server.url).await, 3).await;
    session.add_streams(&server.grpc, 2).await;
    session
}

fn medians<const N: usize>(mut samples: Vec<[f64; N]>) -> [f64; N] {
    std::array::from_fn(|index| {
        samples.sort_by(|a, b| a[index].total_cmp(&b[index]));
        samples[samples.len() / 2][index]
    })
}

fn count(topics: usize) -> String {
    if topics == 1 { "1 topic".into() } else { format!("{topics} topics") }
}

fn compare(measurement: &str, [figure, other]: [f64; 2], unit: &str, other_name: &str, target: f64) {
    println!(
        "| {measurement} | {figure:.1} {unit} | {other:.1} {unit} {other_name} | {:.2} | {target} |",
        figure / other
    );
}
