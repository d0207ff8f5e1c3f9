//! The events that a socket was sent and has not acknowledged.

use std::{collections::VecDeque, sync::Arc};

use tokio::time::Instant;

use crate::{
    history::Answered,
    protocol::{EventName, Profile},
    session::Applied,
    telemetry::GaugeShare,
};

pub struct Sent {
    pub id: Arc<str>,
    pub name: EventName,
    /// The position that an acknowledgement of this is a receipt for.
    pub receipt: u64,
    pub deadline: Instant,
    /// Whether a subscriber that acknowledges at all must acknowledge this.
    is_owed: bool,
    /// The session's position, if it is an implied open.
    implied_at: Option<u64>,
}

impl Sent {
    pub fn in_history(&self) -> Answered<'_> {
        self.implied_at.map_or(Answered::Event(&self.id), Answered::ImpliedAt)
    }
}

pub struct Pending {
    sent: VecDeque<Sent>,
    profile: Profile,
    /// Whether the subscriber has ever acknowledged. Several real clients never do.
    pub acknowledges: bool,
    counted: GaugeShare,
}

impl Pending {
    const CAPACITY: usize = 1024;

    pub fn new(profile: Profile, acknowledges: bool, counted: GaugeShare) -> Self {
        Self { sent: VecDeque::new(), profile, acknowledges, counted }
    }

    /// Whether another event may be sent. It may not while the table is full of owed answers.
    pub fn has_room(&self) -> bool {
        self.sent.len() < Self::CAPACITY || self.sent.iter().any(|it| !self.is_enforced(it))
    }

    /// Returns whether the deadline is enforced.
    pub fn add(&mut self, Applied { event, implied, position, .. }: &Applied, receipt: u64, deadline: Instant) -> bool {
        // Nothing done with a SyncError causes another, and a heartbeat is not worth one.
        if matches!(event.name, EventName::SyncError | EventName::Heartbeat) {
            return false;
        }
        if self.sent.len() >= Self::CAPACITY {
            let spare = self.sent.iter().position(|it| !self.is_enforced(it));
            self.sent.remove(spare.unwrap_or(0));
        }
        let is_owed = event.name.switches_context()
            || (self.profile == Profile::Ira && matches!(event.name, EventName::Anchored(..)));
        let implied_at = implied.then_some(*position);
        let sent = Sent { id: event.id.clone(), name: event.name.clone(), receipt, deadline, is_owed, implied_at };
        let is_enforced = self.is_enforced(&sent);
        self.sent.push_back(sent);
        self.counted.set(self.sent.len());
        is_enforced
    }

    pub fn acknowledge(&mut self, id: &str) -> Option<Sent> {
        let index = self.sent.iter().position(|it| *it.id == *id)?;
        if !std::mem::replace(&mut self.acknowledges, true) && self.profile == Profile::Standard {
            self.sent.iter_mut().take(index).for_each(|earlier| earlier.is_owed = false);
        }
        self.counted.set(self.sent.len() - 1);
        self.sent.remove(index)
    }

    /// The first event whose deadline is enforced.
    pub fn oldest_owed(&self) -> Option<&Sent> {
        self.sent.iter().find(|it| self.is_enforced(it))
    }

    /// Gives up on answers that were never owed.
    pub fn forget_overdue(&mut self, now: Instant) {
        let enforces = self.acknowledges || self.profile == Profile::Ira;
        self.sent.retain(|it| it.deadline > now || (enforces && it.is_owed));
        self.sent.shrink_to(4);
        self.counted.set(self.sent.len());
    }

    fn is_enforced(&self, sent: &Sent) -> bool {
        sent.is_owed && (self.acknowledges || self.profile == Profile::Ira)
    }
}
