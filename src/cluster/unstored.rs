//! A SyncError that NATS has no room for. It goes to the subscribers of every replica all the same.

use std::time::SystemTime;

use super::{
    log::Log,
    record,
    signal::{self, Signal},
};
use crate::{
    protocol::EventName,
    session::{Accepted, Answer, Change, Command, Decision, stored},
};

/// How many departures a session remembers having told of.
const MAX_TOLD: usize = 1024;

impl Log {
    /// Returns the answer, if a SyncError was all that `command` came to.
    pub(super) async fn tell_unstored(&self, command: &Command) -> Option<Answer> {
        let nats = self.connection().ok().filter(|it| it.store.is_full())?;
        let Decision { changes, answer } = self.handle.decide(command, SystemTime::now()).ok()?;
        let (change, accepted) = changes.iter().find_map(|change| Some((change, sync_error_in(change)?)))?;
        // A departure is tried again until it is stored.
        if let Command::Disconnect { connection, .. } = command {
            let mut told = self.told.lock();
            if told.contains(connection) || told.len() >= MAX_TOLD {
                return None;
            }
            told.push(*connection);
        }
        self.handle.announce(accepted);
        let encoded = String::from_utf8(record::encode(&stored::Change::from(change)).ok()?).ok()?;
        let (process, key) = (self.handle.shared.process, self.handle.address.key);
        signal::send(&nats.store, Signal::Unstored, format!("{process} {}\n{encoded}", key.to_hex())).await;
        (changes.len() == 1).then_some(answer)
    }

    pub(super) fn hear_unstored(&self, encoded: &str) -> Option<()> {
        let change = record::decode::<stored::Change>(encoded.as_bytes()).ok()?.try_into().ok()?;
        sync_error_in(&change).map(|accepted| self.handle.announce(accepted))
    }
}

fn sync_error_in(change: &Change) -> Option<&Accepted> {
    let Change::Event(accepted) = change else { return None };
    (accepted.event.name == EventName::SyncError).then_some(accepted)
}
