//! Encodes contexts within the memory budget. A large one is encoded once for all who are being sent it.

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
    time::Duration,
};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::{
    access::{Parts, Shown},
    encoded::Encoded,
    views,
};
use crate::{
    budget::Budget,
    fhir::Systems,
    large::{LARGE, off_thread},
    protocol::Error,
    session::Context,
    telemetry::GaugeShare,
};

/// How long a reply waits for others to be read, while there is no room for it.
const PATIENCE: Duration = Duration::from_secs(5);

pub struct ContextEncoder {
    budget: Budget,
    /// By a context's address. While the `Weak` is held, neither another context nor a later state of it has that.
    in_use: Mutex<HashMap<(usize, Parts), InUse>>,
}

type InUse = (Weak<Context>, Weak<Encoding>);

struct Encoding {
    bytes: Vec<u8>,
    _share: GaugeShare,
}

struct Held(Arc<Encoding>);

impl AsRef<[u8]> for Held {
    fn as_ref(&self) -> &[u8] {
        &self.0.bytes
    }
}

impl ContextEncoder {
    pub fn new(budget: Budget) -> Arc<Self> {
        Arc::new(Self { budget, in_use: Mutex::default() })
    }

    /// The contexts of one message.
    pub async fn encode(self: &Arc<Self>, contexts: Vec<Shown>, systems: &Arc<Systems>) -> Result<Vec<Encoded>, Error> {
        if contexts.iter().map(size).sum::<usize>() < LARGE {
            return Ok(contexts.iter().map(|it| Encoded::default().and(views::context(it, systems))).collect());
        }
        let deadline = Instant::now() + PATIENCE;
        loop {
            let (encoder, contexts, systems) = (self.clone(), contexts.clone(), systems.clone());
            match off_thread(LARGE, move || encoder.share(&contexts, &systems)).await {
                Err(_) if Instant::now() < deadline => sleep(PATIENCE / 50).await,
                outcome => return outcome,
            }
        }
    }

    fn share(&self, contexts: &[Shown], systems: &Systems) -> Result<Vec<Encoded>, Error> {
        let key = |shown: &Shown| (Arc::as_ptr(&shown.context).addr(), shown.parts);
        let mut in_use = self.in_use.lock();
        in_use.retain(|_, (_, encoding)| encoding.strong_count() > 0);
        let missing: usize = contexts.iter().filter(|it| !in_use.contains_key(&key(it))).map(size).sum();
        // The first always fits, or a session that takes most of the budget could never be read.
        if missing > 0 && !in_use.is_empty() {
            self.budget.require(missing)?;
        }
        let encode = |shown: &Shown| {
            let encoding = in_use.get(&key(shown)).and_then(|(_, it)| it.upgrade()).unwrap_or_else(|| {
                let (bytes, mut share) = (views::context(shown, systems), self.budget.request());
                share.set(bytes.len());
                Arc::new(Encoding { bytes, _share: share })
            });
            in_use.insert(key(shown), (Arc::downgrade(&shown.context), Arc::downgrade(&encoding)));
            Encoded::counted(Bytes::from_owner(Held(encoding)))
        };
        Ok(contexts.iter().map(encode).collect())
    }
}

fn size(Shown { context, parts }: &Shown) -> usize {
    context.opened().size() + if parts.content { context.content.size() } else { 0 }
}
