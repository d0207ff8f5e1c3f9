//! The metrics of each group: how its tasks stand in all processes together, and which were given up.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
    time::Instant,
};

use super::{Stats, Work, ledger::LEASE, signals::Busy};
use crate::telemetry::GroupMetrics;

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

impl Census {
    pub fn is_empty(&self) -> bool {
        self.groups.is_empty()
    }
}

impl Work {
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
    pub(super) fn take_census(&self, totals: &BTreeMap<Arc<str>, Stats>) -> Busy {
        let ours: Vec<_> = totals.iter().map(|(group, stats)| (group, stats, self.metrics_of(group))).collect();
        let Census { groups, peers } = &mut *self.census.lock();
        peers.retain(|_, (heard, _)| heard.elapsed() < LEASE / 2);
        groups.extract_if(|group, _| !totals.contains_key(group)).for_each(|(_, it)| it.remove());
        let count = |(group, stats, metrics): (&Arc<str>, &Stats, GroupMetrics)| {
            let busy = metrics.running.get() + metrics.held.get();
            let elsewhere: i64 = peers.values().flat_map(|(_, it)| it).filter(|it| it.0 == *group).map(|it| it.1).sum();
            metrics.waiting.set((stats.tasks as i64 - busy - elsewhere).max(0));
            metrics.oldest_age.set(stats.age().as_secs() as i64);
            (group.clone(), busy)
        };
        ours.into_iter().map(count).collect()
    }
}
