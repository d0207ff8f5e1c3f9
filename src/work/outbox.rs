//! Milestones on their way to being tasks. A request waits for this only if it must renew or end a session's log.
//!
//! The process that brought a milestone about stores its tasks at once, for the groups that it knows.
//! Every process that hears of it keeps it until it has read the groups anew, and has seen to it that
//! each has its task. So neither a new group nor a process that dies is a reason to lose one.
//!
//! On NATS an OPENED task is even stored while its open is, which saves a round trip.

use std::{
    collections::VecDeque,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant, SystemTime},
};

use dashmap::DashMap;
use futures_util::{StreamExt, TryStreamExt, future::join_all, stream};

use super::{
    Name, Queue, Task, Work,
    census::Loss,
    groups::KnownGroups,
    openings::{TaskPlan, name_by_version, name_of},
};
use crate::{
    hub::{Observer, Outcome, SessionHandle, SessionKey},
    protocol::{Error, Event, Reason},
    session::{Milestone, MilestoneKind, Unseen},
};

const TICK: Duration = Duration::from_secs(1);
/// The time of a milestone that is only for new queues.
const FOR_NEW_QUEUES: SystemTime = SystemTime::UNIX_EPOCH;
const AT_ONCE: usize = 32;
/// A bridge that lacks some of the final content gives the others this long to store all of it.
const HEAD_START: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Outbox {
    sessions: DashMap<SessionKey, SessionOutbox>,
    bytes: AtomicUsize,
}

impl Outbox {
    pub fn is_empty(&self) -> bool {
        self.sessions.is_empty()
    }
}

#[derive(Default)]
struct SessionOutbox {
    /// Oldest first.
    pending: VecDeque<Pending>,
    /// Held by the one who works on them.
    turn: Arc<tokio::sync::Mutex<()>>,
    /// The opening that was last foreseen, and the queues that have its task.
    foreseen: Option<(Name, Vec<Name>)>,
}

#[derive(Clone)]
struct Pending {
    milestone: Milestone,
    noted: Instant,
    plan: Option<TaskPlan>,
    /// The queues that it has been taken to.
    served: Vec<Name>,
}

impl Observer for Work {
    fn note(&self, handle: &SessionHandle, milestones: Vec<Milestone>) {
        let (key, has_groups) = (handle.address.key, !self.groups().groups.queues.is_empty());
        if !(has_groups || self.store.is_shared()) || !handle.is_covered() {
            return;
        }
        let is_upstream = self.hub.settings().is_upstream;
        for milestone in milestones {
            // Another hub goes on while NATS is out of reach. Our own does not, and its log waits for these.
            if is_upstream && self.outbox.bytes.load(Relaxed) > self.settings.max_bytes {
                self.count_unstored(&milestone);
                continue;
            }
            self.outbox.bytes.fetch_add(milestone.context.size(), Relaxed);
            let pending = Pending { milestone, noted: Instant::now(), plan: None, served: Vec::new() };
            self.outbox.sessions.entry(key).or_default().pending.push_back(pending);
        }
        if is_upstream {
            self.hurry(key);
        }
    }

    fn foresee(&self, key: SessionKey, open: &Event, position: u64) {
        let known = self.groups();
        let takes_it = |queue: &&Queue| open.action().anchor().is_some_and(|it| queue.takes(MilestoneKind::Opened, it));
        let queues: Vec<_> = known.groups.queues.iter().filter(takes_it).cloned().collect();
        if !queues.is_empty()
            && let Some(work) = self.this.upgrade()
            && let Ok(turn) = self.outbox.sessions.entry(key).or_default().turn.clone().try_lock_owned()
        {
            let open = open.clone();
            self.tasks.spawn(async move {
                let foreseen = work.push_foreseen(&queues, &open, position).await;
                work.outbox.sessions.entry(key).and_modify(|it| it.foreseen = foreseen);
                drop(turn);
            });
        }
    }

    fn hurry(&self, key: SessionKey) {
        if self.outbox.sessions.contains_key(&key)
            && let known = self.groups()
            && !known.groups.queues.is_empty()
            && let Some(work) = self.this.upgrade()
        {
            self.tasks.spawn(async move { work.store_tasks(key, &known).await });
        }
    }

