//! The methods of `WorkService`.

use std::{future::ready, sync::Arc, time::Duration};

use axum::response::Response;
use futures_util::{StreamExt, stream};

use super::{
    access::{self, Shown},
    call::Call,
    contexts::ContextEncoder,
    encoded::{Encoded, Framed, field},
    reply, requests, views,
};
use crate::{
    api::{self, work_response::Item},
    hub::{Address, Hub, Shared},
    protocol::{self, Access, Error, Fingerprint, Grant, Scopes},
    session::MilestoneKind,
    work::{GroupEvents, Offer, Task, TaskId, TaskOutcome, WorkerTerms},
};

/// A worker that asks for more gets this many.
const MAX_TASKS: u32 = 1024;

impl Call<'_> {
    pub async fn stream_tasks(&self, request: api::WorkRequest) -> Result<Response, Error> {
        let work = self.work(&request.hub)?;
        let terms = WorkerTerms {
            interest: GroupEvents::parse(&request.group, &request.events)?,
            max_tasks: request.max_tasks.clamp(1, MAX_TASKS) as usize,
            timeout: Duration::from_secs(if request.timeout_seconds == 0 {
                300
            } else {
                request.timeout_seconds.into()
            }),
        };
        access::require_every_topic(&self.grant)?;
        terms.interest.events().try_for_each(|name| self.grant.scopes.require(&name, Access::Read))?;
        let Grant { scopes, expires, .. } = self.grant.clone();
        let (mut offers, hub) = (work.serve_worker(terms).await?, work.hub.clone());
        let (offers, contexts) =
            (stream::poll_fn(move |context| offers.poll_recv(context)), self.edge.contexts.clone());
        let messages = offers
            .then(move |offer| response(offer, hub.clone(), contexts.clone(), scopes.clone()))
            .filter_map(|it| ready(it.transpose()));
        Ok(reply::of_many(access::until_expiry(messages, expires)))
    }

    pub async fn release_task(&self, request: api::ReleaseTaskRequest) -> Result<api::ReleaseTaskResponse, Error> {
        let (work, id) = (self.work(&request.hub)?, TaskId::parse(&request.task_id)?);
        access::require_every_topic(&self.grant)?;
        let permit = |task: &Task| self.grant.scopes.require(&task.event(), Access::Read);
        work.release(id, permit).await.map(|()| api::ReleaseTaskResponse {})
    }

    pub async fn finish_task(&mut self, request: api::FinishTaskRequest) -> Result<api::FinishTaskResponse, Error> {
        let (work, id) = (self.work(&request.hub)?, TaskId::parse(&request.task_id)?);
        access::require_every_topic(&self.grant)?;
        let scopes = self.grant.scopes.clone();
        let permit = |task: &Task| scopes.require(&task.event(), Access::Read);
        let has_result = request.findings.len() + request.puts.len() + request.deletes.len() > 0;
        let result = |task: &Task| {
            self.enter(&work.hub, &Address::new(task.topic.clone(), None));
            update(task, request, &work.hub.shared).and_then(|update| self.admit(update))
        };
        let (outcome, detail) = match work.finish(id, permit, has_result.then_some(result)).await? {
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

/// `None` for a task that was taken back before the stream came to it.
async fn response(
    offer: Offer,
    hub: Arc<Hub>,
    contexts: Arc<ContextEncoder>,
    scopes: Scopes,
) -> Result<Option<Framed>, Error> {
    let plain = |item| Encoded::of(&api::WorkResponse { item: Some(item) });
    let message = match offer {
        Offer::Task { id, kind, topic, context, traceparent } => {
            let kind = match kind {
                MilestoneKind::Opened => api::TaskKind::Opened,
                MilestoneKind::Closed => api::TaskKind::Closed,
                MilestoneKind::Abandoned => api::TaskKind::Abandoned,
            };
            let task = api::WorkTask {
                id: id.to_string(),
                kind: kind.into(),
                topic: topic.to_string(),
                context: None,
                attempt: id.attempt,
                traceparent: traceparent.as_deref().unwrap_or_default().into(),
            };
            let Some(handed) = context.get().await else { return Ok(None) };
            let shown = Shown::new(handed.context.clone(), &scopes, true);
            let context = contexts.encode(vec![shown], &hub.settings().systems).await?.pop();
            Encoded::of(&task).with(field::TASK_CONTEXT, context.unwrap_or_default()).within(field::TASK)
        }
        Offer::Cancelled(id) => plain(Item::CancelledTaskId(id.to_string())),
        Offer::Status(link) => plain(Item::Status(views::status(&link, hub.covers_nothing()))),
        Offer::Failed(error) => return Err(error),
    };
    Ok(Some(message.framed(hub.shared.budget.request())))
}
