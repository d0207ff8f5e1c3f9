//! The methods of `SessionService` that follow and read sessions.

use std::{sync::Arc, time::Duration};

use axum::response::Response;
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use prost::Message;

use super::{
    access::{self, Shown},
    call::Call,
    encoded::{Encoded, field},
    history, reply, requests,
    stream::EventStream,
    views,
};
use crate::{
    api::{self, subscribe_request::Target},
    history::Entry,
    hub::Address,
    protocol::{Access, Error, EventFilter, EventName, Grant, Origin, Verb, checked_name},
    session::Terms,
};

/// A page of sessions ends early past this. Most gRPC clients refuse a message of 4 MiB.
const MAX_PAGE_BYTES: usize = 2 << 20;

impl Call<'_> {
    pub async fn subscribe(&mut self, request: api::SubscribeRequest) -> Result<Response, Error> {
        let hub = self.hub(&request.hub)?;
        let events = EventFilter::parse("events", request.events.iter().map(String::as_str))?;
        let name = Some(request.subscriber_name.trim()).filter(|it| !it.is_empty());
        let name = name.map(|it| checked_name("subscriber_name", it)).transpose()?;
        let topic = match &request.target {
            Some(Target::Topic(topic)) => Some(Arc::from(&**topic)),
            // To a token for one topic, that is all there is.
            Some(Target::AllTopics(true)) => self.grant.topic.clone(),
            _ => return Err(Error::invalid("topic is required, or all_topics set to true")),
        };
        self.audit.subscriber.clone_from(&name);
        let address = topic.map(|topic| self.address(hub, &topic)).transpose()?;
        let events = access::require_reading(&self.grant, &events)?;
        let Grant { subject, scopes, expires, .. } = self.grant.clone();
        let inbox = match address {
            Some(address) => hub.follow(&address, Terms { name, subject, ..Terms::anonymous(events) }).await?,
            None => hub.follow_all(events).await?,
        };
        let api::SubscribeRequest { omit_content, closed_content, .. } = request;
        let (hub, contexts) = (hub.shared.clone(), self.edge.contexts.clone());
        let stream = EventStream { inbox, hub, contexts, scopes, omit_content, closed_content };
        Ok(reply::of_many(access::until_expiry(stream.messages(), expires)))
    }

    pub async fn get_context(&mut self, request: api::GetContextRequest) -> Result<Encoded, Error> {
        let hub = self.hub(&request.hub)?;
        let address = self.address(hub, &request.topic)?;
        let anchor = (!request.anchor.is_empty()).then(|| requests::anchor(&request.anchor)).transpose()?;
        let scopes = &self.grant.scopes;
        // Before looking, so that the answer does not say whether it is open.
        match &anchor {
            Some((of, _)) => scopes.require(&EventName::Anchored(*of, Verb::Open), Access::Read)?,
            None => drop(access::require_reading(&self.grant, &EventFilter::default())?),
        }
        let found = hub.read(&address, |session| match &anchor {
            Some((_, anchor)) => session.require_open(anchor, Origin::Grpc).map(|_| session.context(anchor).cloned()),
            None => Ok(session.current().cloned()),
        });
        let found = found.await??;
        found.iter().try_for_each(|it| scopes.require(&it.opened().name, Access::Read))?;
        let shown = Vec::from_iter(found.map(|context| Shown::new(context, scopes, true)));
        let context = self.edge.contexts.encode(shown, &hub.settings().systems).await?.pop();
        Ok(context.map(|it| it.within(field::CONTEXT)).unwrap_or_default())
    }

    pub async fn list(&self, request: api::ListSessionsRequest) -> Result<Encoded, Error> {
        let hub = self.hub(&request.hub)?;
        let size = match usize::try_from(request.page_size) {
            Ok(0) => 100,
            Ok(size) => size.min(1000),
            Err(_) => return Err(Error::invalid("page_size must not be negative")),
        };
        let token = BASE64_URL_SAFE_NO_PAD.decode(&request.page_token).ok().and_then(|it| String::from_utf8(it).ok());
        let after = token.ok_or_else(|| Error::invalid("page_token must be empty, or an earlier next_page_token"))?;
        access::require_reading(&self.grant, &EventFilter::default())?;
        let credential = hub.credential(self.authorization.clone())?;
        let found = match self.grant.topic.clone() {
            Some(topic) => {
                Vec::from_iter(hub.summary(&Address::new(topic, credential)).await?.filter(|it| *it.topic > *after))
            }
            None => hub.list(credential, &after, size + 1).await?,
        };
        let mut bytes = 0;
        let has_room = |session: &api::SessionSummary| {
            let before = bytes;
            bytes += session.encoded_len();
            before == 0 || bytes <= MAX_PAGE_BYTES
        };
        let sessions: Vec<_> =
            found.iter().take(size).map(|it| views::summary(it, &self.grant.scopes)).take_while(has_room).collect();
        let last = sessions.last().filter(|_| found.len() > sessions.len());
        let next_page_token = last.map(|it| BASE64_URL_SAFE_NO_PAD.encode(&it.topic)).unwrap_or_default();
        self.edge.bodies.budget.reserve(bytes)?;
        Ok(Encoded::of(&api::ListSessionsResponse { next_page_token, sessions }))
    }

    pub async fn get_history(&mut self, request: api::GetHistoryRequest) -> Result<api::GetHistoryResponse, Error> {
        let hub = self.hub(&request.hub)?;
        let address = self.address(hub, &request.topic)?;
        access::require_reading(&self.grant, &EventFilter::default())?;
        let may_read = |it: &Entry| {
            it.is_about_a_subscription() || self.grant.scopes.allow(&EventName::parse(&it.name), Access::Read)
        };
        let entries = hub.history(&address).await?.into_iter().filter(may_read);
        Ok(api::GetHistoryResponse { entries: entries.map(history::entry).collect() })
    }

    pub async fn join(&mut self, request: api::JoinSessionRequest) -> Result<api::JoinSessionResponse, Error> {
        let (topic, name) = self.joiner(&request.hub, &request.topic, &request.name)?;
        let time = (request.ttl_seconds > 0).then(|| Duration::from_secs(request.ttl_seconds.into()));
        self.work(&request.hub)?.join(topic, name, time).await.map(|()| api::JoinSessionResponse {})
    }

    pub async fn leave(&mut self, request: api::LeaveSessionRequest) -> Result<api::LeaveSessionResponse, Error> {
        let (topic, name) = self.joiner(&request.hub, &request.topic, &request.name)?;
        self.work(&request.hub)?.leave(topic, name).await.map(|()| api::LeaveSessionResponse {})
    }

    /// The topic and the name of a join.
    fn joiner(&mut self, hub: &str, topic: &str, name: &str) -> Result<(Arc<str>, Arc<str>), Error> {
        let hub = self.hub(hub)?;
        access::require_every_topic(&self.grant)?;
        hub.require_one_view("joining a session")?;
        let name = Some(name.trim()).filter(|it| !it.is_empty()).map(|it| checked_name("name", it)).transpose()?;
        Ok((self.address(hub, topic)?.topic, name.unwrap_or_default()))
    }
}
