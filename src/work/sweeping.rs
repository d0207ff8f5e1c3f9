//! What time and limits do to groups and tasks, and the metrics that show how they stand.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use super::{
    Name, Queue, Stats, Work,
    ledger::{Busy, LEASE, Signal},
    task::Stage,
};
use crate::{protocol::Error, telemetry::GroupMetrics};

/// Why a task, or its result, was given up.
#[derive(Clone, Copy, PartialEq)]
pub enum Loss {
    /// An OPENED task's context has ended. That is no fault.
    Ended,
    Retention,
    Room,
    Result,
    /// NATS no longer has the final content.
    Content,
}

#[derive(Default)]
pub struct Census {
    groups: HashMap<Arc<str>, GroupMetrics>,
    /// When each other process last said how many tasks it has running or held.
    peers: HashMap<u64, (Instant, Busy)>,
}

impl Work {
    pub(super) async fn keep_sweeping(self: Arc<Self>) {
        let tick = Duration::from_millis(if self.store.is_shared() { 1000 } else { 200 });
        loop {
            tokio::time::sleep(tick).await;
            let has_any = !self.groups().groups.queues.is_empty() || !self.census.lock().groups.is_empty();
            if has_any && let Err(error) = self.sweep().await {
                tracing::debug!(error.message, "the work groups will be swept again");
            }
        }
    }

    async fn sweep(&self) -> Result<(), Error> {
        let (retention, has_workers) =
            (self.settings.retention, |queue: &Queue| self.workers.lock().contains_key(&queue.name));
        for queue in self.edit_groups(|groups| Ok(groups.age(has_workers, SystemTime::now(), retention))).await? {
            tracing::warn!(
                hub = self.hub_name,
                group = &*queue.group,
                event = &*queue.event,
                "a group has lapsed: it had no worker for --work-retention"
            );
            while self.drop_oldest(&queue, Loss::Retention).await? {}
            self.store.delete(&queue.name).await?;
        }
        let (known, mut totals) = (self.groups(), BTreeMap::<_, Stats>::new());
        for queue in &known.groups.queues {
            let mut stats = self.store.stats(queue).await?;
            while age(stats.oldest) >= retention && self.drop_oldest(queue, Loss::Retention).await? {
                stats = self.store.stats(queue).await?;
            }
            let total = totals.entry(queue.group.clone()).or_default();
            (total.tasks, total.bytes) = (total.tasks + stats.tasks, total.bytes + stats.bytes);
            total.oldest = total.oldest.into_iter().chain(stats.oldest).min();
        }
        let groups = self.take_census(&totals);
        if !groups.is_empty() {
            self.tell_peers(&Signal::Busy { process: self.hub.shared.process, groups }).await;
        }
        if totals.values().map(|it| it.bytes).sum::<u64>() > self.settings.max_bytes as u64 {
            self.make_room().await?;
        }
        Ok(())
    }

    /// Drops the oldest tasks of the group that holds most, until all fit.
    pub(super) async fn make_room(&self) -> Result<(), Error> {
        let known = self.groups();
        loop {
            let mut all = Vec::new();
            for queue in &known.groups.queues {
                all.push((queue, self.store.stats(queue).await?));
            }
            if all.iter().map(|(_, stats)| stats.bytes).sum::<u64>() <= self.settings.max_bytes as u64 {
                return Ok(());
            }
            let held_by = |group| all.iter().filter(|(it, _)| it.group == group).map(|(_, it)| it.bytes).sum::<u64>();
            let first = all
                .iter()
                .filter(|(_, it)| it.oldest.is_some())
                .max_by_key(|(queue, it)| (held_by(queue.group.clone()), age(it.oldest)));
            match first {
                Some((queue, _)) if self.drop_oldest(queue, Loss::Room).await? => {}
                _ => return Ok(()),
            }
        }
    }

    /// Returns whether there was one.
    async fn drop_oldest(&self, queue: &Queue, loss: Loss) -> Result<bool, Error> {
        let Some(task) = self.store.oldest(&queue.name).await? else { return Ok(false) };
        self.end_task(queue, &task, loss).await.map(|()| true)
    }

    /// Cancels a task, unless it has ended. A result that is being added just now is let through.
    pub(super) async fn end_task(&self, queue: &Queue, task: &Name, loss: Loss) -> Result<(), Error> {
        if loss == Loss::Ended && self.store.find(&queue.name, task).await?.is_none() {
            return Ok(());
        }
        loop {
            let (state, revision) = self.state_of(task).await?;
            let stage = state.map(|it| it.stage);
            if stage == Some(Stage::Applying) && loss == Loss::Ended {
                return Ok(());
            } else if stage.is_some_and(Stage::is_final) {
                break;
            } else if self.set_stage(task, Stage::Cancelled, 0, revision).await?.is_some() {
                self.count_loss(&queue.group, if loss == Loss::Ended && stage.is_some() { Loss::Result } else { loss });
                break;
            }
        }
        self.store.remove(&queue.name, task).await
    }

    pub(super) fn count_loss(&self, group: &Arc<str>, loss: Loss) {
        let (reason, words) = match loss {
            Loss::Ended => return,
            Loss::Retention => ("retention", "a task was dropped: it was unfinished after --work-retention"),
            Loss::Room => ("room", "a task was dropped: the groups hold more than --max-work-bytes, or NATS is full"),
            Loss::Result => (
                "result",
                "a result was dropped: its context has ended, or has changed in a way that may conflict with it",
            ),
            Loss::Content => ("content", "a task was dropped: NATS has lost its content"),
        };
        tracing::warn!(hub = self.hub_name, group = &**group, "{words}");
        self.metrics_of(group).count_dropped(reason);
    }

    pub(super) fn metrics_of(&self, group: &Arc<str>) -> GroupMetrics {
        let new = || self.hub.shared.metrics.work.of_group(&self.hub_name, group);
        self.census.lock().groups.entry(group.clone()).or_insert_with(new).clone()
    }

    pub(super) fn note_peer(&self, process: u64, groups: Busy) {
        if process != self.hub.shared.process {
            self.census.lock().peers.insert(process, (Instant::now(), groups));
        }
    }

    /// Sets the gauges, and returns what the other processes need for theirs.
    fn take_census(&self, totals: &BTreeMap<Arc<str>, Stats>) -> Busy {
        let ours: Vec<_> = totals.iter().map(|(group, stats)| (group, stats, self.metrics_of(group))).collect();
        let Census { groups, peers } = &mut *self.census.lock();
        peers.retain(|_, (heard, _)| heard.elapsed() < LEASE / 2);
        groups.extract_if(|group, _| !totals.contains_key(group)).for_each(|(_, it)| it.remove());
        let count = |(group, stats, metrics): (&Arc<str>, &Stats, GroupMetrics)| {
            let busy = metrics.running.get() + metrics.held.get();
            let elsewhere: i64 = peers.values().flat_map(|(_, it)| it).filter(|it| it.0 == *group).map(|it| it.1).sum();
            metrics.waiting.set((stats.tasks as i64 - busy - elsewhere).max(0));
            metrics.oldest_age.set(age(stats.oldest).as_secs() as i64);
            (group.clone(), busy)
        };
        ours.into_iter().map(count).collect()
    }
}

fn age(since: Option<SystemTime>) -> Duration {
    since.and_then(|it| it.elapsed().ok()).unwrap_or_default()
}
