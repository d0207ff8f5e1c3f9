//! How costs grow with names, sessions, sockets and the size of a neighbour.

use std::time::{Duration, Instant};

use fhircast_sidecar::api::{self, subscribe_request::Target};
use futures_util::{StreamExt, future::join_all};

use crate::{
    apps::{BlockingConnection, Connection},
    events,
    jetstream::Nats,
    load::{Load, Session},
    process::Server,
    services,
};

/// Opens a report in each of this many sessions.
pub async fn fill(server: &Server, sessions: usize) {
    let part = async |first| {
        let mut hub = Connection::to(&server.url).await;
        for topic in (first..sessions).step_by(20).map(|it| format!("{it:06}")) {
            hub.publish(&topic, events::open_or_close(&topic, 0, Instant::now())).await;
        }
    };
    join_all((0..20).map(part)).await;
}

fn micros_each(time: Duration, count: usize) -> f64 {
    time.as_secs_f64() * 1e6 / count as f64
}

/// The CPU time of a subscription, for each of its event names.
pub async fn cpu_per_name(names: usize) -> f64 {
    let server = Server::sidecar(&[]);
    let events = Vec::from_iter((0..names).map(|it| format!("org.example.e{it}"))).join(",");
    let (mut hub, before) = (Connection::to(&server.url).await, server.probe.cpu_time());
    for topic in 0..50 {
        hub.subscribe_to(&topic.to_string(), &events).await;
    }
    micros_each(server.probe.cpu_time() - before, 50 * names)
}

/// The time of a page of 100 sessions. The first is left out: on NATS it reads every session's topic.
pub async fn time_per_page(server: &Server) -> f64 {
    let mut service = services::connect(&server.grpc).await;
    let mut page = async |page_token| {
        let request = api::ListSessionsRequest { page_token, ..Default::default() };
        service.list_sessions(request).await.unwrap().into_inner().next_page_token
    };
    let (mut token, start) = (page(String::new()).await, Instant::now());
    for _ in 0..9 {
        token = page(token).await;
    }
    micros_each(start.elapsed(), 9)
}

/// The messages a second that NATS carries for an idle replica that follows this many sessions.
pub async fn idle_messages(sessions: usize) -> f64 {
    const TIME: Duration = Duration::from_secs(10);
    let nats = Nats::start().await;
    let replica = nats.replica(&[]).await;
    let request = api::SubscribeRequest { target: Some(Target::AllTopics(true)), ..Default::default() };
    let stream = services::connect(&replica.grpc).await.subscribe(request).await.unwrap().into_inner();
    let reading = tokio::spawn(stream.count());
    fill(&replica, sessions).await;
    // Each session is read once more, and the stream's filler is brought up to size.
    tokio::time::sleep(Duration::from_secs(12)).await;
    let all = async_nats::connect(&nats.address).await.unwrap().subscribe(">").await.unwrap();
    let count = all.take_until(tokio::time::sleep(TIME)).count().await;
    reading.abort();
    count as f64 / TIME.as_secs_f64()
}

/// The median time of an open that is sent as soon as this many sockets have acknowledged a close.
pub async fn open_after_receipts(sockets: usize) -> f64 {
    let nats = Nats::start().await;
    let replica = nats.replica(&[]).await;
    let (mut hub, mut session, mut times) = (Connection::to(&replica.url).await, Session::new(), Vec::new());
    session.add_sockets(&mut hub, sockets).await;
    let mut publisher = BlockingConnection::to(&replica.url);
    for turn in 0..61 {
        let (event, start) = (events::open_or_close(&session.topic, turn, Instant::now()), Instant::now());
        publisher.publish(&event);
        times.extend((turn % 2 == 0).then(|| start.elapsed()));
        session.until_delivered(&mut Vec::new()).await;
    }
    times.sort_unstable();
    micros_each(times[times.len() / 2], 1)
}

/// The longest delay in one session while another takes an event of 8 MB, and while it sends a snapshot of 28 MB.
pub async fn delays_beside_large_ones() -> [f64; 2] {
    let server = Server::sidecar(&[]);
    let (url, grpc) = (server.url.clone(), server.grpc.clone());
    let mut large = services::Writer::open(services::connect(&grpc).await, "large", 1).await;
    for index in 0..10 {
        large.add_many(index, 1400).await;
    }
    let body = events::of_many_values("another", 8_000_000);
    let event = async move {
        let mut hub = Connection::to(&url).await;
        let mut socket = hub.subscribe("another").await;
        hub.publish("another", body).await;
        socket.by_ref().take(2).count().await;
    };
    let snapshot = async move {
        drop(services::follow(services::connect(&grpc).await, "large", tokio::sync::mpsc::unbounded_channel().0).await)
    };
    [longest_delay_during(&server, event).await, longest_delay_during(&server, snapshot).await]
}

/// `work` has a thread of its own, so that it does not hold up the clock.
async fn longest_delay_during(server: &Server, work: impl Future<Output = ()> + Send + 'static) -> f64 {
    let (mut hub, mut session, mut delays) = (Connection::to(&server.url).await, Session::new(), Vec::new());
    session.add_sockets(&mut hub, 1).await;
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let worker = std::thread::spawn(move || runtime().block_on(work));
    while !worker.is_finished() {
        session.publish(&mut hub, Instant::now()).await;
        session.until_delivered(&mut delays).await;
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
    worker.join().unwrap();
    delays.into_iter().max().unwrap().as_secs_f64() * 1e3
}

/// Prints what three replicas on one stream take, with a socket in each of so many sessions.
pub async fn replicas(sessions: usize) {
    let nats = Nats::start().await;
    let (mut replicas, mut loads) = (Vec::new(), Vec::new());
    for _ in 0..3 {
        replicas.push(nats.replica(&[]).await);
    }
    let join = async |replica: &Server| {
        let (mut hub, mut all) = (Connection::to(&replica.url).await, Vec::new());
        for _ in 0..sessions.div_ceil(3) {
            let mut session = Session::new();
            session.add_sockets(&mut hub, 1).await;
            session.publish(&mut hub, Instant::now()).await;
            session.until_delivered(&mut Vec::new()).await;
            all.push(session);
        }
        Load::of(&replica.url, all).await
    };
    loads.extend(join_all(replicas.iter().map(join)).await);
    let probes = Vec::from_iter(replicas.iter().map(|it| it.probe).chain([nats.probe()]));
    let cpu_times = || Vec::from_iter(probes.iter().map(|it| it.cpu_time()));
    let report = |what: &str, before: Vec<Duration>, start: Instant| {
        let cores =
            cpu_times().into_iter().zip(before).map(|(now, then)| (now - then).div_duration_f64(start.elapsed()));
        let each = Vec::from_iter(
            cores.zip(&probes).map(|(cores, it)| format!("{cores:.2} cores, {:.0} MB", it.memory() / 1e6)),
        );
        println!("| {what} | {} |", each.join(" | "));
    };
    println!("| | replica | replica | replica | NATS |\n| --- | --- | --- | --- | --- |");
    let (before, start) = (cpu_times(), Instant::now());
    tokio::time::sleep(Duration::from_secs(10)).await;
    report("idle", before, start);
    let (before, start) = (cpu_times(), Instant::now());
    let runs = loads.iter_mut().zip(&probes).map(|(load, probe)| load.flat_out(*probe, Duration::from_secs(10)));
    let rate: f64 = join_all(runs).await.iter().map(|it| it.events_per_second).sum();
    report(&format!("{rate:.0} events a second"), before, start);
}
