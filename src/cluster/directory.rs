//! The topics of the stored sessions, in order, for listing them.
//!
//! A subject has only a hash of its topic, so each session is asked for its topic once. After that, a page costs
//! what it holds and what has been written since the last.

use std::{
    collections::{BTreeSet, HashMap},
    ops::Bound,
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::sync::Mutex;

use super::{AT_ONCE, Cluster, connection::Connection, record::Sequence, store::failed};
use crate::{hub::SessionKey, protocol::Error};

/// How long a session that has gone may stay listed here, which costs a request on its page.
const MAX_AGE: Duration = Duration::from_secs(60);
const KEPT_UNUSED: Duration = Duration::from_secs(3600);
/// Reading a record costs about as much as listing this many subjects.
const SUBJECTS_PER_RECORD: usize = 50;

#[derive(Default)]
pub struct Directory(Mutex<Topics>);

#[derive(Default)]
struct Topics {
    by_key: HashMap<SessionKey, Arc<str>>,
    in_order: BTreeSet<Arc<str>>,
    /// When all subjects were last listed, and when the stream was created.
    listed: Option<(Instant, SystemTime)>,
    /// It has every session that began up to here.
    as_of: Sequence,
}

impl Directory {
    pub fn forget_if_unused(&self) {
        if let Ok(mut topics) = self.0.try_lock()
            && topics.listed.is_some_and(|(at, _)| at.elapsed() > KEPT_UNUSED)
        {
            *topics = Topics::default();
        }
    }
}

impl Topics {
    fn add(&mut self, key: SessionKey, topic: Arc<str>) {
        self.in_order.insert(self.by_key.entry(key).or_insert(topic).clone());
    }
}

impl Cluster {
    pub(super) async fn topics_after(&self, after: &str, count: usize) -> Result<Vec<Arc<str>>, Error> {
        let (nats, mut topics) = (self.connection()?, self.directory.0.lock().await);
        let last = nats.last_sequence().await.map_err(failed)?;
        let few = (AT_ONCE + topics.by_key.len() / SUBJECTS_PER_RECORD) as u64;
        let is_recent = topics.listed.is_some_and(|(at, created)| at.elapsed() < MAX_AGE && created == nats.created);
        if is_recent && last.checked_sub(topics.as_of).is_some_and(|written| written <= few) {
            let since = stream::iter(topics.as_of + 1..=last).map(|it| nats.store.next_of_any(it));
            let mut records = since.buffer_unordered(AT_ONCE);
            while let Some(found) = records.try_next().await? {
                found.into_iter().for_each(|(key, stored)| topics.add(key, stored.record.topic));
            }
        } else {
            self.list_all(&mut topics, &nats).await?;
        }
        topics.as_of = last;
        Ok(topics.in_order.range::<str, _>((Bound::Excluded(after), Bound::Unbounded)).take(count).cloned().collect())
    }

    /// What it has learnt stays, even if the caller gives up.
    async fn list_all(&self, topics: &mut Topics, nats: &Connection) -> Result<(), Error> {
        let mut keys: std::collections::HashSet<_> = nats.store.keys().await?.into_iter().collect();
        for (_, gone) in topics.by_key.extract_if(|key, _| !keys.remove(key)) {
            topics.in_order.remove(&gone);
        }
        let new = stream::iter(keys).map(async |key| self.topic_of(key).await.map(|topic| (key, topic)));
        let mut new = new.buffer_unordered(AT_ONCE);
        while let Some((key, topic)) = new.try_next().await? {
            topic.into_iter().for_each(|topic| topics.add(key, topic));
        }
        topics.listed = Some((Instant::now(), nats.created));
        Ok(())
    }
}
