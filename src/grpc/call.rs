//! One call, from its request to its audit line.

use std::sync::Arc;

use axum::{
    body::Body,
    extract::{Request, State},
    http::request::Parts,
    response::Response,
};
use tonic::Status;

use super::{Audit, GrpcEdge, encoded::Encoded, message::Received, method::Method, reply, status};
use crate::{
    hub::{Address, Hub},
    net::Peer,
    protocol::{self, Access, Error, Grant, Heading, TRACE_HEADER, checked_name, read_traceparent},
    work::Work,
};

pub struct Call<'a> {
    pub edge: &'a GrpcEdge,
    pub authorization: Option<Arc<str>>,
    pub grant: Grant,
    pub audit: Audit,
    /// Of the session that it is about.
    hub: Option<&'a Hub>,
}

pub async fn serve(State(edge): State<Arc<GrpcEdge>>, request: Request) -> Response {
    let (head, body) = request.into_parts();
    let Some((method, action)) = Method::at(head.uri.path()) else { return Status::unimplemented("").into_http() };
    let authorization: Option<Arc<str>> =
        head.headers.get("authorization").and_then(|it| it.to_str().ok()).map(Arc::from);
    let who = head.extensions.get::<Peer>().map(|peer| peer.name.clone());
    let traceparent = head.headers.get(TRACE_HEADER).and_then(|it| read_traceparent(it.as_bytes()));
    let audit = Audit { who, traceparent, ..Audit::new("grpc", action) };
    let (audit, hub, outcome) =
        match edge.guard.grant(audit.who.clone().unwrap_or_default(), authorization.as_deref()).await {
            Ok(grant) => {
                let audit = Audit { who: Some(grant.subject.clone()), ..audit };
                let mut call = Call { edge: &edge, authorization, grant, audit, hub: None };
                let outcome = call.answer(method, &head, body).await;
                (call.audit, call.hub, outcome)
            }
            Err(error) => (audit, None, Err(error)),
        };
    audit.record(&edge.metrics, outcome.as_ref().err());
    hub.inspect(|hub| hub.remember(&audit, outcome.as_ref().err()));
    outcome.unwrap_or_else(|error| status::of(&error).into_http())
}

impl<'a> Call<'a> {
    /// The rarer methods are boxed, since every call pays for this future's size.
    async fn answer(&mut self, method: Method, head: &Parts, body: Body) -> Result<Response, Error> {
        let mut message = Received::read(&self.edge.bodies, head, body).await?;
        message.weigh(head.uri.path(), &self.edge.bodies).await?;
        let reply = match method {
            Method::Subscribe => return Box::pin(self.subscribe(message.decode().await?)).await,
            Method::Work => return Box::pin(self.stream_tasks(message.decode().await?)).await,
            Method::GetContext => Box::pin(self.get_context(message.decode().await?)).await?,
            Method::OpenContext => Encoded::of(&self.open(message.decode().await?).await?),
            Method::UpdateContent => Encoded::of(&self.update(message.decode().await?).await?),
            Method::SelectContent => Encoded::of(&self.select(message.decode().await?).await?),
            Method::CloseContext => Encoded::of(&self.close(message.decode().await?).await?),
            Method::ReportSyncError => Encoded::of(&self.report_sync_error(message.decode().await?).await?),
            Method::PublishEvent => Encoded::of(&self.publish_event(message.decode().await?).await?),
            Method::JoinSession => Encoded::of(&Box::pin(self.join(message.decode().await?)).await?),
            Method::LeaveSession => Encoded::of(&Box::pin(self.leave(message.decode().await?)).await?),
            Method::ListSessions => Box::pin(self.list(message.decode().await?)).await?,
            Method::GetHistory => Encoded::of(&Box::pin(self.get_history(message.decode().await?)).await?),
            Method::FinishTask => Encoded::of(&Box::pin(self.finish_task(message.decode().await?)).await?),
            Method::ReleaseTask => Encoded::of(&Box::pin(self.release_task(message.decode().await?)).await?),
        };
        Ok(reply::of_one(reply.framed(self.edge.bodies.budget.request())))
    }

    pub fn work(&self, hub: &str) -> Result<&'a Arc<Work>, Error> {
        let work = self.edge.hubs.get(hub);
        work.ok_or_else(|| Error::invalid("hub must be empty, or the name of a configured upstream hub"))
    }

    pub fn hub(&self, name: &str) -> Result<&'a Arc<Hub>, Error> {
        self.work(name).map(|it| &it.hub)
    }

    pub fn address(&mut self, hub: &'a Hub, topic: &str) -> Result<Address, Error> {
        let address = Address::new(checked_name("topic", topic.trim())?, hub.credential(self.authorization.clone())?);
        self.enter(hub, &address);
        self.grant.require_topic(&address.topic).map(|()| address)
    }

    /// Notes which session the call is about.
    pub fn enter(&mut self, hub: &'a Hub, address: &Address) {
        (self.hub, self.audit.session) = (Some(hub), Some(address.key));
    }

    /// Notes which event the call publishes, checks that it may, and gives the event the call's trace context.
    pub fn admit(&mut self, mut request: protocol::Request) -> Result<protocol::Request, Error> {
        self.audit.event = Some(Heading::of(&request.event));
        request.event.traceparent.clone_from(&self.audit.traceparent);
        self.grant.scopes.require(&request.event.name, Access::Write).map(|()| request)
    }
}
