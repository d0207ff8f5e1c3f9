//! What replicas tell each other besides records. Losing any of it loses no update.

use super::store::{Kind, Store};
use crate::hub::SessionKey;

/// How many sessions one signal names.
pub const MAX_KEYS: usize = 1000;

/// Its message is the sender's process and the keys of the sessions that it is about, with spaces between.
#[derive(Clone, Copy, PartialEq)]
pub enum Signal {
    /// With the sessions whose leftovers the others must remove if the sender falls silent.
    Alive,
    /// The sender keeps losing the race to append to this session.
    Yield,
    /// The sender is leaving before this session's leftovers are removed. One replica gets this.
    Adopt,
    /// NATS had no room for this session's SyncError, which follows on a second line.
    Unstored,
    /// The sender asks what each replica remembers of this session.
    History,
}

impl Signal {
    pub fn subject(self, store: &Store) -> String {
        let name = match self {
            Self::Alive => "all.alive",
            Self::Yield => "all.yield",
            Self::Adopt => "one.adopt",
            Self::Unstored => "all.unstored",
            Self::History => "all.history",
        };
        Kind::Peers.subject(&store.prefix, name)
    }
}

pub async fn tell(store: &Store, signal: Signal, process: u64, about: &[SessionKey]) {
    let words = about.iter().take(MAX_KEYS).fold(process.to_string(), |words, key| words + " " + &key.to_hex());
    send(store, signal, words).await;
}

pub async fn send(store: &Store, signal: Signal, words: String) {
    let _ = store.client.publish(signal.subject(store), words.into()).await;
}
