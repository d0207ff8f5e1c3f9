//! Probes and metrics.

use std::sync::Arc;

use axum::{
    Router,
    http::{StatusCode, header},
    routing::get,
};
use tokio::sync::watch;

use crate::telemetry::Metrics;

/// What keeps the sidecar from being ready, if anything does.
pub type Blocker = Option<String>;

pub fn router(metrics: Arc<Metrics>, blocker: watch::Receiver<Blocker>) -> Router {
    let readiness = move || match &*blocker.borrow() {
        None => (StatusCode::OK, "ready\n".to_owned()),
        Some(blocker) => (StatusCode::SERVICE_UNAVAILABLE, format!("not ready: {blocker}\n")),
    };
    let format = [(header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")];
    Router::new()
        .route("/livez", get(async || "live\n"))
        .route("/readyz", get(move || std::future::ready(readiness())))
        .route("/metrics", get(move || std::future::ready((format, metrics.encode()))))
        .fallback(async || (StatusCode::NOT_FOUND, "nothing is here; try /livez, /readyz or /metrics\n"))
}
