//! What time and limits do to groups and tasks.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, SystemTime},
};

use super::{Name, Queue, Stats, Work, census::Loss, signals::Signal, task::Stage};
use crate::protocol::Error;

impl Work {
    pub(super) async fn keep_sweeping(self: Arc<Self>) {
        let tick = Duration::from_millis(if self.store.is_shared() { 1000 } else { 200 });
        loop {
            tokio::time::sleep(tick).await;
            let has_any = !self.groups().groups.queues.is_empty() || !self.census.lock().is_empty();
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
            while stats.age() >= retention && self.drop_oldest(queue, Loss::Retention).await? {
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
                .max_by_key(|(queue, it)| (held_by(queue.group.clone()), it.age()));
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

    /// Cancels a task, unless it has ended. The end of its context does not stop a result that is being added.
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
}
