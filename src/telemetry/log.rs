//! The log.

use tracing::Level;
use tracing_subscriber::{
    Layer,
    filter::Targets,
    fmt::{format::Writer, writer::BoxMakeWriter},
    layer::SubscriberExt,
    util::SubscriberInitExt,
};

use super::{fields::TextFields, stderr::Stderr};

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum LogLevel {
    Error,
    Warn,
    Info,
    Debug,
    Trace,
}

/// Logs to standard error, unless the program already has a subscriber.
pub fn start_logging(format: LogFormat, level: LogLevel) {
    let level = match level {
        LogLevel::Error => Level::ERROR,
        LogLevel::Warn => Level::WARN,
        LogLevel::Info => Level::INFO,
        LogLevel::Debug => Level::DEBUG,
        LogLevel::Trace => Level::TRACE,
    };
    // Libraries stay silent at every level: they log URLs, headers and payloads.
    let ours = Targets::new().with_target(env!("CARGO_CRATE_NAME"), level);
    let time: fn(&mut Writer<'_>) -> std::fmt::Result = |writer| write!(writer, "{:.6}", jiff::Timestamp::now());
    let writer =
        Stderr::start().map_or_else(|_| BoxMakeWriter::new(std::io::stderr), |it| BoxMakeWriter::new(move || it));
    let lines = tracing_subscriber::fmt::layer().with_writer(writer).with_target(false).with_timer(time);
    let lines = match format {
        LogFormat::Text => lines.fmt_fields(TextFields).boxed(),
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
    };
    let _ = tracing_subscriber::registry().with(ours).with(lines).try_init();
}