    fn settle(&self, key: SessionKey) -> Outcome<'_, ()> {
        Box::pin(async move {
            if self.outbox.sessions.contains_key(&key) {
                self.store_tasks(key, &*self.read_groups().await?).await?;
            }
            Ok(())
        })
    }
}

impl Work {
    pub(super) async fn keep_outbox_empty(self: Arc<Self>) {
        loop {
            self.empty_outbox().await;
            tokio::time::sleep(TICK).await;
        }
    }

    /// What fails stays, for the next time.
    pub(super) async fn empty_outbox(&self) {
        let keys: Vec<_> = self.outbox.sessions.iter().map(|it| *it.key()).collect();
        let Ok(known) = self.read_groups().await else { return };
        let store = async |key| {
            if let Err(error) = self.store_tasks(key, &known).await {
                tracing::warn!(session = %key, error.message, "a task could not be stored yet");
            }
        };
        stream::iter(keys).for_each_concurrent(AT_ONCE, store).await;
    }

    /// Gives the queues that are not filled a task for each context that is open.
    pub(super) async fn fill_new_queues(&self) -> Result<(), Error> {
        let sessions = self.hub.sessions();
        sessions.iter().for_each(|handle| handle.note_open_contexts(FOR_NEW_QUEUES));
        let known = self.read_groups().await?;
        let keys: Vec<_> = sessions.iter().map(|it| it.address.key).collect();
        stream::iter(keys).map(Ok).try_for_each_concurrent(AT_ONCE, |key| self.store_tasks(key, &known)).await
    }

    async fn store_tasks(&self, key: SessionKey, known: &KnownGroups) -> Result<(), Error> {
        let Some(turn) = self.outbox.sessions.get(&key).map(|it| it.turn.clone()) else { return Ok(()) };
        let _turn = turn.lock().await;
        let session = || self.outbox.sessions.get_mut(&key).filter(|it| Arc::ptr_eq(&it.turn, &turn));
        let mut index = 0;
        while let Some(mut pending) = session().and_then(|it| it.pending.get(index).cloned()) {
            let is_its_opening = |(opening, _): &mut (Name, _)| {
                pending.milestone.kind == MilestoneKind::Opened && *opening == name_of(&pending.milestone.context)
            };
            let foreseen = session().and_then(|mut it| it.foreseen.take_if(is_its_opening));
            pending.served.extend(foreseen.into_iter().flat_map(|(_, queues)| queues));
            let outcome = self.serve(&mut pending, &known.groups.queues).await;
            let has_every_group = known.as_of > Some(pending.noted) || !self.store.is_shared();
            let Some(mut session) = session() else { break };
            if outcome == Ok(true) && has_every_group {
                self.outbox.bytes.fetch_sub(pending.milestone.context.size(), Relaxed);
                session.pending.remove(index);
            } else if let Some(place) = session.pending.get_mut(index) {
                (*place, index) = (pending, index + 1);
            }
            outcome?;
        }
        self.outbox.sessions.remove_if(&key, |_, it| it.pending.is_empty());
        if self.store.is_shared() { Ok(()) } else { self.make_room().await }
    }

    /// Returns whether all of `queues` have been served.
    async fn serve(&self, pending: &mut Pending, queues: &[Queue]) -> Result<bool, Error> {
        let Milestone { kind, context, .. } = &pending.milestone;
        let of_its_type = |queue: &&Queue| {
            [MilestoneKind::Opened, MilestoneKind::Closed].iter().any(|it| queue.takes(*it, &context.anchor))
        };
        let unserved: Vec<_> =
            queues.iter().filter(of_its_type).filter(|it| !pending.served.contains(&it.name)).collect();
        if unserved.is_empty() {
            return Ok(true);
        }
        let plan = match &pending.plan {
            Some(plan) => plan,
            None => pending.plan.insert(self.plan_for(&pending.milestone).await?),
        };
        let is_incomplete = *kind != MilestoneKind::Opened && context.unseen != Unseen::Nothing;
        if is_incomplete
            && self.store.is_shared()
            && pending.noted.elapsed() < HEAD_START
            && !self.stopping.is_cancelled()
        {
            return Ok(false);
        }
        let mut outcome = Ok(true);
        for queue in unserved {
            match self.serve_queue(queue, &pending.milestone, plan).await {
                Ok(()) => {}
                // Waiting for room would hold up the session.
                Err(error) if error.reason == Reason::LimitReached => self.count_loss(&queue.group, Loss::Room),
                Err(error) => {
                    outcome = Err(error);
                    continue;
                }
            }
            pending.served.push(queue.name.clone());
        }
        outcome
    }

