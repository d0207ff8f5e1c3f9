//! A service that takes tasks.

use api::{session_service_client::SessionServiceClient, work_response::Item, work_service_client::WorkServiceClient};
use tonic::{Status, Streaming, transport::Channel};

use super::*;

pub const OPENS: &[&str] = &["DiagnosticReport-open"];
pub const CLOSES: &[&str] = &["DiagnosticReport-close"];
pub const BOTH: &[&str] = &["diagnosticreport-open", "DiagnosticReport-close"];

pub fn group(name: &str, events: &[&str]) -> api::WorkRequest {
    api::WorkRequest {
        group: name.into(),
        events: events.iter().map(|it| it.to_string()).collect(),
        ..Default::default()
    }
}

pub struct Worker(pub Streaming<api::WorkResponse>);

impl Service {
    pub fn tasks(&self) -> WorkServiceClient<Channel> {
        WorkServiceClient::new(self.channel.clone()).max_decoding_message_size(64 << 20)
    }

    pub async fn work(&self, request: api::WorkRequest) -> Result<Worker, Status> {
        let request = self.request(api::WorkRequest { hub: self.hub.clone(), ..request });
        Ok(Worker(soon(self.tasks().work(request)).await?.into_inner()))
    }

    /// A worker whose group exists.
    pub async fn worker(&self, request: api::WorkRequest) -> Worker {
        let mut worker = self.work(request).await.unwrap();
        while !matches!(worker.item().await, Item::Status(it) if it.state() == api::StreamState::Live) {}
        worker
    }

    pub async fn finish(&self, task: &api::WorkTask, findings: Vec<api::Finding>) -> Result<api::TaskOutcome, Status> {
        let request =
            api::FinishTaskRequest { hub: self.hub.clone(), task_id: task.id.clone(), findings, ..Default::default() };
        Ok(soon(self.tasks().finish_task(self.request(request))).await?.into_inner().outcome())
    }

    pub async fn release(&self, task: &api::WorkTask) -> Result<(), Status> {
        let request = api::ReleaseTaskRequest { hub: self.hub.clone(), task_id: task.id.clone() };
        soon(self.tasks().release_task(self.request(request))).await.map(drop)
    }

    pub async fn join(&self, topic: &str, name: &str, ttl_seconds: u32) -> Result<(), Status> {
        let request =
            api::JoinSessionRequest { hub: self.hub.clone(), topic: topic.into(), name: name.into(), ttl_seconds };
        soon(SessionServiceClient::new(self.channel.clone()).join_session(request)).await.map(drop)
    }

    pub async fn leave(&self, topic: &str, name: &str) -> Result<(), Status> {
        let request = api::LeaveSessionRequest { hub: self.hub.clone(), topic: topic.into(), name: name.into() };
        soon(SessionServiceClient::new(self.channel.clone()).leave_session(request)).await.map(drop)
    }
}

impl Worker {
    pub async fn item(&mut self) -> Item {
        soon(self.0.message()).await.unwrap().unwrap().item.unwrap()
    }

    /// The next that is no status.
    async fn news(&mut self) -> Item {
        loop {
            match self.item().await {
                Item::Status(_) => {}
                item => return item,
            }
        }
    }

    pub async fn task(&mut self) -> api::WorkTask {
        match self.news().await {
            Item::Task(task) => task,
            other => panic!("expected a task, and got {other:?}"),
        }
    }

    pub async fn cancelled(&mut self) -> String {
        match self.news().await {
            Item::CancelledTaskId(id) => id,
            other => panic!("expected a cancellation, and got {other:?}"),
        }
    }
}

/// Its kind, report, patient, attempt and content.
pub fn gist(task: &api::WorkTask) -> String {
    let context = task.context.as_ref().unwrap();
    let report = context.anchor.split('/').nth(1).unwrap();
    format!("{:?} {report} {} #{} {:?}", task.kind(), patient_of(task), task.attempt, ids(&context.content))
        .replace('"', "")
}

pub fn patient_of(task: &api::WorkTask) -> String {
    task.context.clone().and_then(|it| it.resources?.patient).unwrap_or_default().id
}

impl Sidecar {
    /// Waits for a metric of a group, with one more `label` or none.
    pub async fn until_work_metric(&self, name: &str, group: &str, label: &str, value: u32) {
        let label = if label.is_empty() { String::new() } else { format!(",{label}") };
        let line = format!("fhircast_work_{name}{{hub=\"default\",group=\"{group}\"{label}}} {value}\n");
        eventually(async || self.admin_page("/metrics").await.body.contains(&line)).await;
    }

    pub async fn until_no_task(&self, group: &str) {
        for state in ["running", "held", "waiting"] {
            self.until_work_metric("tasks", group, &format!("state=\"{state}\""), 0).await;
        }
    }
}
