//! The FHIRcast edge: HTTP requests and WebSockets.

mod cors;
mod discovery;
mod reply;
mod requests;
mod route;
mod socket;

use std::{sync::Arc, time::Duration};

use axum::{
    Router,
    body::Body,
    extract::{Request, State},
    http::{Method, StatusCode, header, request::Parts},
    response::{IntoResponse, Response},
};
use route::{Misdirected, Route};
use url::Url;

use crate::{
    auth::Authenticator,
    hub::{Hub, SessionKey},
    net::{BodyReader, Drain, Peer},
    protocol::{Error, Grant, Reason, TRACE_HEADER, read_traceparent},
    telemetry::Metrics,
};

type Audit = crate::telemetry::Audit<SessionKey>;

#[derive(Clone, Debug)]
pub struct HttpSettings {
    /// Empty, or with a leading slash and no trailing one.
    pub base_path: String,
    pub public_url: Option<Url>,
    /// Empty allows any.
    pub allowed_hosts: Vec<String>,
    pub cors_origins: Vec<String>,
    pub ack_timeout: Duration,
    pub ping_interval: Duration,
}

pub struct HttpEdge {
    pub hub: Arc<Hub>,
    pub settings: HttpSettings,
    pub authenticator: Option<Arc<Authenticator>>,
    pub bodies: BodyReader,
    pub drain: Drain,
}

impl HttpEdge {
    pub fn into_router(self) -> Router {
        let origins = self.settings.cors_origins.clone();
        cors::allow(Router::new().fallback(handle).with_state(Arc::new(self)), &origins)
    }

    async fn answer(
        self: &Arc<Self>,
        route: Route,
        head: &mut Parts,
        body: &mut Body,
        audit: &mut Audit,
    ) -> Result<Response, Error> {
        cors::require_known_host(head, &self.settings)?;
        match route {
            Route::Discovery => Ok(reply::json(StatusCode::OK, discovery::document(&self.hub.settings().rules))),
            Route::Socket(endpoint) => self.upgrade(endpoint, head, audit).await,
            Route::Context(topic) => self.get_context(topic, &self.authenticate(head, audit).await?, audit).await,
            Route::Post(topic) => {
                let grant = self.authenticate(head, audit).await?;
                let (mut body, mut _share) = self.bodies.read(body).await?;
                // Some clients put their character set there.
                let is_compression = |it: &&str| ["gzip", "deflate"].iter().any(|known| it.ends_with(known));
                if let Some(encoding) = header_text(head, header::CONTENT_ENCODING).filter(is_compression) {
                    (body, _share) = Box::pin(self.bodies.inflate(encoding, body, _share)).await?;
                }
                self.post(topic, head, body, &grant, audit).await
            }
        }
    }

    async fn authenticate(&self, head: &Parts, audit: &mut Audit) -> Result<Grant, Error> {
        let Some(authenticator) = &self.authenticator else {
            cors::require_known_origin(head, &self.settings)?;
            return Ok(Grant { subject: audit.who.clone().unwrap_or_default(), ..Grant::anonymous() });
        };
        let grant = Box::pin(authenticator.grant(header_text(head, header::AUTHORIZATION))).await?;
        audit.who = Some(grant.subject.clone());
        Ok(grant)
    }

    /// With the challenge of RFC 6750, if the token is at fault.
    fn refusal(&self, error: &Error, head: &Parts) -> Response {
        let challenge = match error.reason {
            Reason::Unauthenticated if !head.headers.contains_key(header::AUTHORIZATION) => {
                r#"Bearer realm="fhircast""#
            }
            Reason::Unauthenticated => r#"Bearer realm="fhircast", error="invalid_token""#,
            Reason::Forbidden if self.authenticator.is_some() => {
                r#"Bearer realm="fhircast", error="insufficient_scope""#
            }
            _ => return reply::error(error),
        };
        ([(header::WWW_AUTHENTICATE, challenge)], reply::error(error)).into_response()
    }
}

/// The answer to a request that its listener has no room for.
pub fn refuse(metrics: &Metrics, peer: &Peer, error: &Error) -> Response {
    Audit { who: Some(peer.name.clone()), ..Audit::new("http", "request") }.record(metrics, Some(error));
    reply::error(error)
}

async fn handle(State(edge): State<Arc<HttpEdge>>, request: Request) -> Response {
    let (mut head, mut body) = request.into_parts();
    let mut audit = Audit::new("http", "request");
    audit.who = head.extensions.get::<Peer>().map(|peer| peer.name.clone());
    audit.traceparent = head.headers.get(TRACE_HEADER).and_then(|it| read_traceparent(it.as_bytes()));
    let (error, response) = match Route::of(&head, &edge.settings.base_path) {
        Ok(route) => {
            audit.action = route.action();
            let is_socket = matches!(route, Route::Socket(_));
            match edge.answer(route, &mut head, &mut body, &mut audit).await {
                Ok(response) => (None, response),
                Err(error) if is_socket => (Some(error.clone()), edge.refuse_socket(&error, &mut head)),
                Err(error) => (Some(error.clone()), edge.refusal(&error, &head)),
            }
        }
        Err(Misdirected { status, allow, error }) => {
            let response = (status, allow.map(|it| [(header::ALLOW, it)]), reply::error(&error)).into_response();
            (Some(error), response)
        }
    };
    audit.record(&edge.hub.shared.metrics, error.as_ref());
    edge.hub.remember(&audit, error.as_ref());
    if error.is_some() && head.method == Method::POST {
        Box::pin(edge.bodies.discard(body)).await;
    }
    response
}

fn header_text(head: &Parts, name: impl header::AsHeaderName) -> Option<&str> {
    head.headers.get(name)?.to_str().ok()
}
