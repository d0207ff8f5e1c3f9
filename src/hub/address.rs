//! How sessions and subscriptions are found without keeping their secrets in names.

use std::{fmt, sync::Arc};

use aws_lc_rs::digest;

use crate::session::SubscriberId;

/// A hash of a session's address. It displays short, as logs name a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SessionKey(u128);

impl SessionKey {
    pub fn parse(hex: &str) -> Option<Self> {
        parse_hex(hex).map(Self)
    }

    pub fn to_hex(self) -> String {
        format!("{:032x}", self.0)
    }
}

impl fmt::Display for SessionKey {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:08x}", self.0 >> 96)
    }
}

/// A session as one caller sees it. Callers with different credentials never share one.
#[derive(Clone)]
pub struct Address {
    pub topic: Arc<str>,
    /// The caller's own `authorization`, for an upstream hub that takes it.
    pub credential: Option<Arc<str>>,
    pub key: SessionKey,
}

impl Address {
    pub fn new(topic: Arc<str>, credential: Option<Arc<str>>) -> Self {
        // UTF-8 never has this byte, so no two addresses hash the same bytes.
        let key = match &credential {
            Some(credential) => hash(&[topic.as_bytes(), &[0xFF], credential.as_bytes()].concat()),
            None => hash(topic.as_bytes()),
        };
        Self { topic, credential, key: SessionKey(key) }
    }
}

/// The unguessable part of a subscription's URL. Any replica finds the session from it alone.
#[derive(Clone, Copy)]
pub struct Endpoint {
    pub session: SessionKey,
    secret: u128,
}

impl Endpoint {
    pub(super) fn generate(session: SessionKey) -> Self {
        // uuid's generator is cryptographic.
        Self { session, secret: uuid::Uuid::new_v4().as_u128() }
    }

    /// Reads the last segment of a URL or a path.
    pub fn parse(url: &str) -> Option<Self> {
        let (session, secret) = url.trim_end_matches('/').rsplit('/').next()?.split_at_checked(32)?;
        Some(Self { session: SessionKey::parse(session)?, secret: parse_hex(secret)? })
    }

    pub fn to_segment(self) -> String {
        format!("{}{:032x}", self.session.to_hex(), self.secret)
    }

    pub(super) fn subscriber(self) -> SubscriberId {
        SubscriberId(format!("{:032x}", hash(&self.secret.to_be_bytes())).into())
    }
}

fn parse_hex(hex: &str) -> Option<u128> {
    u128::from_str_radix(hex, 16).ok().filter(|_| hex.len() == 32)
}

/// The first half of SHA-256.
fn hash(bytes: &[u8]) -> u128 {
    let digest = digest::digest(&digest::SHA256, bytes);
    digest.as_ref().first_chunk().copied().map(u128::from_be_bytes).unwrap_or_default()
}
