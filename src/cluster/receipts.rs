//! What sockets have confirmed, on its way into a session's log.
//!
//! All sockets confirm an event at once, and a record of that races with the session's next event. So receipts wait
//! a moment, and go into one record. Until then the session errs on the safe side: it would send a close again.

use std::{collections::HashMap, time::Duration};

use crate::session::{Command, SubscriberId};

pub const RECEIPT_DELAY: Duration = Duration::from_millis(50);

/// Each subscriber's latest position, and whether it acknowledges.
#[derive(Default)]
pub struct Receipts(HashMap<SubscriberId, (u64, bool)>);

impl Receipts {
    /// Returns whether it is the first that waits.
    pub fn add(&mut self, subscriber: &SubscriberId, position: u64, acknowledges: bool) -> bool {
        let is_first = self.is_empty();
        let known = self.0.entry(subscriber.clone()).or_default();
        *known = (known.0.max(position), known.1 || acknowledges);
        is_first
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn take(&mut self) -> Option<Command> {
        let confirm = |(subscriber, (position, acknowledges))| Command::Confirm { subscriber, position, acknowledges };
        (!self.is_empty()).then(|| Command::All(std::mem::take(&mut self.0).into_iter().map(confirm).collect()))
    }
}
