//! Tokens by OAuth 2.0 client credentials.

use std::{
    path::Path,
    sync::Arc,
    time::{Duration, Instant},
};

use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, ECDSA_P384_SHA384_FIXED_SIGNING, EcdsaKeyPair};
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use rustls::pki_types::PrivateKeyDer;
use serde_json::{Value, json};
use tokio::sync::Mutex;
use url::Url;

use super::{
    Secret,
    credentials::bearer,
    refusal::{Reply, quote, retry_after, without_quotation},
};
use crate::{
    files::Followed,
    hub::new_id,
    net::{self, tls::pem},
    protocol::{Error, Reason},
};

const TOKEN_TIMEOUT: Duration = Duration::from_secs(5);
/// For a token whose issuer does not say how long it lasts.
const DEFAULT_LIFETIME: Duration = Duration::from_secs(300);
/// How long a token that is still valid is used before a failed issuer is asked again.
const RETRY_PAUSE: Duration = Duration::from_secs(10);
/// A call must not run out of time over a token that it does not need yet.
const RENEWAL_TIMEOUT: Duration = Duration::from_secs(2);

pub struct OAuthClient {
    pub token_url: Url,
    pub client_id: String,
    pub auth: ClientAuth,
    pub scope: Option<String>,
    pub audience: Option<String>,
    /// Held during a fetch, so that callers share it.
    pub cached: Mutex<Option<Token>>,
}

pub struct Token {
    authorization: Arc<str>,
    renew_at: Instant,
    expires_at: Instant,
}

pub enum ClientAuth {
    Secret(Secret),
    /// A signed JWT, as in SMART Backend Services.
    Assertion(Followed<Arc<(Header, EncodingKey)>>),
}

impl ClientAuth {
    /// Signs with RS384 or ES384, as SMART asks, or with ES256 if the key is on that curve.
    pub fn assertion(key_file: &Path, key_id: Option<String>) -> Result<Self, String> {
        let read = move |path: &Path| {
            let signs = |(header, key): &(Header, EncodingKey)| jsonwebtoken::encode(header, &json!({}), key).is_ok();
            let key = signing_key(&pem::private_key(path)?);
            let mut choices = [Algorithm::RS384, Algorithm::ES384, Algorithm::ES256].into_iter().filter_map(|it| {
                let mut header = Header::new(it);
                header.kid.clone_from(&key_id);
                Some((header, key.clone()?))
            });
            choices
                .find(signs)
                .map(Arc::new)
                .ok_or("its key cannot sign with RS384, ES384 or ES256; use an RSA, P-384 or P-256 key".into())
        };
        Followed::of(key_file, read).map(Self::Assertion)
    }
}

fn signing_key(key: &PrivateKeyDer<'_>) -> Option<EncodingKey> {
    let on_curve = |curve| EcdsaKeyPair::from_private_key_der(curve, key.secret_der()).ok()?.to_pkcs8v1().ok();
    match on_curve(&ECDSA_P384_SHA384_FIXED_SIGNING).or_else(|| on_curve(&ECDSA_P256_SHA256_FIXED_SIGNING)) {
        Some(pkcs8) => Some(EncodingKey::from_ec_der(pkcs8.as_ref())),
        None if matches!(key, PrivateKeyDer::Pkcs1(_)) => Some(EncodingKey::from_rsa_der(key.secret_der())),
        None => EncodingKey::from_rsa_pem(&pem::write("PRIVATE KEY", key.secret_der())).ok(),
    }
}

impl OAuthClient {
    /// `refused` is one that the hub has just answered with 401.
    pub(super) async fn authorization(
        &self,
        http: &reqwest::Client,
        refused: Option<Arc<str>>,
    ) -> Result<Arc<str>, Error> {
        let mut cached = self.cached.lock().await;
        cached.take_if(|it| it.expires_at <= Instant::now() || Some(&it.authorization) == refused.as_ref());
        let token = match &mut *cached {
            None => cached.insert(self.fetch(http, TOKEN_TIMEOUT).await?),
            Some(token) if Instant::now() < token.renew_at => token,
            Some(token) => {
                match self.fetch(http, RENEWAL_TIMEOUT).await {
                    Ok(new) => *token = new,
                    Err(error) => {
                        tracing::warn!(cause = without_quotation(&error), "cannot renew the token; it is still valid");
                        token.renew_at = Instant::now() + RETRY_PAUSE.max(error.retry_after.unwrap_or_default());
                    }
                }
                token
            }
        };
        Ok(token.authorization.clone())
    }

