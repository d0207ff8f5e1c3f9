//! What a hub does unasked: ending leases, recording departures, heartbeats, and shutting down.

use std::{
    sync::{Arc, Weak, atomic::Ordering::Relaxed},
    time::{Duration, Instant, SystemTime},
};

use futures_util::future::join_all;
use tokio::sync::mpsc::UnboundedReceiver;

use super::{Ending, Hub, Room, SessionKey, shutting_down};
use crate::{protocol::Reason, session::Command};

const TICK: Duration = Duration::from_millis(500);

pub async fn run(hub: Weak<Hub>, mut nudges: UnboundedReceiver<SessionKey>) {
    let mut ticks = tokio::time::interval(TICK);
    ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    loop {
        let nudged = tokio::select! {
            _ = ticks.tick() => None,
            Some(key) = nudges.recv() => Some(key),
        };
        let Some(hub) = hub.upgrade() else { return };
        match nudged {
            Some(key) => hub.start_tending(key),
            None => hub.tick().await,
        }
    }
}

impl Hub {
    /// Refuses further requests, and ends every connection once it has read what waits for it.
    pub fn end_connections(&self) {
        self.closed.store(true, Relaxed);
        self.rooms().iter().for_each(|room| room.end_connections(&shutting_down()));
        self.watchers.lock().list.iter().for_each(|watcher| watcher.queue.end(Ending::Failed(shutting_down())));
    }

    /// Records that the connections have left, and lets go of whatever is held elsewhere.
    pub async fn close(&self) {
        join_all(self.rooms().iter().map(|room| self.tend(room))).await;
        self.order.close().await;
    }

    async fn tick(self: &Arc<Self>) {
        let (now, clock, memory_is_tight) = (Instant::now(), SystemTime::now(), self.commons.budget.is_tight());
        for room in self.rooms() {
            room.tick(now, memory_is_tight);
            if room.has_chores(clock) {
                self.start_tending(room.address.key);
            }
            self.release_if_unused(&room);
            tokio::task::consume_budget().await;
        }
    }

    fn start_tending(self: &Arc<Self>, key: SessionKey) {
        if let Some(room) = self.visit_existing(key).filter(|room| room.tending.try_lock().is_ok()) {
            tokio::spawn(async move { room.hub.tend(&room).await });
        }
    }

    /// A chore that fails for want of a link stays due, and the next tick tries it again.
    pub(super) async fn tend(&self, room: &Arc<Room>) {
        let _alone = room.tending.lock().await;
        for chore in room.chores(SystemTime::now()) {
            match (self.order.commit(room, &chore).await, chore) {
                (Err(error), _) if error.reason == Reason::HubUnavailable => return,
                (_, Command::Disconnect { connection, .. }) => {
                    room.with_outlet(connection, |outlet, _, _| outlet.end(Ending::Replaced));
                }
                (Err(error), Command::Subscribe { connection: Some(connection), .. }) => {
                    room.with_outlet(connection, |outlet, _, _| outlet.end(Ending::Failed(error)));
                }
                _ => {}
            }
        }
    }
}
