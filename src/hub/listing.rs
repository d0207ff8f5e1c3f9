//! Sessions without their resources, a page at a time.

use std::{collections::BTreeMap, ops::Bound, sync::Arc};

use futures_util::{StreamExt, TryStreamExt, stream};

use super::{Address, Hub, SessionHandle};
use crate::{
    fhir::Reference,
    protocol::Error,
    session::{Session, Subscriber},
};

const AT_ONCE: usize = 32;

/// By credential and topic.
pub type InOrder = BTreeMap<(Option<Arc<str>>, Arc<str>), Arc<SessionHandle>>;

pub struct Summary {
    pub topic: Arc<str>,
    pub anchors: Vec<Reference>,
    pub current: Option<Reference>,
    pub subscribers: Vec<Subscriber>,
}

impl Summary {
    fn of(session: &Session) -> Option<Self> {
        session.is_known().then(|| Self {
            topic: session.topic().clone(),
            anchors: session.anchors().cloned().collect(),
            current: session.current().map(|context| context.anchor.clone()),
            subscribers: session.subscribers().cloned().collect(),
        })
    }
}

impl Hub {
    /// The first `count` sessions whose topics sort after `after`, of those that `credential` joined.
    pub async fn list(
        self: &Arc<Self>,
        credential: Option<Arc<str>>,
        after: &str,
        count: usize,
    ) -> Result<Vec<Summary>, Error> {
        let (mut page, mut after) = (Vec::new(), Arc::from(after));
        while page.len() < count {
            let wanted = count - page.len();
            let (topics, summaries) = match self.order.stored_topics(&after, wanted) {
                Some(stored) => {
                    let topics = stored.await?;
                    let read = async |topic| self.read(&Address::new(topic, None), Summary::of).await;
                    (topics.clone(), stream::iter(topics).map(read).buffered(AT_ONCE).try_collect().await?)
                }
                None => self.sessions_after(&credential, &after, wanted),
            };
            page.extend(summaries.into_iter().flatten());
            match topics.last() {
                Some(last) if topics.len() == wanted => after = last.clone(),
                _ => break,
            }
        }
        Ok(page)
    }

    /// What [`Self::list`] has of one session.
    pub async fn summary(self: &Arc<Self>, address: &Address) -> Result<Option<Summary>, Error> {
        self.peek(address, Summary::of).await.map(Option::flatten)
    }

    /// The next topics in this process, and the summaries of those that have a subscription or a context.
    fn sessions_after(
        &self,
        credential: &Option<Arc<str>>,
        after: &Arc<str>,
        count: usize,
    ) -> (Vec<Arc<str>>, Vec<Option<Summary>>) {
        let in_order = self.in_order.lock();
        let next = in_order.range((Bound::Excluded((credential.clone(), after.clone())), Bound::Unbounded));
        let next = next.take_while(|((theirs, _), _)| theirs == credential).take(count);
        let (topics, handles): (_, Vec<_>) = next.map(|((_, topic), handle)| (topic.clone(), handle.clone())).unzip();
        drop(in_order);
        (topics, handles.iter().map(|handle| handle.read(Summary::of)).collect())
    }
}