    async fn serve_queue(&self, queue: &Queue, milestone: &Milestone, plan: &TaskPlan) -> Result<(), Error> {
        let Milestone { kind, context, at, .. } = milestone;
        if let Some(ended) = plan.ended.as_ref().filter(|_| queue.takes(MilestoneKind::Opened, &context.anchor)) {
            self.end_task(queue, &Task::name_for(&queue.group, MilestoneKind::Opened, ended), Loss::Ended).await?;
        }
        if queue.takes(*kind, &context.anchor) && !(*at == FOR_NEW_QUEUES && queue.is_filled) {
            self.push(queue, milestone, plan).await?;
        }
        Ok(())
    }

    async fn plan_for(&self, milestone: &Milestone) -> Result<TaskPlan, Error> {
        if !self.hub.settings().is_upstream {
            return Ok(TaskPlan::on_our_hub(milestone));
        }
        let (topic, anchor) = (&milestone.context.opened().topic, &milestone.context.anchor);
        self.edit_record(topic, anchor, |record| record.note(milestone, SystemTime::now())).await
    }

    async fn push(
        &self,
        queue: &Queue,
        Milestone { kind, context, close, .. }: &Milestone,
        plan: &TaskPlan,
    ) -> Result<(), Error> {
        let (Some(cause), Some(at), now) = (&plan.cause, plan.at, SystemTime::now()) else { return Ok(()) };
        let name = Task::name_for(&queue.group, *kind, cause);
        // Looking first only spares the queue: a task that has ended is offered to nobody.
        let is_likely_news = now < at + TICK / 20;
        if !queue.is_in_time(*kind, at, now, self.settings.retention)
            || (!is_likely_news && self.has_ended(&name).await?)
        {
            return Ok(());
        }
        let opened = (*kind == MilestoneKind::Opened).then(|| context.first_opened());
        let task = Task {
            name,
            group: queue.group.clone(),
            kind: *kind,
            topic: context.opened().topic.clone(),
            anchor: context.anchor.clone(),
            opening: cause.clone(),
            version: plan.version.clone(),
            foreseen_at: None,
            traceparent: close.as_ref().or(opened).and_then(|it| it.traceparent.clone()),
        };
        self.store.push(queue, &task, Some(context).filter(|_| *kind != MilestoneKind::Opened)).await
    }

    /// Returns the opening, and the queues that now have its task.
    async fn push_foreseen(&self, queues: &[Queue], open: &Event, position: u64) -> Option<(Name, Vec<Name>)> {
        let (anchor, opening) = (open.action().anchor()?, name_by_version(open)?);
        let push = async |queue: &Queue| {
            let task = Task {
                name: Task::name_for(&queue.group, MilestoneKind::Opened, &opening),
                group: queue.group.clone(),
                kind: MilestoneKind::Opened,
                topic: open.topic.clone(),
                anchor: anchor.clone(),
                opening: opening.clone(),
                version: open.version.clone(),
                foreseen_at: Some(position),
                traceparent: open.traceparent.clone(),
            };
            self.store.push(queue, &task, None).await.ok().map(|()| queue.name.clone())
        };
        let served = join_all(queues.iter().map(push)).await.into_iter().flatten().collect();
        Some((opening, served))
    }

    fn count_unstored(&self, Milestone { kind, context, .. }: &Milestone) {
        let known = self.groups();
        let queues = known.groups.queues.iter().filter(|it| it.takes(*kind, &context.anchor));
        queues.for_each(|queue| self.count_loss(&queue.group, Loss::Room));
    }
}
