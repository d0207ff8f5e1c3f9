//! The issuer's public keys, fetched when they are old or a token names a new one.

use std::{
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use jsonwebtoken::{
    AlgorithmFamily, DecodingKey, Header,
    jwk::{Jwk, PublicKeyUse},
};
use parking_lot::RwLock;
use url::Url;

use crate::net;

/// However many tokens name unknown keys, the issuer is asked no more often than this.
const MIN_INTERVAL: Duration = Duration::from_secs(5);
const FETCH_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_BYTES: usize = 1 << 20;

#[derive(Clone, Debug)]
pub enum KeySource {
    Url(Url, reqwest::Client),
    File(PathBuf),
}

struct Key {
    id: Option<String>,
    key: Arc<DecodingKey>,
}

pub struct Keys(Arc<Shared>);

struct Shared {
    source: KeySource,
    max_age: Duration,
    fetched: RwLock<Option<(Instant, Vec<Key>)>>,
    /// When the last fetch ended. Held during a fetch.
    attempted: tokio::sync::Mutex<Option<Instant>>,
}

impl Keys {
    pub fn new(source: KeySource, max_age: Duration) -> Self {
        Self(Arc::new(Shared { source, max_age, fetched: RwLock::default(), attempted: Default::default() }))
    }

    /// The keys that may have signed a token, or `None` if there are no keys fresh enough to trust.
    pub async fn for_header(&self, header: &Header) -> Option<Vec<Arc<DecodingKey>>> {
        if let Some(keys) = self.0.matching(header).filter(|keys| !keys.is_empty()) {
            return Some(keys);
        }
        // In a task, so that a client that hangs up cannot cancel the fetch and start another.
        let _ = tokio::spawn(self.0.clone().refresh()).await;
        self.0.matching(header)
    }
}

impl Shared {
    fn matching(&self, header: &Header) -> Option<Vec<Arc<DecodingKey>>> {
        let fetched = self.fetched.read();
        let (_, keys) = fetched.as_ref().filter(|(at, _)| at.elapsed() < self.max_age)?;
        let fits = |it: &&Key| it.key.family() == header.alg.family() && (header.kid.is_none() || it.id == header.kid);
        Some(keys.iter().filter(fits).map(|it| it.key.clone()).collect())
    }

    async fn refresh(self: Arc<Self>) {
        let mut attempted = self.attempted.lock().await;
        if attempted.is_some_and(|at| at.elapsed() < MIN_INTERVAL.min(self.max_age / 2)) {
            return;
        }
        match self.source.fetch().await {
            Ok(keys) => *self.fetched.write() = Some((Instant::now(), keys)),
            Err(problem) => tracing::warn!(problem, "cannot get the issuer's keys"),
        }
        *attempted = Some(Instant::now());
    }
}

impl KeySource {
    /// A file must be usable from the start. An issuer may come up later.
    pub fn file(path: PathBuf) -> Result<Self, String> {
        parse(&std::fs::read(&path).map_err(|error| format!("cannot read it: {error}"))?)?;
        Ok(Self::File(path))
    }

    async fn fetch(&self) -> Result<Vec<Key>, String> {
        match self {
            Self::File(path) => parse(&tokio::fs::read(path).await.map_err(|error| error.to_string())?),
            Self::Url(url, client) => {
                match net::fetch(client.get(url.clone()).timeout(FETCH_TIMEOUT), MAX_BYTES).await? {
                    reply if reply.status().is_success() => parse(reply.body()),
                    reply => Err(format!("the issuer answered {}", reply.status())),
                }
            }
        }
    }
}

/// Keeps the public signing keys. One of an unknown kind does not spoil the others.
fn parse(json: &[u8]) -> Result<Vec<Key>, String> {
    #[derive(serde::Deserialize)]
    struct KeySet {
        keys: Vec<serde_json::Value>,
    }
    let set: KeySet = serde_json::from_slice(json).map_err(|_| "it is not a JSON Web Key Set")?;
    let usable = set.keys.into_iter().filter_map(|key| {
        let jwk: Jwk = serde_json::from_value(key).ok()?;
        let key = DecodingKey::from_jwk(&jwk).ok().filter(|it| it.family() != AlgorithmFamily::Hmac)?;
        (jwk.common.public_key_use != Some(PublicKeyUse::Encryption))
            .then(|| Key { id: jwk.common.key_id, key: key.into() })
    });
    Ok(usable.collect())
}
