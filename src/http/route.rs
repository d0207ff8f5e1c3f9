//! What a request's method and path ask for. Doubled and trailing slashes are harmless.

use std::sync::{Arc, Once};

use axum::http::{Method, StatusCode, header, request::Parts};

use super::{HttpSettings, header_text};
use crate::{
    hub::Endpoint,
    net::Peer,
    protocol::{DISCOVERY_PATH, Error, checked_name},
};

const SOCKETS: &str = "ws";

pub enum Route {
    Discovery,
    /// `None` if the path cannot be any subscription's.
    Socket(Option<Endpoint>),
    Context(Arc<str>),
    /// A subscription form or an event, with the topic in its path.
    Post(Option<Arc<str>>),
}

/// A request that has no route.
pub struct Misdirected {
    pub status: StatusCode,
    /// The methods that its path takes, if its own is not one of them.
    pub allow: Option<&'static str>,
    pub error: Error,
}

impl Route {
    pub fn of(head: &Parts, base_path: &str) -> Result<Self, Misdirected> {
        let mut segments = head.uri.path().split('/').filter(|it| !it.is_empty());
        if !base_path.split('/').skip(1).all(|expected| segments.next() == Some(expected)) {
            let error = Error::invalid(format!("nothing is at this path; the path of hub.url is {base_path}"));
            return Err(Misdirected { status: StatusCode::NOT_FOUND, allow: None, error });
        }
        let rest = segments.collect::<Vec<_>>().join("/");
        let topic =
            || topic(&rest).map_err(|error| Misdirected { status: StatusCode::BAD_REQUEST, allow: None, error });
        let endpoint = rest.strip_prefix(SOCKETS).filter(|it| it.starts_with('/')).and_then(Endpoint::parse);
        let is_upgrade = || header_text(head, header::UPGRADE).is_some_and(|it| it.eq_ignore_ascii_case("websocket"));
        match head.method {
            Method::POST if rest.is_empty() => Ok(Self::Post(None)),
            Method::POST => Ok(Self::Post(Some(topic()?))),
            Method::GET if endpoint.is_some() || is_upgrade() => Ok(Self::Socket(endpoint)),
            Method::GET | Method::HEAD if rest == DISCOVERY_PATH => Ok(Self::Discovery),
            Method::GET | Method::HEAD if !rest.is_empty() => Ok(Self::Context(topic()?)),
            _ => Err(Misdirected {
                status: StatusCode::METHOD_NOT_ALLOWED,
                allow: Some(if rest.is_empty() { "POST" } else { "GET, HEAD, POST" }),
                error: Error::invalid("POST a subscription form or an event to hub.url, or GET hub.url/{topic}"),
            }),
        }
    }

    pub fn action(&self) -> &'static str {
        match self {
            Self::Discovery => "discover",
            Self::Socket(_) => "connect",
            Self::Context(_) => "get_context",
            Self::Post(_) => "post",
        }
    }
}

fn topic(encoded: &str) -> Result<Arc<str>, Error> {
    let decoded = percent_encoding::percent_decode_str(encoded).decode_utf8();
    let decoded = decoded.map_err(|_| Error::invalid("the topic in the path must be percent-encoded UTF-8"))?;
    checked_name("the topic in the path", decoded.trim())
}

/// What comes before an endpoint's own segment, as the sender of this request can reach it.
pub fn endpoint_prefix(head: &Parts, settings: &HttpSettings) -> Result<String, Error> {
    if let Some(url) = &settings.public_url {
        return Ok(format!("{}/{SOCKETS}/", url.as_str().replacen("http", "ws", 1).trim_end_matches('/')));
    }
    let is_secure = head.extensions.get::<Peer>().is_some_and(|peer| peer.is_secure) || was_secure_before_a_proxy(head);
    let host = header_text(head, header::HOST).and_then(|host| host.parse::<axum::http::uri::Authority>().ok());
    let host = host.ok_or_else(|| Error::invalid("the Host header is required"))?;
    Ok(format!("{}://{host}{}/{SOCKETS}/", if is_secure { "wss" } else { "ws" }, settings.base_path))
}

/// The headers need no trust: they decide only what their own sender is told.
fn was_secure_before_a_proxy(head: &Parts) -> bool {
    static WARNING: Once = Once::new();
    let first = |name| Some(header_text(head, name)?.split(',').next()?.replace(['"', ' '], "").to_ascii_lowercase());
    let is_secure = first("x-forwarded-proto").is_some_and(|it| ["https", "wss"].contains(&&*it))
        || first("forwarded").is_some_and(|it| it.split(';').any(|pair| pair == "proto=https"));
    if is_secure {
        WARNING.call_once(|| {
            tracing::warn!(
                "requests come through a proxy; set --public-url, so that subscribers get the right WebSocket URL"
            )
        });
    }
    is_secure
}
