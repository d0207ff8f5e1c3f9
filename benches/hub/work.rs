//! Work groups: how soon a task comes, and what a backlog costs.

use std::time::{Duration, Instant};

use fhircast_sidecar::api::{self, work_response::Item, work_service_client::WorkServiceClient};
use tonic::{Streaming, transport::Channel};

use crate::{
    apps::Connection,
    events,
    load::{Outcome, schedules},
    process::Server,
    services,
};

const TOPIC: &str = "work";

struct Worker {
    service: WorkServiceClient<Channel>,
    stream: Streaming<api::WorkResponse>,
}

impl Worker {
    async fn start(server: &Server, event: &str, max_tasks: u32) -> Self {
        let mut service = WorkServiceClient::connect(format!("http://{}", server.grpc)).await.unwrap();
        let request =
            api::WorkRequest { group: "bench".into(), events: vec![event.into()], max_tasks, ..Default::default() };
        let mut stream = service.work(request).await.unwrap().into_inner();
        stream.message().await.unwrap();
        Self { service, stream }
    }

    async fn task(&mut self) -> String {
        loop {
            if let Some(Item::Task(task)) = self.stream.message().await.unwrap().unwrap().item {
                return task.id;
            }
        }
    }

    async fn finish(&mut self, task_id: String) {
        self.service.finish_task(api::FinishTaskRequest { task_id, ..Default::default() }).await.unwrap();
    }
}

/// The median time from when an open is due until a worker has its task.
pub async fn delay_to_a_task(server: &Server, per_second: f64, time: Duration) -> f64 {
    let (mut hub, mut worker) =
        (Connection::to(&server.url).await, Worker::start(server, "DiagnosticReport-open", 2).await);
    let (mut schedule, mut delays) = (schedules(1, per_second, time).remove(0), Vec::new());
    while let Some(due) = schedule.recv().await {
        let turn = 2 * delays.len() as u64;
        let arrival = async { (worker.task().await, due.elapsed()) };
        let ((), (task, delay)) = tokio::join!(hub.publish(TOPIC, events::open_or_close(TOPIC, turn, due)), arrival);
        delays.push(delay);
        worker.finish(task).await;
        hub.publish(TOPIC, events::open_or_close(TOPIC, turn + 1, due)).await;
    }
    median(delays, time)
}

/// The same, until a stream has the open.
pub async fn delay_to_a_stream(server: &Server, per_second: f64, time: Duration) -> f64 {
    let (mut hub, (sender, mut arrivals)) = (Connection::to(&server.url).await, tokio::sync::mpsc::unbounded_channel());
    let following = tokio::spawn(services::follow(services::connect(&server.grpc).await, TOPIC, sender).await);
    let (mut schedule, mut delays) = (schedules(1, per_second, time).remove(0), Vec::new());
    while let Some(due) = schedule.recv().await {
        let turn = 2 * delays.len() as u64;
        hub.publish(TOPIC, events::open_or_close(TOPIC, turn, due)).await;
        delays.push(arrivals.recv().await.unwrap());
        hub.publish(TOPIC, events::open_or_close(TOPIC, turn + 1, due)).await;
        arrivals.recv().await;
    }
    following.abort();
    median(delays, time)
}

/// The sidecar's CPU time for each task in µs, from its report's open to its end, when so many wait.
pub async fn cpu_per_task(server: &Server, waiting: u64) -> f64 {
    drop(Worker::start(server, "DiagnosticReport-close", 1).await);
    let (mut hub, before) = (Connection::to(&server.url).await, server.probe.cpu_time());
    for turn in 0..2 * waiting {
        hub.publish(TOPIC, events::open_or_close(TOPIC, turn, Instant::now())).await;
    }
    let mut worker = Worker::start(server, "DiagnosticReport-close", 4).await;
    for _ in 0..waiting {
        let task = worker.task().await;
        worker.finish(task).await;
    }
    (server.probe.cpu_time() - before).as_secs_f64() * 1e6 / waiting as f64
}

fn median(delays: Vec<Duration>, time: Duration) -> f64 {
    Outcome::of(vec![(delays.len(), delays)], time, Duration::ZERO).p50
}
