//! Sessions without their resources, a page at a time.

use std::sync::Arc;

use super::{Address, Hub};
use crate::{
    fhir::Reference,
    protocol::Error,
    session::{Member, Session},
};

pub struct Summary {
    pub topic: Arc<str>,
    pub anchors: Vec<Reference>,
    pub current: Option<Reference>,
    pub members: Vec<Member>,
}

impl Summary {
    fn of(session: &Session) -> Option<Self> {
        session.is_known().then(|| Self {
            topic: session.topic().clone(),
            anchors: session.anchors().cloned().collect(),
            current: session.current().map(|context| context.anchor.clone()),
            members: session.members().cloned().collect(),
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
        let Some(mut topics) = self.order.topics().await? else {
            let mut rooms = self.rooms();
            rooms.retain(|room| room.address.credential == credential && *room.address.topic > *after);
            rooms.sort_unstable_by(|a, b| a.address.topic.cmp(&b.address.topic));
            return Ok(rooms.iter().filter_map(|room| room.read(Summary::of)).take(count).collect());
        };
        topics.retain(|topic| **topic > *after);
        topics.sort_unstable();
        let (mut page, mut topics) = (Vec::new(), topics.into_iter());
        while page.len() < count
            && let Some(topic) = topics.next()
        {
            page.extend(self.read(&Address::new(topic, None), Summary::of).await?);
        }
        Ok(page)
    }
}