    async fn fetch(&self, http: &reqwest::Client, timeout: Duration) -> Result<Token, Error> {
        let asked_at = Instant::now();
        let (reply, proof) = self.ask(http, timeout).await?;
        let body: Value = serde_json::from_slice(reply.body()).unwrap_or_default();
        let token = body.get("access_token").and_then(Value::as_str).filter(|_| reply.status().is_success());
        let token = token.ok_or_else(|| refusal(&reply, &body, &proof))?;
        let seconds = body.get("expires_in").and_then(|it| it.as_f64().or_else(|| it.as_str()?.parse().ok()));
        let lifetime = seconds.map_or(DEFAULT_LIFETIME, |it| Duration::from_secs((it as u64).min(86_400)));
        // It is renewed before a lease that ends with it is.
        Ok(Token { authorization: bearer(token), renew_at: asked_at + lifetime / 2, expires_at: asked_at + lifetime })
    }

    /// The reply, and the secret or assertion that was sent.
    async fn ask(&self, http: &reqwest::Client, timeout: Duration) -> Result<(Reply, String), Error> {
        let wishes = [("scope", &self.scope), ("audience", &self.audience)];
        let mut form = vec![("grant_type", "client_credentials")];
        form.extend(wishes.into_iter().filter_map(|(name, value)| Some((name, value.as_deref()?))));
        let post =
            |proof: &[(&str, &str)]| http.post(self.token_url.clone()).form(&[&form, proof].concat()).timeout(timeout);
        let send = async |request| {
            let out_of_reach = |cause| Error::unavailable(format!("the token endpoint is out of reach: {cause}"));
            net::fetch(request, 1 << 20).await.map_err(out_of_reach)
        };
        match &self.auth {
            ClientAuth::Assertion(key) => {
                let assertion = self.assertion(&key.get())?;
                let kind = ("client_assertion_type", "urn:ietf:params:oauth:client-assertion-type:jwt-bearer");
                let request = post(&[("client_id", &self.client_id), kind, ("client_assertion", &assertion)]);
                Ok((send(request).await?, assertion))
            }
            ClientAuth::Secret(secret) => {
                let secret = secret.read().await?;
                let [id, password] = [&self.client_id, &secret]
                    .map(|it| form_urlencoded::byte_serialize(it.as_bytes()).collect::<String>());
                // Every server must take Basic (RFC 6749, section 2.3.1), and yet some take only the form.
                let mut reply = send(post(&[]).basic_auth(id, Some(password))).await?;
                if reply.status().is_client_error() && reply.status() != 429 {
                    reply = send(post(&[("client_id", &self.client_id), ("client_secret", &secret)])).await?;
                }
                Ok((reply, secret))
            }
        }
    }

    fn assertion(&self, (header, key): &(Header, EncodingKey)) -> Result<String, Error> {
        let (now, client) = (jsonwebtoken::get_current_timestamp(), &self.client_id);
        let claims = json!({
            "iss": client, "sub": client, "aud": self.token_url.as_str(), "iat": now, "exp": now + 240, "jti": new_id(),
        });
        jsonwebtoken::encode(header, &claims, key)
            .map_err(|_| Error::unavailable("the client assertion cannot be signed"))
    }
}

/// With OAuth's `error`, and its description as a quotation.
fn refusal(reply: &Reply, body: &Value, proof: &str) -> Error {
    let text = |name| body.get(name).and_then(Value::as_str);
    let code = text("error").filter(|it| it.len() <= 64 && it.bytes().all(|it| it.is_ascii_lowercase() || it == b'_'));
    let (reason, advice) = match reply.status().as_u16() {
        400 | 401 | 403 if code != Some("temporarily_unavailable") => {
            (Reason::Unauthenticated, "; check the sidecar's client credentials")
        }
        _ => (Reason::HubUnavailable, " and gave no access_token"),
    };
    let code = code.map(|it| format!(" ({it})")).unwrap_or_default();
    let words = text("error_description").map(|it| format!(": {}", quote(it, &[proof]))).unwrap_or_default();
    let message = format!("the token endpoint answered {}{code}{advice}{words}", reply.status());
    Error { retry_after: retry_after(reply), ..reason.because(message) }
}
