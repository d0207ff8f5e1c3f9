//! The memory that all sessions, queues and requests may take together.

use std::sync::Arc;

use crate::{
    protocol::{Error, Reason},
    telemetry::{GaugeShare, Metrics},
};

/// The gauges of the four kinds of memory are its ledger.
#[derive(Clone)]
pub struct Budget {
    limit: usize,
    metrics: Arc<Metrics>,
}

impl Budget {
    const SMALL_EVENT: usize = 64 * 1024;

    pub fn new(limit: usize, metrics: Arc<Metrics>) -> Self {
        Self { limit, metrics }
    }

    /// The last eighth is kept for small events, so that a flood of large ones stops no other session.
    pub fn require(&self, bytes: usize) -> Result<(), Error> {
        self.require_more(bytes, bytes)
    }

    /// A share for a request that is still being read.
    pub fn request(&self) -> GaugeShare {
        GaugeShare::new(&self.metrics.request_bytes, 0)
    }

    /// Grows a request's share to `bytes`. A small one always fits: it may be a close.
    pub fn grow(&self, request: &mut GaugeShare, bytes: usize) -> Result<(), Error> {
        if bytes > Self::SMALL_EVENT {
            self.require_more(bytes, bytes.saturating_sub(request.get()))?;
        }
        request.set(bytes);
        Ok(())
    }

    /// A share for a reply of this size.
    pub fn reserve(&self, bytes: usize) -> Result<GaugeShare, Error> {
        let mut share = self.request();
        self.grow(&mut share, bytes).map(|()| share)
    }

    pub fn history(&self, bytes: usize) -> GaugeShare {
        GaugeShare::new(&self.metrics.history_bytes, bytes)
    }

    /// Histories have an eighth at most, and give way when memory is short.
    pub fn has_no_room_for_history(&self) -> bool {
        self.metrics.history_bytes.get() > (self.limit / 8) as i64 || self.is_tight()
    }

    pub fn is_overdrawn(&self) -> bool {
        self.used() > self.limit
    }

    pub fn is_tight(&self) -> bool {
        self.used() > self.limit / 4 * 3
    }

    fn require_more(&self, size: usize, more: usize) -> Result<(), Error> {
        let limit = if size > Self::SMALL_EVENT { self.limit / 8 * 7 } else { self.limit };
        if self.used() + more <= limit {
            return Ok(());
        }
        Err(Reason::LimitReached.because("the sidecar's memory budget is used up; try again later"))
    }

    fn used(&self) -> usize {
        let Metrics { session_bytes, queued_bytes, request_bytes, history_bytes, .. } = &*self.metrics;
        usize::try_from(session_bytes.get() + queued_bytes.get() + request_bytes.get() + history_bytes.get())
            .unwrap_or(0)
    }
}
