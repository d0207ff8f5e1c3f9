//! A worker's word on a task: finished, with a result that is added at most once, or given back.

use std::{sync::Arc, time::Duration};

use tokio::{sync::oneshot, time::sleep};

use super::{
    Name, Revision, Task, TaskId, Work,
    census::Loss,
    custody::ContextStatus,
    groups::KnownGroups,
    ledger::RENEWAL,
    shutting_down,
    signals::Signal,
    task::{Stage, Verdict, unknown_task},
};
use crate::{
    hub::SessionGuard,
    protocol::{Error, Reason, Request},
    session::{MilestoneKind, Session},
    telemetry::GaugeShare,
};

/// How often a call looks whether another that is adding a result is through.
const POLL: Duration = Duration::from_millis(20);

/// The texts are for a person to read.
#[derive(Debug)]
pub enum TaskOutcome {
    Done,
    Held(String),
    Dropped(String),
    AlreadyFinished,
}

/// The right to add a task's result.
struct Lease<'a> {
    work: &'a Work,
    id: &'a TaskId,
    stage: Stage,
    revision: Revision,
}

impl Work {
    /// `permit` says whether the caller may end this task. `result` makes the task's update, if there is a result.
    pub async fn finish(
        self: &Arc<Self>,
        id: TaskId,
        permit: impl FnOnce(&Task) -> Result<(), Error>,
        result: Option<impl FnOnce(&Task) -> Result<Request, Error>>,
    ) -> Result<TaskOutcome, Error> {
        self.hub.require_one_view("FinishTask")?;
        // In this order, since a task leaves its queue only once it has a final stage.
        let task = self.find_task(&id.queue, &id.task).await?;
        task.as_ref().map(permit).transpose()?;
        let request = task.as_ref().zip(result).map(|(task, result)| match task.kind {
            MilestoneKind::Opened => result(task),
            _ => Err(Error::invalid("findings, puts and deletes must be empty: this task's context has ended")),
        });
        // The caller may hang up, and what has begun must go on.
        let ((reply, outcome), work) = (oneshot::channel(), self.clone());
        self.until_stopped(async move {
            let mut reply = Some(reply);
            let mut answer = |outcome| drop(reply.take().map(|it| it.send(outcome)));
            let outcome = work.finish_detached(&id, task, request, &mut answer).await;
            answer(outcome);
        });
        outcome.await.unwrap_or_else(|_| Err(shutting_down()))
    }

    pub async fn release(
        &self,
        TaskId { queue, task, attempt }: TaskId,
        permit: impl FnOnce(&Task) -> Result<(), Error>,
    ) -> Result<(), Error> {
        self.hub.require_one_view("ReleaseTask")?;
        let permitted = self.find_task(&queue, &task).await?.as_ref().map(permit).transpose()?;
        if permitted.is_none() && self.state_of(&task).await?.0.is_none() {
            return Err(unknown_task());
        }
        self.tell_custody(&task.clone(), Signal::Released { task, attempt }).await;
        Ok(())
    }

    /// On NATS the queues of all hubs lie side by side, and another hub's task must not be found.
    async fn find_task(&self, queue: &Name, task: &Name) -> Result<Option<Task>, Error> {
        let has_it = |known: Arc<KnownGroups>| known.groups.queues.iter().any(|it| it.name == *queue);
        if has_it(self.groups()) || has_it(self.read_groups().await?) {
            self.store.find(queue, task).await
        } else {
            Ok(None)
        }
    }

    /// `answer_early` is called if the result is held.
    async fn finish_detached(
        &self,
        id: &TaskId,
        task: Option<Task>,
        request: Option<Result<Request, Error>>,
        answer_early: &mut (impl FnMut(Result<TaskOutcome, Error>) + Send),
    ) -> Result<TaskOutcome, Error> {
        // Whoever has it in custody completes it. If that is nobody, it would wait for a worker to do so.
        let was_in_custody = self.custodies.contains_key(&id.task);
        let stage = if request.is_some() { Stage::Applying } else { Stage::Finished };
        let (task, revision) = loop {
            let (state, revision) = self.state_of(&id.task).await?;
            match (state.map(|it| it.stage), &task, &request) {
                (Some(Stage::Applying), ..) => sleep(POLL).await,
                (Some(Stage::Held | Stage::Finished), ..) => return Ok(TaskOutcome::AlreadyFinished),
                (Some(Stage::Cancelled), ..) => {
                    return Ok(TaskOutcome::Dropped(
                        "its context was closed, or the task was dropped for its age or for lack of space".into(),
                    ));
                }
                (None, None, _) => return Err(unknown_task()),
                (None, _, Some(Err(error))) => return Err(error.clone()),
                (None, Some(task), _) => match self.set_stage(&id.task, stage, id.attempt, revision).await? {
                    Some(revision) => break (task, revision),
                    None => continue,
                },
            }
        };
        let outcome = match request {
            Some(Ok(request)) => Lease { work: self, id, stage, revision }.add(task, &request, answer_early).await?,
            _ => TaskOutcome::Done,
        };
        if !was_in_custody && self.has_ended(&id.task).await == Ok(true) {
            let _ = self.store.remove(&id.queue, &id.task).await;
        }
        Ok(outcome)
    }

