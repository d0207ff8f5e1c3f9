//! What a hub does unasked: ending leases, recording departures, heartbeats, and shutting down.

use std::{
    sync::{Arc, Weak, atomic::Ordering::Relaxed},
    time::{Duration, SystemTime},
};

use futures_util::future::join_all;
use tokio::sync::mpsc::UnboundedReceiver;

use super::{Hub, SessionHandle, SessionKey, shutting_down};
use crate::protocol::Reason;

const TICK: Duration = Duration::from_millis(500);
/// A tick lets events pass after so many sessions.
const SESSIONS_AT_ONCE: usize = 32;

pub async fn run(hub: Weak<Hub>, mut requests: UnboundedReceiver<SessionKey>) {
    let mut ticks = tokio::time::interval(TICK);
    ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    loop {
        let requested = tokio::select! {
            _ = ticks.tick() => None,
            Some(key) = requests.recv() => Some(key),
        };
        let Some(hub) = hub.upgrade() else { return };
        match requested {
            Some(key) => hub.start_maintenance(key),
            None => hub.tick().await,
        }
    }
}

impl Hub {
    /// Refuses further requests, and ends every connection once it has read what waits for it.
    pub fn end_connections(&self) {
        self.closed.store(true, Relaxed);
        self.sessions().iter().for_each(|handle| handle.end_connections(&shutting_down()));
        self.all_topics.lock().fail(&shutting_down());
    }

    /// Records that the connections have left, and lets go of whatever is held elsewhere.
    pub async fn close(&self) {
        join_all(self.sessions().iter().map(|handle| self.maintain(handle))).await;
        self.order.close().await;
    }

    async fn tick(self: &Arc<Self>) {
        let (memory_is_tight, process) = (self.shared.budget.is_tight(), self.shared.process);
        for (handle, count) in self.sessions().into_iter().zip(1_usize..) {
            handle.tick(memory_is_tight);
            if self.has_due_commands(&handle) || handle.inspect(|live| live.stray_connections(process).count() > 0) {
                self.start_maintenance(handle.address.key);
            }
            self.release_if_unused(&handle);
            if count.is_multiple_of(SESSIONS_AT_ONCE) {
                tokio::task::yield_now().await;
            }
        }
        self.prune_histories().await;
    }

    fn start_maintenance(self: &Arc<Self>, key: SessionKey) {
        if let Some(handle) = self.existing_session(key).filter(|handle| handle.maintaining.try_lock().is_ok()) {
            tokio::spawn(async move { handle.hub.maintain(&handle).await });
        }
    }

    pub(super) fn has_due_commands(&self, handle: &SessionHandle) -> bool {
        handle.inspect(|live| live.due_commands(SystemTime::now(), &self.settings().rules).next().is_some())
    }

    /// A command that fails for want of a link stays due, and the next tick tries it again.
    pub(super) async fn maintain(&self, handle: &Arc<SessionHandle>) {
        let _alone = handle.maintaining.lock().await;
        let due: Vec<_> = handle.inspect(|live| {
            let due = live.due_commands(SystemTime::now(), &self.settings().rules);
            due.chain(live.stray_connections(self.shared.process)).collect()
        });
        for command in due {
            match self.order.commit(handle, &command).await {
                Err(error) if error.reason == Reason::HubUnavailable => return,
                outcome => handle.deliver(|live, _| live.settle(&command, outcome.err())),
            }
        }
    }
}
