//! The methods of `WorkService`.

use std::time::Duration;

use futures_util::{
    StreamExt,
    stream::{self, BoxStream},
};
use tonic::{Request, Status};

use super::{
    GrpcEdge,
    call::{Call, Reply},
    generated::work_service_server::WorkService,
    requests, status, views,
};
use crate::{
    api::{self, work_response::Item},
    hub::{Address, Hub, Shared},
    protocol::{self, Error, Fingerprint},
    session::MilestoneKind,
    work::{Interest, Offer, Task, TaskId, TaskOutcome, Terms},
};

/// A worker that asks for more gets this many.
const MAX_TASKS: u32 = 1024;

type Tasks = BoxStream<'static, Result<api::WorkResponse, Status>>;

#[tonic::async_trait]
impl WorkService for GrpcEdge {
    type WorkStream = Tasks;

    async fn work(&self, request: Request<api::WorkRequest>) -> Reply<Tasks> {
        let (call, message) = Call::begin(self, "work", request);
        let outcome = call.stream_tasks(message).await;
        call.end(outcome)
    }

    async fn finish_task(&self, request: Request<api::FinishTaskRequest>) -> Reply<api::FinishTaskResponse> {
        let (mut call, message) = Call::begin(self, "finish_task", request);
        let outcome = call.finish_task(message).await;
        call.end(outcome)
    }

    async fn release_task(&self, request: Request<api::ReleaseTaskRequest>) -> Reply<api::ReleaseTaskResponse> {
        let (call, message) = Call::begin(self, "release_task", request);
        let outcome = async { call.work(&message.hub)?.release(TaskId::parse(&message.task_id)?).await }.await;
        call.end(outcome.map(|()| api::ReleaseTaskResponse {}))
    }
}

impl Call<'_> {
    async fn stream_tasks(&self, request: api::WorkRequest) -> Result<Tasks, Error> {
        let work = self.work(&request.hub)?;
        let terms = Terms {
            interest: Interest::parse(&request.group, &request.events)?,
            max_tasks: request.max_tasks.clamp(1, MAX_TASKS) as usize,
            timeout: Duration::from_secs(if request.timeout_seconds == 0 {
                300
            } else {
                request.timeout_seconds.into()
            }),
        };
        let (mut offers, hub) = (work.serve_worker(terms).await?, work.hub.clone());
        Ok(stream::poll_fn(move |context| offers.poll_recv(context)).map(move |it| response(it, &hub)).boxed())
    }

    async fn finish_task(&mut self, request: api::FinishTaskRequest) -> Result<api::FinishTaskResponse, Error> {
        let (work, id) = (self.work(&request.hub)?, TaskId::parse(&request.task_id)?);
        let has_result = request.findings.len() + request.puts.len() + request.deletes.len() > 0;
        let result = |task: &Task| {
            self.audit.session = Some(Address::new(task.topic.clone(), None).key);
            update(task, request, &work.hub.shared)
        };
        let (outcome, detail) = match work.finish(id, has_result.then_some(result)).await? {
            TaskOutcome::Done => (api::TaskOutcome::Done, String::new()),
            TaskOutcome::Held(detail) => (api::TaskOutcome::Held, detail),
            TaskOutcome::Dropped(detail) => (api::TaskOutcome::Dropped, detail),
            TaskOutcome::AlreadyFinished => (api::TaskOutcome::AlreadyFinished, String::new()),
        };
        Ok(api::FinishTaskResponse { outcome: outcome.into(), detail })
    }
}

/// All its ids come from the task's name, so to a session any second result is a retry of the first.
fn update(task: &Task, result: api::FinishTaskRequest, hub: &Shared) -> Result<protocol::Request, Error> {
    let api::FinishTaskRequest { findings, puts, deletes, .. } = result;
    let (anchor, version_id) = (task.anchor.as_str().into(), views::version(&task.version));
    let update =
        api::UpdateContentRequest { anchor, version_id, findings, puts, deletes, merge: true, ..Default::default() };
    let fingerprint = Fingerprint::of(task.name.as_str().as_bytes());
    requests::read_as(&update, fingerprint.to_uuid(), fingerprint, task.topic.clone(), hub)
}

fn response(offer: Offer, hub: &Hub) -> Result<api::WorkResponse, Status> {
    let item = match offer {
        Offer::Task { id, kind, topic, context } => {
            let kind = match kind {
                MilestoneKind::Opened => api::TaskKind::Opened,
                MilestoneKind::Closed => api::TaskKind::Closed,
                MilestoneKind::Abandoned => api::TaskKind::Abandoned,
            };
            Item::Task(api::WorkTask {
                id: id.to_string(),
                kind: kind.into(),
                topic: topic.to_string(),
                context: Some(views::context(&context, views::Options::whole(&hub.settings().systems))),
                attempt: id.attempt,
            })
        }
        Offer::Cancelled(id) => Item::CancelledTaskId(id.to_string()),
        Offer::Status(link) => Item::Status(views::status(&link, hub.covers_nothing())),
        Offer::Failed(error) => return Err(status::of(&error)),
    };
    Ok(api::WorkResponse { item: Some(item) })
}
