//! The methods of `SessionService`.

use std::{sync::Arc, time::Duration};

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use tonic::Request;

use super::{
    GrpcEdge,
    call::{Call, Reply},
    generated::session_service_server::SessionService,
    requests::{self, Publishing},
    stream::EventStream,
    views,
};
use crate::{
    api::{self, subscribe_request::Target},
    protocol::{self, Error, EventFilter, Origin, checked_name},
    session::Answer,
};

impl Call<'_> {
    async fn publish(&mut self, message: &impl Publishing) -> Result<(protocol::Request, Answer), Error> {
        let (hub, topic, _) = message.envelope();
        let hub = self.hub(hub)?;
        let address = self.address(hub, topic)?;
        let read = || requests::read(message, address.topic.clone(), &hub.shared);
        let mut request = read()?;
        if request.event.name.is_open() && hub.learn_release(&address).await? {
            request = read()?;
        }
        Ok((request.clone(), hub.publish(&address, request).await?))
    }

    async fn subscribe(&mut self, request: api::SubscribeRequest) -> Result<EventStream, Error> {
        let hub = self.hub(&request.hub)?;
        let events = EventFilter::parse("events", request.events.iter().map(String::as_str))?;
        let name = Some(request.subscriber_name.trim()).filter(|it| !it.is_empty());
        let name = name.map(|it| checked_name("subscriber_name", it)).transpose()?;
        let inbox = match &request.target {
            Some(Target::Topic(topic)) => hub.follow(&self.address(hub, topic)?, name, events).await?,
            Some(Target::AllTopics(true)) => hub.follow_all(events).await?,
            _ => return Err(Error::invalid("topic is required, or all_topics set to true")),
        };
        Ok(EventStream::new(inbox, hub.settings().systems.clone(), request.omit_content, request.closed_content))
    }

    /// The topic and the name of a join.
    fn joiner(&mut self, hub: &str, topic: &str, name: &str) -> Result<(Arc<str>, Arc<str>), Error> {
        let hub = self.hub(hub)?;
        hub.require_one_view("joining a session")?;
        let name = Some(name.trim()).filter(|it| !it.is_empty()).map(|it| checked_name("name", it)).transpose()?;
        Ok((self.address(hub, topic)?.topic, name.unwrap_or_default()))
    }

    async fn get_context(&mut self, request: api::GetContextRequest) -> Result<api::GetContextResponse, Error> {
        let hub = self.hub(&request.hub)?;
        let address = self.address(hub, &request.topic)?;
        let anchor = (!request.anchor.is_empty()).then(|| requests::anchor(&request.anchor)).transpose()?;
        let found = hub.read(&address, |session| match &anchor {
            Some((_, anchor)) => session.require_open(anchor, Origin::Grpc).map(|_| session.context(anchor).cloned()),
            None => Ok(session.current().cloned()),
        });
        let options = views::Options::whole(&hub.settings().systems);
        Ok(api::GetContextResponse { context: found.await??.map(|context| views::context(&context, options)) })
    }

    async fn list(&self, request: api::ListSessionsRequest) -> Result<api::ListSessionsResponse, Error> {
        let hub = self.hub(&request.hub)?;
        let size = match usize::try_from(request.page_size) {
            Ok(0) => 100,
            Ok(size) => size.min(1000),
            Err(_) => return Err(Error::invalid("page_size must not be negative")),
        };
        let token = BASE64_URL_SAFE_NO_PAD.decode(&request.page_token).ok().and_then(|it| String::from_utf8(it).ok());
        let after = token.ok_or_else(|| Error::invalid("page_token must be empty, or an earlier next_page_token"))?;
        let found = hub.list(hub.credential(self.authorization.clone())?, &after, size + 1).await?;
        let last = found.get(size - 1).filter(|_| found.len() > size);
        Ok(api::ListSessionsResponse {
            next_page_token: last.map(|it| BASE64_URL_SAFE_NO_PAD.encode(&*it.topic)).unwrap_or_default(),
            sessions: found.iter().take(size).map(views::summary).collect(),
        })
    }
}

impl GrpcEdge {
    async fn publish<T>(
        &self,
        action: &'static str,
        request: Request<impl Publishing>,
        reply: impl FnOnce(&protocol::Request, Answer) -> T,
    ) -> Reply<T> {
        let (mut call, message) = Call::begin(self, action, request);
        let outcome = call.publish(&message).await;
        call.end(outcome.map(|(request, answer)| reply(&request, answer)))
    }
}

