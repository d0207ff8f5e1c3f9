//! The host that a request is addressed to.

use std::net::IpAddr;

use hyper::{HeaderMap, Uri, header, http::uri::Authority};

/// In lower case, and without a port or a final dot.
pub fn host_of(headers: &HeaderMap, uri: &Uri) -> Option<String> {
    let stated = || Authority::try_from(headers.get(header::HOST)?.as_bytes()).ok();
    Some(uri.authority().cloned().or_else(stated)?.host().trim_end_matches('.').to_ascii_lowercase())
}

pub fn is_loopback_name(host: &str) -> bool {
    host == "localhost" || host.trim_matches(['[', ']']).parse().is_ok_and(|it: IpAddr| it.to_canonical().is_loopback())
}
