//! The issuer's public keys: fetched before they are needed, and again when a token fits none of them.

use std::{
    path::Path,
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use url::Url;

use super::key_set::KeySet;
use crate::{
    files::{self, Followed},
    net,
};

/// However many tokens fit no key, they make the issuer be asked no more often than this.
const MIN_INTERVAL: Duration = Duration::from_secs(5);
const RETRY_PAUSE: Duration = Duration::from_secs(1);
const FETCH_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_BYTES: usize = 1 << 20;

#[derive(Clone, Debug)]
pub enum KeySource {
    Url(Url, reqwest::Client),
    File(Arc<Followed<Arc<KeySet>>>),
}

impl KeySource {
    /// A file must be usable from the start. An issuer may come up later.
    pub fn file(path: &Path) -> Result<Self, String> {
        let followed = Followed::of(path, |path| KeySet::parse(&files::read_text(path)?).map(Arc::new))?;
        followed.get().require_a_key().map(|()| Self::File(followed.into()))
    }

    async fn fetch(&self) -> Result<Arc<KeySet>, String> {
        match self {
            Self::File(followed) => Ok(followed.get()),
            Self::Url(url, client) => {
                match net::fetch(client.get(url.clone()).timeout(FETCH_TIMEOUT), MAX_BYTES).await? {
                    reply if reply.status().is_success() => {
                        KeySet::parse(&files::text_of(Ok(reply.into_body()))?).map(Arc::new)
                    }
                    reply => Err(format!("the issuer answered {}", reply.status())),
                }
            }
        }
    }
}

pub struct Keys {
    source: KeySource,
    max_age: Duration,
    state: Mutex<State>,
    /// When a token last made it fetch. Held during a fetch.
    demanded: tokio::sync::Mutex<Option<Instant>>,
}

#[derive(Default)]
struct State {
    fetched: Option<(Instant, Arc<KeySet>)>,
    /// Why the last fetch gave no key, if it did not.
    failure: Option<String>,
}

impl Keys {
    pub fn start(source: KeySource, max_age: Duration) -> Arc<Self> {
        let keys = Arc::new(Self { source, max_age, state: Mutex::default(), demanded: Default::default() });
        tokio::spawn(keep_fresh(Arc::downgrade(&keys)));
        keys
    }

    /// `None` if there are none that are fresh enough to trust.
    pub fn current(&self) -> Option<Arc<KeySet>> {
        if let KeySource::File(followed) = &self.source {
            return Some(followed.get());
        }
        self.state.lock().fetched.clone().filter(|(at, _)| at.elapsed() < self.max_age).map(|(_, set)| set)
    }

    /// The keys as the issuer has them now, or had them a moment ago. `None` if they cannot be had.
    pub async fn latest(self: &Arc<Self>) -> Option<Arc<KeySet>> {
        let (keys, had_none) = (self.clone(), self.current().is_none());
        // In a task, so that a client that hangs up cannot cancel the fetch and start another.
        let _ = tokio::spawn(async move {
            let mut demanded = keys.demanded.lock().await;
            let have_just_come = had_none && keys.current().is_some();
            if !have_just_come && demanded.is_none_or(|at| at.elapsed() >= MIN_INTERVAL.min(keys.max_age / 2)) {
                keys.refresh().await;
                *demanded = Some(Instant::now());
            }
        })
        .await;
        self.current().filter(|_| self.state.lock().failure.is_none())
    }

    async fn refresh(&self) {
        let (outcome, mut state) = (self.source.fetch().await, self.state.lock());
        let failure = outcome.clone().and_then(|set| set.require_a_key()).err();
        if let Some(problem) = failure.as_ref().filter(|_| failure != state.failure) {
            tracing::warn!(problem, "cannot get the issuer's keys");
        }
        state.failure = failure;
        let Ok(set) = outcome else { return };
        let known = state.fetched.replace((Instant::now(), set.clone()));
        if !set.problems.is_empty() && known.is_none_or(|(_, it)| it.problems != set.problems) {
            tracing::warn!(problems = set.problems.join("; "), "some of the issuer's keys are left out");
        }
    }
}

async fn keep_fresh(keys: Weak<Keys>) {
    while let Some(keys) = keys.upgrade() {
        let alone = keys.demanded.lock().await;
        keys.refresh().await;
        drop(alone);
        let usual = keys.max_age / 2;
        let pause = if keys.state.lock().failure.is_some() { RETRY_PAUSE.min(usual) } else { usual };
        drop(keys);
        tokio::time::sleep(pause).await;
    }
}
