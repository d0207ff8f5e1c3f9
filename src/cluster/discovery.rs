//! Following every session, while a stream asks for all topics.

use std::{
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant, SystemTime},
};

use async_nats::Subscriber;
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::sync::Mutex;
use tokio_util::task::AbortOnDropHandle;

use super::{
    AT_ONCE, Cluster,
    cursor::Horizon,
    record::{Sequence, Stored},
    store::{Kind, failed, key_in},
};
use crate::{
    delivery::Link,
    hub::{Address, Hub},
    protocol::{Error, Reason},
};

/// Finds a new session whose every republished record was lost.
const SCAN_INTERVAL: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Discovery {
    horizon: Horizon,
    watch: Mutex<Option<Watch>>,
}

struct Watch {
    _listener: AbortOnDropHandle<()>,
    /// When the last scan ended, and the `since` of the connection on which it ran.
    scanned: Option<(Instant, Instant)>,
    /// The stream's last sequence before that scan.
    scanned_up_to: Sequence,
    stream_created: SystemTime,
    /// Set when a new session could not be followed.
    has_missed: Arc<AtomicBool>,
}

impl Discovery {
    pub fn horizon(&self) -> Horizon {
        self.horizon.clone()
    }
}

impl Cluster {
    /// Sees to it that every session is followed if the hub is watched, and tells its streams how that went.
    pub(super) async fn discover(&self) -> Result<(), Error> {
        let Some(hub) = self.hub() else { return Ok(()) };
        let mut watch = self.discovery.watch.lock().await;
        if !hub.is_watched() {
            *watch = None;
            self.discovery.horizon.set(Sequence::MAX);
            return Ok(());
        }
        let outcome = self.scan(&hub, &mut watch).await.and_then(|()| self.connection().map(drop));
        hub.set_link(outcome.clone().map_or_else(|error| Link::Down(error.message.into()), |()| Link::Live));
        outcome
    }

    async fn scan(&self, hub: &Arc<Hub>, watch: &mut Option<Watch>) -> Result<(), Error> {
        let nats = self.connection()?;
        let watch = match watch {
            Some(watch) => watch,
            None => {
                let records = nats.store.subscribe(Kind::Live, "*").await?;
                self.discovery.horizon.set(nats.last_sequence().await.map_err(failed)?);
                let has_missed = Arc::<AtomicBool>::default();
                let listener =
                    AbortOnDropHandle::new(tokio::spawn(listen(Arc::downgrade(hub), records, has_missed.clone())));
                watch.insert(Watch {
                    _listener: listener,
                    scanned: None,
                    scanned_up_to: 0,
                    stream_created: nats.created,
                    has_missed,
                })
            }
        };
        if std::mem::replace(&mut watch.stream_created, nats.created) != nats.created {
            self.discovery.horizon.set(0);
        }
        watch.scanned.take_if(|_| watch.has_missed.swap(false, Relaxed));
        let last = nats.checked_sequence.load(Relaxed);
        let is_recent = |at: Instant| at.elapsed() < SCAN_INTERVAL || last == watch.scanned_up_to;
        if watch.scanned.is_some_and(|(at, connected_at)| connected_at == nats.since && is_recent(at)) {
            return Ok(());
        }
        let mut keys = nats.store.keys().await?;
        keys.extend(self.logs.iter().map(|log| *log.key()));
        let follow = async |key| {
            let is_followed = self.logs.get(&key).is_some_and(|log| log.is_fresh(&nats));
            match self.topic_of(key).await?.filter(|_| !is_followed) {
                Some(_) if hub.shared.budget.is_tight() && !self.logs.contains_key(&key) => {
                    Err(Reason::LimitReached.because("all_topics needs more memory than --max-total-bytes leaves"))
                }
                Some(topic) => hub.read(&Address::new(topic, None), |_| ()).await,
                None => Ok(()),
            }
        };
        stream::iter(keys).map(follow).buffer_unordered(AT_ONCE).try_collect::<()>().await?;
        (watch.scanned, watch.scanned_up_to) = (Some((Instant::now(), nats.since)), last);
        Ok(())
    }
}

/// Starts to follow each new session. From then on it hears of its records itself.
async fn listen(hub: Weak<Hub>, mut records: Subscriber, has_missed: Arc<AtomicBool>) {
    while let Some(message) = records.next().await
        && let Some(hub) = hub.upgrade()
    {
        // The guard keeps a session that was about to go.
        if key_in(&message.subject).is_some_and(|key| hub.existing_session(key).is_none())
            && let Ok(Stored { record, .. }) = Stored::read(0, &message.payload)
        {
            if hub.shared.budget.is_tight() {
                has_missed.store(true, Relaxed);
                continue;
            }
            let handle = hub.session(&Address::new(record.topic, None));
            tokio::spawn(async move { hub.read(&handle.address, |_| ()).await });
        }
    }
}
