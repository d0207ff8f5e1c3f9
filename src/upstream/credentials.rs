//! The token that goes with each request to the hub.

use std::{
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use jsonwebtoken::{Algorithm, EncodingKey, Header};
use serde_json::{Value, json};
use tokio::sync::Mutex;
use url::Url;

use crate::{
    hub::{Address, new_id},
    net,
    protocol::{Error, Reason},
};

const TOKEN_TIMEOUT: Duration = Duration::from_secs(5);
/// For a token whose issuer does not say how long it lasts.
const DEFAULT_LIFETIME: Duration = Duration::from_secs(300);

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
    async fn read(&self) -> Result<String, Error> {
        let text = match self {
            Self::File(path) => tokio::fs::read_to_string(path).await,
            Self::Value(value) => Ok(value.clone()),
        };
        let text = text
            .map_err(|error| Error::unavailable(format!("the sidecar cannot read its credential's file: {error}")))?;
        Ok(text.trim_start_matches('\u{feff}').trim().into())
    }
}

impl Credentials {
    /// The `Authorization` header. `refused` is one that the hub has just answered with 401.
    pub(super) async fn authorization(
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

/// OAuth 2.0 client credentials.
pub struct OAuthClient {
    pub token_url: Url,
    pub client_id: String,
    pub auth: ClientAuth,
    pub scope: Option<String>,
    pub audience: Option<String>,
    /// Held during a fetch, so that callers share it.
    pub cached: Mutex<Option<(Arc<str>, Instant)>>,
}

pub enum ClientAuth {
    Secret(Secret),
    /// A signed JWT, as in SMART Backend Services.
    Assertion(Box<Header>, EncodingKey),
}

impl ClientAuth {
    /// Signs with RS384 or ES384, as SMART asks, or with ES256 if the key is on that curve.
    pub fn assertion(pem: &[u8], key_id: Option<String>) -> Result<Self, String> {
        let key = EncodingKey::from_rsa_pem(pem).or_else(|_| EncodingKey::from_ec_pem(pem));
        let key = key.map_err(|_| "it has no RSA or EC private key as PKCS #8 PEM")?;
        let signs = |algorithm: &Algorithm| jsonwebtoken::encode(&Header::new(*algorithm), &json!({}), &key).is_ok();
        let algorithm = [Algorithm::RS384, Algorithm::ES384, Algorithm::ES256].into_iter().find(signs);
        let mut header = Header::new(algorithm.ok_or("its key signs none of RS384, ES384 and ES256")?);
        header.kid = key_id;
        Ok(Self::Assertion(header.into(), key))
    }
}

impl OAuthClient {
    async fn authorization(&self, http: &reqwest::Client, refused: Option<Arc<str>>) -> Result<Arc<str>, Error> {
        let mut cached = self.cached.lock().await;
        let is_good =
            |(token, stale_at): &&(Arc<str>, Instant)| Instant::now() < *stale_at && Some(token) != refused.as_ref();
        if let Some((token, _)) = cached.as_ref().filter(is_good) {
            return Ok(token.clone());
        }
        let asked_at = Instant::now();
        let reply = self.fetch(http).await?;
        let token = reply
            .get("access_token")
            .and_then(Value::as_str)
            .ok_or_else(|| Error::unavailable("the token endpoint gave no access_token"))?;
        let seconds = reply.get("expires_in").and_then(|it| it.as_u64().or_else(|| it.as_str()?.parse().ok()));
        let lifetime = seconds.map_or(DEFAULT_LIFETIME, |it| Duration::from_secs(it.min(86_400)));
        // Before a lease that ends with this token is renewed.
        Ok(cached.insert((bearer(token), asked_at + lifetime / 2)).0.clone())
    }

    async fn fetch(&self, http: &reqwest::Client) -> Result<Value, Error> {
        let mut form = vec![("grant_type", "client_credentials")];
        form.extend(
            [("scope", &self.scope), ("audience", &self.audience)]
                .into_iter()
                .filter_map(|(name, value)| Some((name, value.as_deref()?))),
        );
        let post = |proof: &[(&str, &str)]| {
            http.post(self.token_url.clone()).form(&[&form, proof].concat()).timeout(TOKEN_TIMEOUT)
        };
        let send = async |request| {
            net::fetch(request, 1 << 20)
                .await
                .map_err(|cause| Error::unavailable(format!("the token endpoint is out of reach: {cause}")))
        };
        let reply = match &self.auth {
            ClientAuth::Assertion(header, key) => {
                let expiry = jsonwebtoken::get_current_timestamp() + 240;
                let claims = json!({"iss": self.client_id, "sub": self.client_id, "aud": self.token_url.as_str(), "exp": expiry, "jti": new_id()});
                let assertion = jsonwebtoken::encode(header, &claims, key)
                    .map_err(|_| Error::unavailable("the client assertion cannot be signed"))?;
                send(post(&[
                    ("client_assertion_type", "urn:ietf:params:oauth:client-assertion-type:jwt-bearer"),
                    ("client_assertion", &assertion),
                ]))
                .await?
            }
            ClientAuth::Secret(secret) => {
                let secret = secret.read().await?;
                let [id, password] = [&self.client_id, &secret]
                    .map(|it| form_urlencoded::byte_serialize(it.as_bytes()).collect::<String>());
                // Every server must take Basic (RFC 6749, section 2.3.1), and yet some take only the form.
                match send(post(&[]).basic_auth(id, Some(password))).await? {
                    reply if reply.status().is_client_error() => {
                        send(post(&[("client_id", &self.client_id), ("client_secret", &secret)])).await?
                    }
                    reply => reply,
                }
            }
        };
        let problem = format!("the token endpoint answered {}", reply.status());
        match reply.status().as_u16() {
            200..300 => Ok(serde_json::from_slice(reply.body()).unwrap_or_default()),
            400 | 401 | 403 => {
                Err(Reason::Unauthenticated.because(format!("{problem}; check the sidecar's client credentials")))
            }
            _ => Err(Error::unavailable(problem)),
        }
    }
}

fn bearer(token: &str) -> Arc<str> {
    format!("Bearer {}", token.strip_prefix("Bearer ").unwrap_or(token)).into()
}
