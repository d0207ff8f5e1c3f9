//! What the NATS server says besides its answers. A request that it does not permit gets no other reply.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::sync::broadcast;

/// How long the same words are not logged again.
const QUIET: Duration = Duration::from_secs(60);
/// How long they are taken for the cause of a failure.
const RECENT: Duration = Duration::from_secs(10);

pub struct Complaints {
    all: broadcast::Sender<String>,
    /// When each was last logged, and last heard.
    heard: Mutex<HashMap<String, (Instant, Instant)>>,
}

impl Complaints {
    pub fn new() -> Self {
        Self { all: broadcast::Sender::new(16), heard: Mutex::default() }
    }

    pub fn subscribe(&self) -> broadcast::Receiver<String> {
        self.all.subscribe()
    }

    pub fn note(&self, words: String) {
        let (general, now, mut heard) = (without_names(&words), Instant::now(), self.heard.lock());
        heard.retain(|_, (logged, _)| logged.elapsed() < QUIET);
        let log = |words: &String| {
            let is_purge = words.contains("STREAM.PURGE");
            let harm = is_purge.then_some("the content of closed contexts stays in NATS until that is permitted");
            tracing::warn!(words, harm, "NATS reports an error");
            (now, now)
        };
        heard.entry(general).or_insert_with_key(log).1 = now;
        let _ = self.all.send(words);
    }

    pub fn latest(&self) -> Option<String> {
        let heard = self.heard.lock();
        let recent = heard.iter().filter(|(_, (_, at))| at.elapsed() < RECENT);
        recent.max_by_key(|(_, (_, at))| *at).map(|(words, _)| words.clone())
    }
}

/// The key of a session is a part of its endpoints, and inboxes would make each complaint a new one.
fn without_names(words: &str) -> String {
    let is_name = |token: &str| token.len() > 20 && token.bytes().all(|it| it.is_ascii_alphanumeric() || it == b'-');
    let pieces =
        words.split_inclusive(['.', '"', '~']).flat_map(|piece| match piece.split_at_checked(piece.len() - 1) {
            Some((token, end)) if is_name(token) => ["*", end],
            _ => [piece, ""],
        });
    pieces.collect()
}
