//! Which web pages may use the hub.

use std::time::Duration;

use axum::{
    Router,
    http::{HeaderName, HeaderValue, Method, header, request::Parts},
};
use tower_http::cors::{AllowHeaders, AllowOrigin, CorsLayer};

use super::{HttpSettings, header_text};
use crate::{
    net::host_of,
    protocol::{ERROR_HEADER, Error, REPEAT_HEADER, Reason, VERSION_HEADER},
};

pub fn allow(router: Router, origins: &[String]) -> Router {
    if origins.is_empty() {
        return router;
    }
    let cors = CorsLayer::new()
        .allow_origin(AllowOrigin::list(origins.iter().filter_map(|origin| HeaderValue::from_str(origin).ok())))
        .allow_credentials(true)
        .allow_methods([Method::GET, Method::POST])
        // Clients send headers of their own, such as X-Medplum.
        .allow_headers(AllowHeaders::mirror_request())
        .expose_headers(
            [ERROR_HEADER, REPEAT_HEADER, VERSION_HEADER, "retry-after", "www-authenticate"]
                .map(HeaderName::from_static),
        )
        .max_age(Duration::from_secs(600));
    router.layer(cors)
}

/// A browser sends a plain POST without asking first, so with no tokens to stop it any page on
/// the web could switch a workstation's patient.
pub fn require_known_origin(head: &Parts, settings: &HttpSettings) -> Result<(), Error> {
    let Some(origin) = header_text(head, header::ORIGIN).filter(|_| head.method == Method::POST) else { return Ok(()) };
    let is_own = origin.split_once("://").map(|(_, host)| host) == header_text(head, header::HOST)
        || settings.public_url.as_ref().is_some_and(|url| url.origin().ascii_serialization() == origin);
    if is_own || settings.cors_origins.iter().any(|listed| listed == origin) {
        return Ok(());
    }
    Err(Reason::Forbidden.because("the Origin of this page may not use the hub; list it with --cors-origin"))
}

/// A page can point its own name at this machine, and the browser then takes the hub for that page's site.
pub fn require_known_host(head: &Parts, HttpSettings { allowed_hosts, .. }: &HttpSettings) -> Result<(), Error> {
    if allowed_hosts.is_empty() || host_of(&head.headers, &head.uri).is_some_and(|it| allowed_hosts.contains(&it)) {
        return Ok(());
    }
    Err(Reason::Forbidden.because("the hub does not answer to this Host; list it with --allowed-host"))
}
