//! One delivery of a task, from taking it off its queue until it is completed or given back.

use std::{future::pending, pin::pin, sync::Arc, time::Duration};

use tokio::{
    sync::{OwnedSemaphorePermit, mpsc},
    time::{Instant, interval_at, sleep, timeout},
};

use super::{
    Claim, Offer, Task, TaskId, Work,
    census::Loss,
    handover::Source,
    ledger::{LEASE, RENEWAL, TaskState},
    openings::name_of,
    signals::Signal,
    task::{Stage, pause_after},
};
use crate::{
    hub::{Address, Observer, SessionGuard},
    protocol::Error,
    session::{Context, MilestoneKind, Session},
    telemetry::GaugeShare,
};

/// How long a task that overtook its open waits for that, before NATS is asked.
const FORESEEN_WAIT: Duration = Duration::from_millis(50);
/// With [`RENEWAL`] between them, they outlast any write of an open.
const FORESEEN_ATTEMPTS: u32 = 16;

/// A worker's room for one task.
pub struct Seat {
    pub room: OwnedSemaphorePermit,
    pub slot: mpsc::OwnedPermit<Offer>,
    pub timeout: Duration,
}

/// What has become of an OPENED task's context.
pub enum ContextStatus {
    Open(Arc<Context>),
    /// It may be open on the upstream hub, which shows only what is current.
    OutOfSight,
    Ended,
}

/// How a custody ends.
enum Ending {
    Complete,
    GiveBack(Duration),
    /// The queue has delivered the task here again.
    Superseded,
}

struct Custody<'a> {
    work: &'a Work,
    claim: &'a dyn Claim,
    id: TaskId,
    signals: mpsc::UnboundedReceiver<Signal>,
}

impl Work {
    pub(super) async fn keep_in_custody(self: Arc<Self>, claim: Box<dyn Claim>, seat: Seat) {
        let id = TaskId { queue: claim.queue().clone(), task: claim.task().name.clone(), attempt: claim.attempt() };
        let (sender, signals) = mpsc::unbounded_channel();
        self.custodies.insert(id.task.clone(), sender);
        let mut custody = Custody { work: &self, claim: &*claim, id, signals };
        let renew = async {
            loop {
                sleep(RENEWAL).await;
                claim.renew().await;
            }
        };
        let ending = tokio::select! {
            ending = custody.run(seat) => ending.unwrap_or_else(|error| {
                // It comes again and again while the fault lasts.
                if claim.attempt().is_power_of_two() {
                    tracing::warn!(group = &*claim.task().group, reason = error.reason.name(), "a task cannot be offered yet");
                }
                Ending::GiveBack(RENEWAL)
            }),
            () = self.stopping.cancelled() => Ending::GiveBack(Duration::ZERO),
            never = renew => never,
        };
        custody.signals.close();
        self.custodies.remove_if(&custody.id.task, |_, it| it.is_closed());
        match ending {
            Ending::Complete => claim.complete().await,
            Ending::GiveBack(pause) => claim.give_back(pause).await,
            Ending::Superseded => {}
        }
    }

    /// Keeps the task's session in this process.
    pub(super) fn session_of(&self, task: &Task) -> SessionGuard {
        self.hub.session(&Address::new(task.topic.clone(), None))
    }

    pub(super) async fn locate(&self, task: &Task, session: &SessionGuard) -> Result<ContextStatus, Error> {
        let context = |session: &Session| session.context(&task.anchor).cloned();
        if !self.hub.settings().is_upstream {
            let ours = |session: &Session| context(session).filter(|it| name_of(it) == task.opening);
            // A copy that has it is recent enough: if it has ended since, the task is about to be cancelled.
            let found = match session.read(ours) {
                None => self.hub.read(&session.address, ours).await?,
                found => found,
            };
            return Ok(found.map_or(ContextStatus::Ended, ContextStatus::Open));
        }
        let context = self.hub.read(&session.address, context).await?;
        self.settle(session.address.key).await?;
        let is_open = self.record_of(&task.topic, &task.anchor).await?.has_open(&task.opening, context.as_deref());
        Ok(if is_open { context.map_or(ContextStatus::OutOfSight, ContextStatus::Open) } else { ContextStatus::Ended })
    }
}

