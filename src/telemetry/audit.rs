//! The one audit line of each request.

use std::{fmt::Display, sync::Arc, time::Instant};

use super::Metrics;
use crate::protocol::{Error, Heading};

/// Who asked for what. An edge fills it in as it reads the request.
pub struct Audit<Session> {
    pub via: &'static str,
    pub who: Option<Arc<str>>,
    pub action: &'static str,
    /// Displays as a short hash.
    pub session: Option<Session>,
    pub event: Option<Heading>,
    pub traceparent: Option<Arc<str>>,
    pub began: Instant,
    /// These two are for the session's history alone.
    pub subscriber: Option<Arc<str>>,
    pub is_retry: bool,
}

impl<Session: Display> Audit<Session> {
    pub fn new(via: &'static str, action: &'static str) -> Self {
        let (who, session, event, traceparent, subscriber, is_retry) = Default::default();
        Self { via, who, action, session, event, traceparent, began: Instant::now(), subscriber, is_retry }
    }

    pub fn record(&self, metrics: &Metrics, refusal: Option<&Error>) {
        metrics.time_call(self.via, self.action, self.began.elapsed());
        if let Some(error) = refusal {
            metrics.count_rejection(error.reason);
        }
        // What callers chose is recorded as a string, which both formats quote and escape.
        tracing::info!(
            via = self.via,
            who = self.who.as_deref().unwrap_or("unknown"),
            action = self.action,
            session = self.session.as_ref().map(tracing::field::display),
            outcome = refusal.map_or("ACCEPTED", |error| error.reason.name()),
            event = self.event.as_ref().map(|it| &*it.name).filter(|it| !it.is_empty()),
            event_id = self.event.as_ref().map(|it| &*it.id).filter(|it| !it.is_empty()),
            traceparent = self.traceparent.as_deref(),
            "audit"
        );
    }
}