#[tonic::async_trait]
impl SessionService for GrpcEdge {
    type SubscribeStream = EventStream;

    async fn subscribe(&self, request: Request<api::SubscribeRequest>) -> Reply<EventStream> {
        let (mut call, message) = Call::begin(self, "subscribe", request);
        let outcome = call.subscribe(message).await;
        call.end(outcome)
    }

    async fn get_context(&self, request: Request<api::GetContextRequest>) -> Reply<api::GetContextResponse> {
        let (mut call, message) = Call::begin(self, "get_context", request);
        let outcome = call.get_context(message).await;
        call.end(outcome)
    }

    async fn open_context(&self, request: Request<api::OpenContextRequest>) -> Reply<api::OpenContextResponse> {
        let reply = |sent: &protocol::Request, answer: Answer| api::OpenContextResponse {
            event_id: sent.event.id.to_string(),
            anchor: views::reference(sent.event.action().anchor()),
            version_id: views::version(&answer.version),
        };
        self.publish("open", request, reply).await
    }

    async fn update_content(
        &self,
        mut request: Request<api::UpdateContentRequest>,
    ) -> Reply<api::UpdateContentResponse> {
        // Output only, and unknown to a replica of the first release, which must see the same retry.
        request.get_mut().puts.iter_mut().for_each(|put| put.finding = None);
        let reply = |sent: &protocol::Request, answer: Answer| api::UpdateContentResponse {
            event_id: sent.event.id.to_string(),
            version_id: views::version(&answer.version),
            prior_version_id: views::version(&answer.prior_version),
            finding_ids: sent.findings.iter().flat_map(|it| &it.list).map(|it| it.finding.id.clone()).collect(),
        };
        self.publish("update", request, reply).await
    }

    async fn select_content(&self, request: Request<api::SelectContentRequest>) -> Reply<api::SelectContentResponse> {
        let reply = |sent: &protocol::Request, answer: Answer| api::SelectContentResponse {
            event_id: sent.event.id.to_string(),
            dropped: views::references(&answer.dropped),
        };
        self.publish("select", request, reply).await
    }

    async fn close_context(&self, request: Request<api::CloseContextRequest>) -> Reply<api::CloseContextResponse> {
        self.publish("close", request, |sent, _| api::CloseContextResponse { event_id: sent.event.id.to_string() })
            .await
    }

    async fn report_sync_error(
        &self,
        request: Request<api::ReportSyncErrorRequest>,
    ) -> Reply<api::ReportSyncErrorResponse> {
        self.publish("sync_error", request, |sent, _| api::ReportSyncErrorResponse {
            event_id: sent.event.id.to_string(),
        })
        .await
    }

    async fn publish_event(&self, request: Request<api::PublishEventRequest>) -> Reply<api::PublishEventResponse> {
        self.publish("publish", request, |sent, _| api::PublishEventResponse { event_id: sent.event.id.to_string() })
            .await
    }

    async fn join_session(&self, request: Request<api::JoinSessionRequest>) -> Reply<api::JoinSessionResponse> {
        let (mut call, api::JoinSessionRequest { hub, topic, name, ttl_seconds }) = Call::begin(self, "join", request);
        let outcome = async {
            let (topic, name) = call.joiner(&hub, &topic, &name)?;
            call.work(&hub)?.join(topic, name, (ttl_seconds > 0).then(|| Duration::from_secs(ttl_seconds.into()))).await
        };
        let outcome = outcome.await;
        call.end(outcome.map(|()| api::JoinSessionResponse {}))
    }

    async fn leave_session(&self, request: Request<api::LeaveSessionRequest>) -> Reply<api::LeaveSessionResponse> {
        let (mut call, api::LeaveSessionRequest { hub, topic, name }) = Call::begin(self, "leave", request);
        let outcome = async {
            let (topic, name) = call.joiner(&hub, &topic, &name)?;
            call.work(&hub)?.leave(topic, name).await
        };
        let outcome = outcome.await;
        call.end(outcome.map(|()| api::LeaveSessionResponse {}))
    }

    async fn list_sessions(&self, request: Request<api::ListSessionsRequest>) -> Reply<api::ListSessionsResponse> {
        let (call, message) = Call::begin(self, "list_sessions", request);
        let outcome = call.list(message).await;
        call.end(outcome)
    }
}