impl Custody<'_> {
    async fn run(&mut self, seat: Seat) -> Result<Ending, Error> {
        let (work, task) = (self.work, self.claim.task());
        if let Some(context) = self.context_as_foreseen().await {
            return self.lend(seat, Source::Open(context)).await;
        }
        let (state, revision) = work.state_of(&task.name).await?;
        if let Some(state) = state {
            drop(seat);
            return Ok(self.await_end(state).await);
        } else if task.kind != MilestoneKind::Opened {
            return self.lend(seat, Source::Final(self.claim)).await;
        }
        let session = work.session_of(task);
        let position = session.read(Session::position);
        match work.locate(task, &session).await? {
            ContextStatus::Open(context) => {
                drop(session);
                self.lend(seat, Source::Open(context)).await
            }
            // Its open may yet be stored. If that comes after all, the outbox finds no stage and makes the task anew.
            ContextStatus::Ended if task.foreseen_at.is_some_and(|it| position < it) => {
                Ok(if self.id.attempt < FORESEEN_ATTEMPTS { Ending::GiveBack(RENEWAL) } else { Ending::Complete })
            }
            ContextStatus::Ended => {
                let cancelled = work.set_stage(&task.name, Stage::Cancelled, 0, revision).await?;
                Ok(cancelled.map_or(Ending::GiveBack(Duration::ZERO), |_| Ending::Complete))
            }
            ContextStatus::OutOfSight => {
                drop(seat);
                tokio::select! {
                    () = session.until(|it| it.context(&task.anchor).is_some()) => {}
                    _ = self.next_signal() => {}
                }
                Ok(Ending::GiveBack(Duration::ZERO))
            }
        }
    }

    /// The context of a task that was stored alongside its open. Its first delivery can have no stage yet.
    async fn context_as_foreseen(&self) -> Option<Arc<Context>> {
        let task = self.claim.task();
        let position = task.foreseen_at.filter(|_| self.id.attempt == 1)?;
        let session = self.work.session_of(task);
        timeout(FORESEEN_WAIT, session.until(|it| it.position() >= position)).await.ok()?;
        session.read(|it| it.context(&task.anchor).filter(|it| name_of(it) == task.opening).cloned())
    }

    /// Offers the task, and waits until the worker has no more to do with it.
    async fn lend(&mut self, Seat { room, slot, timeout: allowed }: Seat, source: Source<'_>) -> Result<Ending, Error> {
        let (Task { group, kind, topic, traceparent, .. }, attempt) = (self.claim.task(), self.id.attempt);
        let metrics = self.work.metrics_of(group);
        metrics.repeated.inc_by((attempt > 1).into());
        let running = GaugeShare::new(&metrics.running, 1);
        let (id, topic, traceparent) = (self.id.clone(), topic.clone(), traceparent.clone());
        let (context, handover) = self.work.hand_over(source);
        let worker = slot.send(Offer::Task { id, kind: *kind, topic, context, traceparent });
        let (mut handover, mut late) = (Box::pin(handover), pin!(sleep(allowed)));
        let (failed, mut is_sent) = (Ending::GiveBack(pause_after(attempt)), false);
        let (outcome, is_its_own_doing) = loop {
            tokio::select! {
                found = &mut handover, if !is_sent => {
                    if !found? {
                        return self.cancel_for_lost_content().await;
                    }
                    is_sent = true;
                    late.set(sleep(allowed));
                }
                signal = self.next_signal() => match signal {
                    Some(Signal::Changed { state, .. }) if state.stage != Stage::Applying => {
                        break (Ok(state), state.attempt == attempt);
                    }
                    Some(Signal::Released { attempt: released, .. }) if released == attempt => break (Err(failed), true),
                    Some(_) => {}
                    None => break (Err(Ending::Superseded), false),
                },
                () = &mut late => break (Err(failed), false),
                () = worker.closed() => break (Err(failed), true),
            }
        };
        if is_sent && !is_its_own_doing {
            let _ = worker.try_send(Offer::Cancelled(self.id.clone()));
        }
        drop((room, running, worker, handover));
        Ok(match outcome {
            Ok(state) => self.await_end(state).await,
            Err(ending) => ending,
        })
    }

    /// A task that has a stage lost nothing: its content went with its end, which its next delivery will see.
    async fn cancel_for_lost_content(&self) -> Result<Ending, Error> {
        let (work, task) = (self.work, self.claim.task());
        let (state, revision) = work.state_of(&task.name).await?;
        if state.is_some() || work.set_stage(&task.name, Stage::Cancelled, 0, revision).await?.is_none() {
            return Ok(Ending::GiveBack(Duration::ZERO));
        }
        work.count_loss(&task.group, Loss::Content);
        Ok(Ending::Complete)
    }

    /// Keeps the task from the workers for as long as some process has its result.
    async fn await_end(&mut self, mut state: TaskState) -> Ending {
        while !state.stage.is_final() {
            match timeout(RENEWAL * 3 / 2, self.signals.recv()).await {
                Ok(Some(Signal::Changed { state: new, .. })) => state = new,
                Ok(Some(_)) => {}
                Ok(None) => return Ending::Superseded,
                Err(_) => match self.work.state_of(&self.id.task).await {
                    Ok((Some(new), _)) => state = new,
                    Ok((None, _)) => return Ending::GiveBack(Duration::ZERO),
                    Err(_) => {}
                },
            }
        }
        Ending::Complete
    }

    /// A signal may be lost, so the ledger is asked now and then.
    async fn next_signal(&mut self) -> Option<Signal> {
        let (work, task) = (self.work, &self.id.task);
        let asked = async {
            if !work.store.is_shared() {
                return pending().await;
            }
            let mut polls = interval_at(Instant::now() + LEASE, LEASE);
            loop {
                polls.tick().await;
                if let Ok((Some(state), _)) = work.state_of(task).await {
                    return Some(Signal::Changed { task: task.clone(), state });
                }
            }
        };
        tokio::select! {
            signal = self.signals.recv() => signal,
            signal = asked => signal,
        }
    }
}
