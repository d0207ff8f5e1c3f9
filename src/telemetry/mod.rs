//! Logs, metrics and the memory budget. No topic, endpoint, token or resource appears in them.

mod audit;
mod budget;
mod fields;
mod histogram;
mod log;
mod metrics;
mod nats;
mod stderr;
mod work;

pub use audit::Audit;
pub use budget::Budget;
pub use log::{LogFormat, LogLevel, start_logging};
pub use metrics::{GaugeShare, Metrics};
pub use nats::NatsMetrics;
pub use stderr::flush_log;
pub use work::GroupMetrics;
