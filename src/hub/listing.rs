//! Sessions without their resources, a page at a time.

use std::sync::Arc;

use super::{Address, Hub};
use crate::{
    fhir::Reference,
    protocol::Error,
    session::{Session, Subscriber},
};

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
        let mut stored = self.order.stored_topics(None).await?;
        if stored.is_empty() {
            let mut sessions = self.sessions();
            sessions.retain(|handle| handle.address.credential == credential && *handle.address.topic > *after);
            sessions.sort_unstable_by(|a, b| a.address.topic.cmp(&b.address.topic));
            return Ok(sessions.iter().filter_map(|handle| handle.read(Summary::of)).take(count).collect());
        }
        stored.retain(|topic| **topic > *after);
        stored.sort_unstable();
        let (mut page, mut topics) = (Vec::new(), stored.into_iter());
        while page.len() < count
            && let Some(topic) = topics.next()
        {
            page.extend(self.read(&Address::new(topic, None), Summary::of).await?);
        }
        Ok(page)
    }
}
