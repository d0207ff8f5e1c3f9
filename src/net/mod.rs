//! What every listener and client needs of the network: sockets, TLS, timeouts and draining.

mod body;
mod client;
mod drain;
mod host;
mod listener;
mod serve;
mod stream;
pub mod tls;

pub use body::BodyReader;
pub use client::{Client, Proxy, Switch, fetch};
pub use drain::Drain;
pub use host::{host_of, is_loopback_name};
pub use listener::{BindAddress, Listener};
pub use serve::{ConnectionLimits, Peer, Protocol, Site};
pub use stream::Stream;

/// The `Sec-WebSocket-Accept` that answers a `Sec-WebSocket-Key` (RFC 6455, section 4.2.2).
pub fn accept_key(key: &str) -> String {
    use aws_lc_rs::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};
    use base64::prelude::{BASE64_STANDARD, Engine};
    BASE64_STANDARD
        .encode(digest(&SHA1_FOR_LEGACY_USE_ONLY, format!("{key}258EAFA5-E914-47DA-95CA-C5AB0DC85B11").as_bytes()))
}