    /// One try at adding a result.
    async fn publish(&self, task: &Task, session: &SessionGuard, request: &Request) -> Result<TaskOutcome, Error> {
        let context = match self.locate(task, session).await? {
            ContextStatus::Open(context) => context,
            ContextStatus::OutOfSight => {
                return Err(Error::not_current(request.origin, "the upstream hub shows only its current context"));
            }
            ContextStatus::Ended => return Ok(TaskOutcome::Dropped("the context has ended".into())),
        };
        if context.has_a_finding_generated_for(request) {
            return Ok(TaskOutcome::AlreadyFinished);
        } else if self.hub.settings().is_upstream && !self.store.is_shared() {
            session.read(|it| it.check_result_after_a_restart(&context, request))?;
        }
        let mut outcome = self.hub.publish(&session.address, request.clone()).await;
        // The task's version is too old to merge from, or this bridge never saw it. It may still add what is absent.
        if outcome.as_ref().is_err_and(|it| it.reason == Reason::VersionConflict) && context.only_gains_from(request) {
            let mut request = request.clone();
            request.event.version = context.version.clone();
            outcome = self.hub.publish(&session.address, request).await;
        }
        outcome.map(|answer| if answer.repeated { TaskOutcome::AlreadyFinished } else { TaskOutcome::Done })
    }

    /// Tries each time that the user has moved.
    async fn publish_once_resumed(
        &self,
        task: &Task,
        session: &SessionGuard,
        request: &Request,
    ) -> Result<TaskOutcome, Error> {
        let _counted = GaugeShare::new(&self.metrics_of(&task.group).held, 1);
        let situation = |session: &Session| (session.current().map(|it| it.anchor.clone()), session.anchors().len());
        loop {
            let before = session.read(situation);
            match self.publish(task, session, request).await {
                Ok(outcome) => return Ok(outcome),
                Err(error) if Verdict::on(error.reason) == Verdict::Hold => {
                    session.until(|it| situation(it) != before).await
                }
                Err(error) if [Reason::HubUnavailable, Reason::LimitReached].contains(&error.reason) => {
                    sleep(RENEWAL).await
                }
                Err(error) if Verdict::on(error.reason) == Verdict::Drop => return Ok(dropped(&error)),
                Err(error) => {
                    tracing::warn!(
                        group = &*task.group,
                        error.message,
                        "a held result is refused, so its task will be offered again"
                    );
                    return Err(error);
                }
            }
        }
    }
}

impl Lease<'_> {
    async fn add(
        mut self,
        task: &Task,
        request: &Request,
        answer_early: &mut (impl FnMut(Result<TaskOutcome, Error>) + Send),
    ) -> Result<TaskOutcome, Error> {
        let (work, session) = (self.work, self.work.session_of(task));
        let outcome = async {
            match self.renewed_during(work.publish(task, &session, request)).await? {
                Ok(outcome) => Ok(outcome),
                Err(error) => match Verdict::on(error.reason) {
                    Verdict::Fail => Err(error),
                    Verdict::Drop => Ok(dropped(&error)),
                    Verdict::Hold => {
                        let _memory = work.hub.shared.budget.reserve(request.size())?;
                        self.move_to(Stage::Held).await?;
                        answer_early(Ok(TaskOutcome::Held(
                            "the user has switched to another context; the result is added when this one is resumed"
                                .into(),
                        )));
                        self.renewed_during(work.publish_once_resumed(task, &session, request)).await?
                    }
                },
            }
        };
        let outcome = outcome.await;
        if outcome.is_err() {
            work.clear_stage(&task.name, self.revision).await;
            return outcome;
        }
        // If this fails the task comes again, and the session knows its result for a retry.
        if self.move_to(Stage::Finished).await.is_ok() && matches!(outcome, Ok(TaskOutcome::Dropped(_))) {
            work.count_loss(&task.group, Loss::Result);
        }
        outcome
    }

    /// Gives up on `job` once the task has been cancelled, or taken for lost.
    async fn renewed_during<T>(&mut self, job: impl Future<Output = T>) -> Result<T, Error> {
        let mut job = std::pin::pin!(job);
        loop {
            if let Ok(outcome) = tokio::time::timeout(RENEWAL, &mut job).await {
                return Ok(outcome);
            }
            // The job goes on meanwhile, since it may hold its session's turn to write.
            let (id, work) = (self.id, self.work);
            let mut renewal = std::pin::pin!(work.set_stage(&id.task, self.stage, id.attempt, self.revision));
            let (renewed, outcome) = tokio::select! {
                renewed = &mut renewal => (renewed, None),
                outcome = &mut job => (renewal.await, Some(outcome)),
            };
            match (renewed, outcome) {
                (Ok(None), None) => return Err(taken_over()),
                (renewed, outcome) => {
                    self.revision = renewed.ok().flatten().unwrap_or(self.revision);
                    if let Some(outcome) = outcome {
                        return Ok(outcome);
                    }
                }
            }
        }
    }

    async fn move_to(&mut self, stage: Stage) -> Result<(), Error> {
        let revision = self.work.set_stage(&self.id.task, stage, self.id.attempt, self.revision).await?;
        (self.stage, self.revision) = (stage, revision.ok_or_else(taken_over)?);
        Ok(())
    }
}

fn dropped(refusal: &Error) -> TaskOutcome {
    TaskOutcome::Dropped(match (&refusal.resource, refusal.reason) {
        (Some(resource), _) => {
            format!("somebody has changed {}, or may have, and the result would undo that", resource.as_str())
        }
        (_, Reason::VersionConflict) => {
            "the sidecar cannot tell what has changed since the task was made, so the result might overwrite an edit"
                .into()
        }
        _ => "the context has ended".into(),
    })
}

fn taken_over() -> Error {
    Error::unavailable("the task was cancelled or taken over during this call; call again")
}
