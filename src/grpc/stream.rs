//! The response stream of `Subscribe`.

use std::{future::poll_fn, sync::Arc};

use futures_util::{Stream, stream};

use super::{
    access::{Parts, Shown, if_visible},
    contexts::ContextEncoder,
    encoded::{Encoded, Framed, field},
    events::{self, Sight},
    views,
};
use crate::{
    api::{self, subscribe_response::Item},
    delivery::Ending,
    hub::{Broadcast, Delivery, Inbox, Shared},
    large::off_thread,
    protocol::{Error, Scopes},
    session::{Applied, Snapshot},
};

pub struct EventStream {
    pub inbox: Inbox,
    pub hub: Arc<Shared>,
    pub contexts: Arc<ContextEncoder>,
    pub scopes: Scopes,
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
        let (Applied { event, context, current, .. }, systems) = (&*broadcast.applied, &self.hub.settings.systems);
        let is_ending = event.name.is_ending();
        let has_content = if is_ending { self.closed_content } else { !self.omit_content };
        let parts = event.action().anchor().map(|anchor| Parts::of(anchor, &self.scopes, has_content));
        let shows_current = if_visible(current.as_ref(), &self.scopes) == current.as_ref();
        let Parts { resources, selection, content, is_withheld } = parts.unwrap_or_default();
        let has_context = context.is_some();
        let form =
            [shows_current, has_content, resources, content, selection && has_context, is_withheld && has_context];
        let encoding = broadcast.protobuf(form);
        if let Some(known) = encoding.get() {
            return Ok(known.clone());
        }
        let context = match context.clone().zip(parts).filter(|_| has_content || !is_ending) {
            Some((context, parts)) => {
                Box::pin(self.contexts.encode(vec![Shown { context, parts }], systems)).await?.pop()
            }
            None => None,
        };
        let (size, systems) = (event.size(), systems.clone());
        let encode = move || {
            let event = events::event(&broadcast, Sight { context, parts, shows_current }, &systems);
            event.within(field::EVENT).framed(broadcast.new_share())
        };
        Ok(off_thread(size, move || encoding.get_or_init(encode).clone()).await)
    }

    async fn snapshot(&self, Snapshot { topic, contexts, current }: Snapshot) -> Result<Encoded, Error> {
        let current_anchor = views::reference(if_visible(current.as_ref(), &self.scopes));
        let session = Encoded::of(&api::Session { topic: topic.to_string(), current_anchor, contexts: Vec::new() });
        let shown = contexts.into_iter().map(|context| Shown::new(context, &self.scopes, !self.omit_content));
        let shown = shown.filter(|it| it.parts.resources).collect();
        let contexts = self.contexts.encode(shown, &self.hub.settings.systems).await?.into_iter();
        Ok(contexts.fold(session, |all, it| all.with(field::SESSION_CONTEXTS, it)).within(field::SNAPSHOT))
    }
}
