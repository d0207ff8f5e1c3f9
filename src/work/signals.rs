//! What processes tell each other about work. A signal may be lost, so it only spares waiting for the next poll.

use std::sync::Arc;

use futures_util::StreamExt;
use serde::{Deserialize, Serialize};

use super::{
    Name, Work,
    ledger::{TaskState, encode},
};

/// How many tasks of each group a process has running or held.
pub type Busy = Vec<(Arc<str>, i64)>;

/// Replicas of other releases read these.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Signal {
    Groups,
    Joins,
    Changed { task: Name, state: TaskState },
    Released { task: Name, attempt: u32 },
    Busy { process: u64, groups: Busy },
}

impl Work {
    pub(super) async fn listen(self: Arc<Self>) {
        let mut signals = self.store.signals().await;
        while let Some(bytes) = signals.next().await {
            match serde_json::from_slice(&bytes) {
                Ok(Signal::Groups) => drop(self.read_groups().await),
                Ok(Signal::Joins) => self.joins.changed.notify_one(),
                Ok(Signal::Busy { process, groups }) => self.note_peer(process, groups),
                Ok(about_a_task) => self.tell_own_custody(about_a_task),
                Err(_) => {}
            }
        }
    }

    pub(super) async fn tell_custody(&self, task: &Name, signal: Signal) {
        if self.custodies.contains_key(task) { self.tell_own_custody(signal) } else { self.tell_peers(&signal).await }
    }

    pub(super) async fn tell_peers(&self, signal: &Signal) {
        if self.store.is_shared() {
            self.store.signal(encode(signal)).await;
        }
    }

    fn tell_own_custody(&self, signal: Signal) {
        if let Signal::Changed { task, .. } | Signal::Released { task, .. } = &signal
            && let Some(custody) = self.custodies.get(task)
        {
            let _ = custody.send(signal.clone());
        }
    }
}
