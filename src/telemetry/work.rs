//! The metrics of work groups. A group's labels come from a caller, so they go when the group does.

use prometheus_client::{
    metrics::{counter::Counter, family::Family, gauge::Gauge},
    registry::Registry,
};

use super::metrics::add;

type Labels = Vec<(&'static str, String)>;

const STATES: [&str; 3] = ["waiting", "running", "held"];
const REASONS: [&str; 4] = ["retention", "room", "result", "content"];

#[derive(Clone, Debug)]
pub struct WorkMetrics {
    tasks: Family<Labels, Gauge>,
    oldest_age: Family<Labels, Gauge>,
    repeated: Family<Labels, Counter>,
    dropped: Family<Labels, Counter>,
}

#[derive(Clone)]
pub struct GroupMetrics {
    pub waiting: Gauge,
    pub running: Gauge,
    pub held: Gauge,
    pub oldest_age: Gauge,
    pub repeated: Counter,
    all: WorkMetrics,
    labels: Labels,
}

impl WorkMetrics {
    pub(super) fn new(all: &mut Registry) -> Self {
        Self {
            tasks: add(
                all,
                "work_tasks",
                "Unfinished tasks: waiting in the whole hub, running or held in this process",
            ),
            oldest_age: add(all, "work_oldest_task_age_seconds", "The age of the group's oldest unfinished task"),
            repeated: add(all, "work_repeated_tasks", "Attempts after a task's first"),
            dropped: add(all, "work_dropped_tasks", "Tasks and results that were given up"),
        }
    }

    pub fn of_group(&self, hub: &str, group: &str) -> GroupMetrics {
        let labels = vec![("hub", hub.to_owned()), ("group", group.to_owned())];
        let [waiting, running, held] = STATES.map(|it| self.tasks.get_or_create_owned(&with(&labels, "state", it)));
        REASONS.iter().for_each(|it| drop(self.dropped.get_or_create(&with(&labels, "reason", it))));
        let (oldest_age, repeated) =
            (self.oldest_age.get_or_create_owned(&labels), self.repeated.get_or_create_owned(&labels));
        GroupMetrics { waiting, running, held, oldest_age, repeated, all: self.clone(), labels }
    }
}

impl GroupMetrics {
    pub fn count_dropped(&self, reason: &str) {
        self.all.dropped.get(&with(&self.labels, "reason", reason)).map(|it| it.inc());
    }

    pub fn remove(self) {
        let Self { all, labels, .. } = self;
        for state in STATES {
            all.tasks.remove(&with(&labels, "state", state));
        }
        for reason in REASONS {
            all.dropped.remove(&with(&labels, "reason", reason));
        }
        all.oldest_age.remove(&labels);
        all.repeated.remove(&labels);
    }
}

fn with(labels: &Labels, name: &'static str, value: &str) -> Labels {
    [labels.as_slice(), &[(name, value.into())]].concat()
}
