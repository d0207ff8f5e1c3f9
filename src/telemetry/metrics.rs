//! Prometheus metrics. Every label value is fixed here or in the settings, but for the names of work groups.

use std::time::Duration;

use bytes::Bytes;
use prometheus_client::{
    metrics::{counter::Counter, family::Family, gauge::Gauge},
    registry::{Metric, Registry},
};

use super::{NatsMetrics, histogram::Histogram, stderr::DROPPED_LINES, work::WorkMetrics};
use crate::protocol::{EventName, Reason};

type Label = [(&'static str, String); 1];

#[derive(Debug)]
pub struct Metrics {
    registry: Registry,
    pub sessions: Gauge,
    pub subscriptions: Gauge,
    pub websocket_subscribers: Gauge,
    pub grpc_subscribers: Gauge,
    pub pending_acknowledgements: Gauge,
    pub session_bytes: Gauge,
    pub queued_bytes: Gauge,
    pub request_bytes: Gauge,
    pub history_bytes: Gauge,
    pub delivery_latency: Histogram,
    pub work: WorkMetrics,
    pub nats: NatsMetrics,
    tasks: Gauge,
    sync_errors: Counter,
    calls: Family<[(&'static str, &'static str); 2], Histogram>,
    events: Counters,
    rejections: Counters,
    upstream_links: Family<[(&'static str, String); 2], Gauge>,
}

impl Default for Metrics {
    fn default() -> Self {
        let mut registry = Registry::with_prefix("fhircast");
        let all = &mut registry;
        let subscribers: Family<Label, Gauge> =
            add(all, "subscribers", "Sockets and streams connected to this process");
        all.register("log_lines_dropped", "Log lines that were not read in time", DROPPED_LINES.clone());
        let channel = |name: &str| subscribers.get_or_create_owned(&[("channel", name.into())]);
        Self {
            sessions: add(all, "sessions", "Sessions with a subscription or a context"),
            subscriptions: add(all, "subscriptions", "Subscriptions in those sessions, connected or not"),
            websocket_subscribers: channel("websocket"),
            grpc_subscribers: channel("grpc"),
            pending_acknowledgements: add(all, "pending_acknowledgements", "Events sent and not yet acknowledged"),
            session_bytes: add(all, "session_bytes", "Memory taken by sessions, with their subscriptions and retries"),
            queued_bytes: add(all, "queued_bytes", "Memory taken by events that wait for a subscriber"),
            request_bytes: add(all, "request_bytes", "Memory taken by requests being read and replies being written"),
            history_bytes: add(all, "history_bytes", "Memory taken by the histories of sessions"),
            calls: add(
                all,
                "call_duration_seconds",
                "From a request's arrival to its answer, or to the start of its stream",
            ),
            delivery_latency: add(
                all,
                "delivery_latency_seconds",
                "From applying an event to handing it to a connection",
            ),
            tasks: add(all, "tasks", "Asynchronous tasks alive"),
            sync_errors: add(all, "sync_errors", "SyncErrors broadcast"),
            events: Counters::new(&add(all, "events", "Events applied"), "kind", EventName::KINDS),
            rejections: Counters::new(
                &add(all, "rejections", "Requests refused"),
                "reason",
                Reason::ALL.map(Reason::name),
            ),
            upstream_links: add(all, "upstream_links", "Subscriptions on upstream hubs"),
            work: WorkMetrics::new(all),
            nats: NatsMetrics::new(all),
            registry,
        }
    }
}

impl Metrics {
    pub fn count_event(&self, name: &EventName) {
        self.events.increment(name.kind());
        if *name == EventName::SyncError {
            self.sync_errors.inc();
        }
    }

    pub fn time_call(&self, via: &'static str, action: &'static str, duration: Duration) {
        self.calls.get_or_create(&[("via", via), ("action", action)]).observe(duration);
    }

    pub fn count_rejection(&self, reason: Reason) {
        self.rejections.increment(reason.name());
    }

    pub fn upstream_links(&self, hub: &str, state: &str) -> Gauge {
        self.upstream_links.get_or_create_owned(&[("hub", hub.into()), ("state", state.into())])
    }

    pub fn encode(&self) -> String {
        let tasks = tokio::runtime::Handle::try_current().map_or(0, |runtime| runtime.metrics().num_alive_tasks());
        self.tasks.set(tasks as i64);
        let mut text = String::new();
        // Writing to a string cannot fail.
        let _ = prometheus_client::encoding::text::encode(&mut text, &self.registry);
        text
    }
}

pub(super) fn add<M: Metric + Clone + Default>(registry: &mut Registry, name: &str, help: &str) -> M {
    let metric = M::default();
    registry.register(name, help, metric.clone());
    metric
}

/// A family's counters, looked up once so that counting takes no lock.
#[derive(Debug)]
struct Counters(Vec<(&'static str, Counter)>);

impl Counters {
    fn new(
        family: &Family<Label, Counter>,
        label: &'static str,
        values: impl IntoIterator<Item = &'static str>,
    ) -> Self {
        Self(values.into_iter().map(|it| (it, family.get_or_create_owned(&[(label, it.into())]))).collect())
    }

    fn increment(&self, value: &str) {
        self.0.iter().find(|(known, _)| *known == value).map(|(_, counter)| counter.inc());
    }
}

/// One owner's share of a gauge, taken back when it is dropped.
#[derive(Debug)]
pub struct GaugeShare {
    gauge: Gauge,
    share: i64,
}

impl GaugeShare {
    pub fn new(gauge: &Gauge, share: usize) -> Self {
        let mut new = Self { gauge: gauge.clone(), share: 0 };
        new.set(share);
        new
    }

    /// A further share of the same gauge.
    pub fn another(&self, share: usize) -> Self {
        Self::new(&self.gauge, share)
    }

    /// The same bytes, which hold this share for as long as they live.
    pub fn attach_to(self, bytes: Bytes) -> Bytes {
        struct Counted {
            bytes: Bytes,
            _share: GaugeShare,
        }
        impl AsRef<[u8]> for Counted {
            fn as_ref(&self) -> &[u8] {
                &self.bytes
            }
        }
        Bytes::from_owner(Counted { bytes, _share: self })
    }

    pub fn get(&self) -> usize {
        self.share as usize
    }

    pub fn set(&mut self, share: usize) {
        let change = share as i64 - std::mem::replace(&mut self.share, share as i64);
        if change != 0 {
            self.gauge.inc_by(change);
        }
    }
}

impl Drop for GaugeShare {
    fn drop(&mut self) {
        self.set(0);
    }
}
