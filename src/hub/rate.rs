//! A session's rate limit.

use std::time::Instant;

use crate::protocol::{Error, Reason};

/// A token bucket that holds one second's worth.
pub struct Rate {
    per_second: f64,
    tokens: f64,
    refilled: Instant,
}

impl Rate {
    pub fn new(per_second: u32) -> Self {
        Self { per_second: per_second.into(), tokens: per_second.into(), refilled: Instant::now() }
    }

    pub fn take(&mut self, now: Instant) -> Result<(), Error> {
        let elapsed = now.saturating_duration_since(std::mem::replace(&mut self.refilled, now));
        self.tokens = self.per_second.min(self.tokens + elapsed.as_secs_f64() * self.per_second);
        if self.tokens < 1.0 {
            let message = format!("a session takes {} requests a second; slow down", self.per_second);
            return Err(Reason::LimitReached.because(message));
        }
        self.tokens -= 1.0;
        Ok(())
    }
}
