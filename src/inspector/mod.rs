//! A read-only page that shows sessions as they happen. Its script asks for one of two [`documents`] each second.

mod documents;

use std::{collections::BTreeMap, sync::Arc};

use axum::{
    Router,
    extract::{Request, State},
    http::{StatusCode, header},
    middleware::{self, Next},
    response::{IntoResponse, Response},
    routing::get,
};
use serde_json::Value;

use crate::{
    hub::{Address, Hub},
    net::{Peer, host_of, is_loopback_name},
    protocol::{Error, checked_name},
    telemetry::Audit,
};

/// Applications' text is put into the page as text only. Trusted types make the browser hold the script to that.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
                      base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";

/// By the name in a request's `hub` field.
pub type Hubs = BTreeMap<String, Arc<Hub>>;

pub fn router(hubs: Hubs) -> Router {
    let file = |content_type: &'static str, text: &'static str| {
        get(async move || ([(header::CONTENT_TYPE, content_type)], text))
    };
    Router::new()
        .route("/", file("text/html; charset=utf-8", include_str!("page/index.html")))
        .route("/style.css", file("text/css", include_str!("page/style.css")))
        .route("/icon.svg", file("image/svg+xml", include_str!("page/icon.svg")))
        .route("/main.js", file("text/javascript", include_str!("page/main.js")))
        .route("/dom.js", file("text/javascript", include_str!("page/dom.js")))
        .route("/session.js", file("text/javascript", include_str!("page/session.js")))
        .route("/timeline.js", file("text/javascript", include_str!("page/timeline.js")))
        .route("/sessions", get(async |State(hubs): State<Arc<Hubs>>| reply(documents::sessions(&hubs).await)))
        .route("/session", get(session))
        .layer(middleware::from_fn(guard))
        .with_state(Arc::new(hubs))
}

/// A page of another site can reach loopback under its own name, which is then the request's host.
async fn guard(request: Request, next: Next) -> Response {
    if !host_of(request.headers(), request.uri()).is_some_and(|host| is_loopback_name(&host)) {
        return (StatusCode::FORBIDDEN, "the inspector answers only as localhost, 127.0.0.1 or [::1]\n")
            .into_response();
    }
    let headers = [
        ("content-security-policy", POLICY),
        ("cache-control", "no-store"),
        ("cross-origin-resource-policy", "same-origin"),
        ("referrer-policy", "no-referrer"),
        ("x-content-type-options", "nosniff"),
    ];
    (headers, next.run(request).await).into_response()
}

async fn session(State(hubs): State<Arc<Hubs>>, request: Request) -> Response {
    let query = form_urlencoded::parse(request.uri().query().unwrap_or_default().as_bytes());
    let field = |name: &str| query.into_iter().find(|(key, _)| key == name).unwrap_or_default().1;
    let (Some(hub), Ok(topic)) = (hubs.get(&*field("hub")), checked_name("topic", &field("topic"))) else {
        return reply(Err(Error::invalid("the address names no hub and topic")));
    };
    let (address, who) = (Address::new(topic, None), request.extensions().get::<Peer>().map(|it| it.name.clone()));
    let audit = Audit { who, session: Some(address.key), ..Audit::new("inspector", "inspect") };
    let document = documents::session(hub, &address).await;
    audit.record(&hub.shared.metrics, document.as_ref().err());
    reply(document)
}

fn reply(document: Result<Value, Error>) -> Response {
    match document {
        Ok(document) => ([(header::CONTENT_TYPE, "application/json")], document.to_string()).into_response(),
        Err(error) => (error.reason.http_status(), error.message).into_response(),
    }
}
