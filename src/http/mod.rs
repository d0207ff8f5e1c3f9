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
use route::Route;
use url::Url;

use crate::{
    auth::Authenticator,
    hub::{Hub, SessionKey},
    net::{BodyReader, Drain, Peer},
    protocol::{Error, Grant},
    telemetry::Metrics,
};

type Audit = crate::telemetry::Audit<SessionKey>;

#[derive(Clone, Debug)]
pub struct HttpSettings {
    /// Empty, or with a leading slash and no trailing one.
    pub base_path: String,
    pub public_url: Option<Url>,
    pub cors_origins: Vec<String>,
    pub ack_timeout: Duration,
    pub ping_interval: Duration,
}

pub struct HttpEdge {
    pub hub: Arc<Hub>,
    pub settings: HttpSettings,
    pub authenticator: Option<Authenticator>,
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
        match route {
            Route::Discovery => Ok(reply::json(StatusCode::OK, discovery::document(&self.hub.settings().rules))),
            Route::Socket(endpoint) => self.upgrade(endpoint, head, audit).await,
            Route::Context(topic) => self.get_context(topic, &self.authenticate(head, audit).await?, audit).await,
            Route::Post(topic) => {
                let grant = self.authenticate(head, audit).await?;
                let (body, _share) = self.bodies.read(body).await?;
                self.post(topic, head, body, &grant, audit).await
            }
        }
    }

    async fn authenticate(&self, head: &Parts, audit: &mut Audit) -> Result<Grant, Error> {
        let Some(authenticator) = &self.authenticator else {
            cors::require_known_origin(head, &self.settings)?;
            return Ok(Grant::anonymous());
        };
        let grant = Box::pin(authenticator.grant(header_text(head, header::AUTHORIZATION))).await?;
        audit.who = Some(grant.subject.clone());
        Ok(grant)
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
    let (status, outcome) = match Route::of(&head, &edge.settings.base_path) {
        Ok(route) => {
            audit.action = route.action();
            let is_socket = matches!(route, Route::Socket(_));
            let outcome = edge.answer(route, &mut head, &mut body, &mut audit).await;
            let is_gone = is_socket && outcome.as_ref().is_err_and(|error| *error == Error::unknown_endpoint());
            (is_gone.then_some(StatusCode::NOT_FOUND), outcome)
        }
        Err((status, error)) => (Some(status), Err(error)),
    };
    audit.record(&edge.hub.shared.metrics, outcome.as_ref().err());
    match outcome {
        Ok(response) => response,
        Err(error) => {
            if head.method == Method::POST {
                Box::pin(edge.bodies.discard(body)).await;
            }
            (status.unwrap_or(error.reason.http_status()), reply::error(&error)).into_response()
        }
    }
}

fn header_text(head: &Parts, name: impl header::AsHeaderName) -> Option<&str> {
    head.headers.get(name)?.to_str().ok()
}
