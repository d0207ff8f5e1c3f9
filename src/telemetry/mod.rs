//! Logs, metrics and the memory budget. No topic, endpoint, token or resource appears in them.

mod budget;
mod histogram;
mod log;
mod metrics;
mod stderr;

pub use budget::Budget;
pub use log::{Audit, LogFormat, LogLevel, start_logging};
pub use metrics::{GaugeShare, Metrics};
pub use stderr::flush_log;
