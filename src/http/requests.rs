//! Subscribing, publishing and getting the context.

use std::sync::Arc;

use axum::{
    http::{StatusCode, request::Parts},
    response::Response,
};
use bytes::Bytes;

use super::{Audit, HttpEdge, reply, route::endpoint_prefix};
use crate::{
    fhir::ObjectWriter,
    hub::{Address, Endpoint},
    large::off_thread,
    protocol::{
        Access, Error, EventName, Grant, Heading, Mode, Request, SubscriptionRequest, Verb, compose, read_json,
    },
};

impl HttpEdge {
    pub(super) async fn post(
        &self,
        path_topic: Option<Arc<str>>,
        head: &Parts,
        body: Bytes,
        grant: &Grant,
        audit: &mut Audit,
    ) -> Result<Response, Error> {
        let settings = self.hub.settings();
        if SubscriptionRequest::is_form(&body) {
            audit.action = "subscribe";
            let request = SubscriptionRequest::read(&body, settings.rules.profile)?;
            let address = address(request.topic, path_topic, grant, audit)?;
            return Box::pin(self.subscription(&address, request.mode, head, grant, audit)).await;
        }
        self.publish(path_topic, body, grant, audit).await
    }

    async fn publish(
        &self,
        path_topic: Option<Arc<str>>,
        body: Bytes,
        grant: &Grant,
        audit: &mut Audit,
    ) -> Result<Response, Error> {
        audit.action = "publish";
        let settings = self.hub.settings();
        let (size, limits, profile) = (body.len(), settings.events, settings.rules.profile);
        let read = move || {
            let json = read_json(&body).map_err(|error| Box::new((error, Heading::default())))?;
            Request::read(&json, &limits, profile)
                .map_err(|it| Box::new((it, Heading::glean(&json.view().object().unwrap_or_default()))))
        };
        let mut request = off_thread(size, read).await.map_err(|unread| {
            let (error, heading) = *unread;
            let topic = path_topic.clone().or(Some(heading.topic.clone())).filter(|it| grant.require_topic(it).is_ok());
            audit.session = topic.filter(|it| !it.is_empty()).map(|it| Address::new(it, None).key);
            audit.event = Some(heading);
            error
        })?;
        (audit.action, audit.event) = (request.event.name.kind(), Some(Heading::of(&request.event)));
        request.event.traceparent.clone_from(&audit.traceparent);
        let address = address(request.event.topic.clone(), path_topic, grant, audit)?;
        grant.scopes.require(&request.event.name, Access::Write)?;
        let answer = self.hub.publish(&address, request).await?;
        audit.is_retry = answer.repeated;
        Ok(reply::accepted(&answer))
    }

    async fn subscription(
        &self,
        address: &Address,
        mode: Mode,
        head: &Parts,
        grant: &Grant,
        audit: &mut Audit,
    ) -> Result<Response, Error> {
        if let Mode::Subscribe { name, .. } = &mode {
            audit.subscriber.clone_from(name);
        }
        let prefix = endpoint_prefix(head, &self.settings)?;
        let known =
            |url: &str| Endpoint::parse(url).filter(|it| it.session == address.key).ok_or_else(Error::unknown_endpoint);
        let endpoint = match mode {
            Mode::Subscribe { events, lease_seconds, name, endpoint: None } => {
                self.hub.subscribe(address, self.hub.terms(name, &events, lease_seconds, grant)?).await?
            }
            Mode::Subscribe { events, lease_seconds, name, endpoint: Some(url) } => {
                audit.action = "renew";
                let endpoint = known(&url)?;
                self.hub.renew(address, endpoint, self.hub.terms(name, &events, lease_seconds, grant)?).await?;
                endpoint
            }
            Mode::Unsubscribe { endpoint: url } => {
                audit.action = "unsubscribe";
                let endpoint = known(&url)?;
                self.hub.unsubscribe(address, endpoint, grant).await?;
                endpoint
            }
        };
        let body = ObjectWriter::default().string("hub.channel.endpoint", &(prefix + &endpoint.to_segment()));
        Ok(reply::json(StatusCode::ACCEPTED, body.finish()))
    }

    pub(super) async fn get_context(
        &self,
        topic: Arc<str>,
        grant: &Grant,
        audit: &mut Audit,
    ) -> Result<Response, Error> {
        let address = address(topic, None, grant, audit)?;
        let Some(context) = self.hub.read(&address, |session| session.current().cloned()).await? else {
            return Ok(reply::json(StatusCode::OK, compose::no_context()));
        };
        grant.scopes.require(&context.opened().name, Access::Read)?;
        let may_see_content = match context.opened().name {
            EventName::Anchored(anchor_type, _) => {
                grant.scopes.allow(&EventName::Anchored(anchor_type, Verb::Update), Access::Read)
            }
            _ => false,
        };
        let share = self.bodies.budget.reserve(context.size())?;
        let document = off_thread(context.size(), move || {
            let content = may_see_content.then(|| context.content.iter().collect());
            compose::current_context(context.opened(), context.version.as_deref(), content)
        });
        Ok(reply::json_holding(share, document.await))
    }
}

fn address(topic: Arc<str>, path_topic: Option<Arc<str>>, grant: &Grant, audit: &mut Audit) -> Result<Address, Error> {
    let address = Address::new(topic, None);
    audit.session = Some(address.key);
    if path_topic.is_some_and(|it| it != address.topic) {
        return Err(Error::invalid("hub.topic differs from the topic in the path; make them the same"));
    }
    grant.require_topic(&address.topic)?;
    Ok(address)
}
