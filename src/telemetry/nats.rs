//! The state of the link to NATS, and of the sessions' stream there.

use prometheus_client::{metrics::gauge::Gauge, registry::Registry};

use super::metrics::add;

#[derive(Clone, Debug)]
pub struct NatsMetrics {
    pub connected: Gauge,
    pub stream_usable: Gauge,
    pub stream_full: Gauge,
    pub stream_bytes: Gauge,
}

impl NatsMetrics {
    pub(super) fn new(all: &mut Registry) -> Self {
        Self {
            connected: add(all, "nats_connected", "1 while there is a connection to NATS"),
            stream_usable: add(all, "nats_stream_usable", "1 while the sessions' stream answers, and is fit for use"),
            stream_full: add(all, "nats_stream_full", "1 while NATS has no room for opens and updates"),
            stream_bytes: add(all, "nats_stream_bytes", "What the sessions' stream holds"),
        }
    }
}
