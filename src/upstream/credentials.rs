//! The token that goes with each request to the hub.

use std::{path::PathBuf, sync::Arc};

use super::OAuthClient;
use crate::{files, hub::Address, protocol::Error};

pub enum Credentials {
    None,
    /// Read for every request, so that it follows the file.
    Token(Secret),
    OAuth(Box<OAuthClient>),
    /// The caller's own `authorization` metadata.
    Caller,
}

pub enum Secret {
    File(PathBuf),
    Value(String),
}

impl Secret {
    pub(super) async fn read(&self) -> Result<String, Error> {
        let text = match self {
            Self::File(path) => files::text_of(tokio::fs::read(path).await),
            Self::Value(value) => Ok(value.clone()),
        };
        let unusable =
            |problem| Error::unavailable(format!("the file of the sidecar's credential is unusable: {problem}"));
        Ok(text.map_err(unusable)?.trim().into())
    }
}

impl Credentials {
    /// The `Authorization` header. `refused` is one that the hub has just answered with 401.
    pub async fn authorization(
        &self,
        http: &reqwest::Client,
        address: &Address,
        refused: Option<Arc<str>>,
    ) -> Result<Option<Arc<str>>, Error> {
        Ok(match self {
            Self::None => None,
            Self::Token(secret) => Some(bearer(&secret.read().await?)),
            Self::OAuth(client) => Some(client.authorization(http, refused).await?),
            Self::Caller => address.credential.clone(),
        })
    }
}

pub(super) fn bearer(token: &str) -> Arc<str> {
    format!("Bearer {}", token.strip_prefix("Bearer ").unwrap_or(token)).into()
}
