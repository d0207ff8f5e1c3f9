//! Probes and metrics.

use std::sync::Arc;

use axum::{
    Router,
    http::{StatusCode, header},
    routing::get,
};
use tokio::sync::watch;

use crate::{auth::Authenticator, telemetry::Metrics};

/// What keeps the sidecar from being ready, if anything does.
pub type Blocker = Option<String>;

pub fn router(metrics: Arc<Metrics>, blocker: watch::Receiver<Blocker>, tokens: Option<Arc<Authenticator>>) -> Router {
    let readiness = move || match &*blocker.borrow() {
        None => (StatusCode::OK, "ready\n".to_owned()),
        Some(blocker) => (StatusCode::SERVICE_UNAVAILABLE, format!("not ready: {blocker}\n")),
    };
    let format = [(header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")];
    Router::new()
        .route("/livez", get(async || "live\n"))
        .route("/readyz", get(move || std::future::ready(readiness())))
        .route("/keys", get(move || keys(tokens)))
        .route("/metrics", get(move || std::future::ready((format, metrics.encode()))))
        .fallback(async || (StatusCode::NOT_FOUND, "nothing is here; try /livez, /readyz, /keys or /metrics\n"))
}

/// This is no part of readiness: an issuer that is down must not take every pod out of service.
async fn keys(tokens: Option<Arc<Authenticator>>) -> (StatusCode, &'static str) {
    match tokens {
        None => (StatusCode::OK, "no tokens are checked\n"),
        Some(tokens) if tokens.has_keys().await => (StatusCode::OK, "the issuer's keys are at hand\n"),
        Some(_) => (StatusCode::SERVICE_UNAVAILABLE, "the issuer's keys cannot be had; the log says why\n"),
    }
}
