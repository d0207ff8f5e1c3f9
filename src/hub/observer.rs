//! The seam between a hub and whoever makes tasks of its sessions' milestones.

use std::sync::{Arc, Weak};

use super::{Hub, Outcome, SessionHandle, SessionKey, Shared};
use crate::{protocol::Event, session::Milestone};

pub trait Observer: Send + Sync {
    /// Called under the session's lock, in the session's order. A replica also hears of the others' milestones,
    /// and of those in a session's log each time that it loads that.
    fn note(&self, handle: &SessionHandle, milestones: Vec<Milestone>);

    /// This process is about to store `open`, which begins an opening if it is stored at `position`.
    fn foresee(&self, session: SessionKey, open: &Event, position: u64);

    /// This process has just changed the session, so its milestones are for this process to act on first.
    fn hurry(&self, session: SessionKey);

    /// Returns once nothing is lost if the session's milestones so far are never heard of again.
    fn settle(&self, session: SessionKey) -> Outcome<'_, ()>;
}

impl Hub {
    pub fn observe(&self, observer: Weak<dyn Observer>) {
        self.shared.observer.get_or_init(|| observer);
    }
}

impl Shared {
    pub(super) fn observer(&self) -> Option<Arc<dyn Observer>> {
        self.observer.get()?.upgrade()
    }
}
