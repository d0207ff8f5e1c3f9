//! Logs and metrics. No topic, endpoint, token or resource appears in them.

mod audit;
mod fields;
mod histogram;
mod log;
mod metrics;
mod nats;
mod stderr;
mod work;

pub use audit::Audit;
pub use log::{LogFormat, LogLevel, start_logging};
pub use metrics::{GaugeShare, Metrics};
pub use nats::NatsMetrics;
pub use stderr::flush_log;
pub use work::GroupMetrics;
