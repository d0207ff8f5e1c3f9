//! The response stream of `Subscribe`.

use std::{future::poll_fn, sync::Arc};

use futures_util::{Stream, stream};

use super::{
    contexts::ContextEncoder,
    encoded::{Encoded, Framed, field},
    events, views,
};
use crate::{
    api::{self, subscribe_response::Item},
    delivery::Ending,
    hub::{Broadcast, Delivery, Inbox, Shared},
    large::off_thread,
    protocol::Error,
    session::Snapshot,
};

pub struct EventStream {
    pub inbox: Inbox,
    pub hub: Arc<Shared>,
    pub contexts: Arc<ContextEncoder>,
    pub omit_content: bool,
    pub closed_content: bool,
}

impl EventStream {
    pub fn messages(self) -> impl Stream<Item = Result<Framed, Error>> {
        stream::unfold(self, async |this| Some((this.next().await.transpose()?, this)))
    }

    async fn next(&self) -> Result<Option<Framed>, Error> {
        let message = loop {
            match poll_fn(|context| self.inbox.poll_next(context)).await {
                Ok(Delivery::Event { event, .. }) => return self.event(event).await.map(Some),
                Ok(Delivery::Snapshot(snapshot)) => break Box::pin(self.snapshot(*snapshot)).await?,
                Ok(Delivery::Status(link)) => {
                    let status = views::status(&link, self.inbox.follows_nothing());
                    break Encoded::of(&api::SubscribeResponse { item: Some(Item::Status(status)) });
                }
                Ok(Delivery::Confirmation(_) | Delivery::End(_)) => {}
                Err(Ending::Failed(error)) => return Err(error),
                Err(_) => return Ok(None),
            }
        };
        Ok(Some(message.framed(self.hub.budget.request())))
    }

    async fn event(&self, broadcast: Arc<Broadcast>) -> Result<Framed, Error> {
        let (applied, systems) = (&broadcast.applied, &self.hub.settings.systems);
        let is_ending = applied.event.name.is_ending();
        let has_content = if is_ending { self.closed_content } else { !self.omit_content };
        if let Some(known) = broadcast.protobuf(has_content).get() {
            return Ok(known.clone());
        }
        let context = match applied.context.clone().filter(|_| has_content || !is_ending) {
            Some(context) => Box::pin(self.contexts.encode(vec![(context, has_content)], systems)).await?.pop(),
            None => None,
        };
        let (size, systems) = (applied.event.size(), systems.clone());
        let encode = move || {
            let event = || events::event(&broadcast, context, has_content, &systems).within(field::EVENT);
            broadcast.protobuf(has_content).get_or_init(|| event().framed(broadcast.new_share())).clone()
        };
        Ok(off_thread(size, encode).await)
    }

    async fn snapshot(&self, Snapshot { topic, contexts, current }: Snapshot) -> Result<Encoded, Error> {
        let current_anchor = views::reference(current.as_ref());
        let session = Encoded::of(&api::Session { topic: topic.to_string(), current_anchor, contexts: Vec::new() });
        let shown = contexts.into_iter().map(|context| (context, !self.omit_content)).collect();
        let contexts = self.contexts.encode(shown, &self.hub.settings.systems).await?.into_iter();
        Ok(contexts.fold(session, |all, it| all.with(field::SESSION_CONTEXTS, it)).within(field::SNAPSHOT))
    }
}
