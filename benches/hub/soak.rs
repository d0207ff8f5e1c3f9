//! Sessions, subscribers and streams that come and go, on a hub, a bridge to it, and a replica.

use std::{
    cell::Cell,
    time::{Duration, Instant},
};

use futures_util::future::join_all;

use crate::{
    apps::Connection,
    jetstream::Nats,
    load::Session,
    process::Server,
    services::{self, Writer},
};

/// Short enough that sessions expire as fast as they are made, well within the soak.
const BRIEF: [&str; 4] = ["--idle-timeout=10s", "--retry-window=5s", "--max-lease=15s", "--log-level=warn"];
const VISITORS: usize = 10;

pub async fn run(duration: Duration) {
    let (hub, nats) = (Server::sidecar(&BRIEF), Nats::start().await);
    let bridge = Server::sidecar(&[&BRIEF[..], &["--upstream", &hub.url]].concat());
    let replica = nats.replica(&[&BRIEF[..], &["--nats-catch-up-window=5s"]].concat()).await;
    let (start, visits) = (Instant::now(), Cell::new(0));

    let visitors = [(&hub, &hub), (&hub, &bridge), (&replica, &replica)].repeat(VISITORS);
    let visitors = visitors.into_iter().map(async |(for_apps, for_services)| {
        while start.elapsed() < duration {
            visit(&for_apps.url, &for_services.grpc).await;
            visits.set(visits.get() + 1);
        }
    });
    let samples = async {
        println!(
            "| seconds | sessions so far | hub: MB, tasks, descriptors | bridge | replica |\n| --- | --- | --- | --- | --- |"
        );
        // The last sample comes once everyone has left and everything has expired.
        for time in (0..=10).map(|tenths| duration * tenths / 10).chain([duration + Duration::from_secs(45)]) {
            tokio::time::sleep_until((start + time).into()).await;
            let held = join_all([&hub, &bridge, &replica].map(holdings)).await;
            println!("| {} | {} | {} |", time.as_secs(), visits.get(), held.join(" | "));
        }
    };
    tokio::join!(join_all(visitors), samples);
}

/// One session's life. Its sockets and streams end without a word, and its report is left open.
async fn visit(url: &str, grpc: &str) {
    let (mut hub, mut session) = (Connection::to(url).await, Session::new());
    session.add_sockets(&mut hub, 3).await;
    session.add_streams(grpc, 2).await;
    for turn in 0..10 {
        if turn == 4 {
            session.writer = Some(Writer::open(services::connect(grpc).await, &session.topic, 5).await);
        }
        session.publish(&mut hub, Instant::now()).await;
        session.until_delivered(&mut Vec::new()).await;
        tokio::time::sleep(Duration::from_millis(fastrand::u64(..200))).await;
    }
}

async fn holdings(server: &Server) -> String {
    let metrics = server.admin_page("/metrics").await;
    let tasks = metrics.lines().find_map(|line| line.strip_prefix("fhircast_tasks ")).unwrap();
    format!("{:.1}, {tasks}, {}", server.probe.memory() / 1e6, server.probe.file_descriptors())
}
