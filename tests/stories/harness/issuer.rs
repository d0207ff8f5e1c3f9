//! An issuer of tokens, with its keys on loopback.

use std::sync::Arc;

use axum::{
    Router,
    http::{HeaderMap, StatusCode},
    routing::{get, post},
};
use jsonwebtoken::{Algorithm, EncodingKey, Header, jwk::Jwk};
use parking_lot::Mutex;

use super::*;

pub struct SigningKey {
    pub id: String,
    pub pem: String,
}

impl SigningKey {
    pub fn new(id: &str) -> Self {
        Self { id: id.into(), pem: rcgen::KeyPair::generate().unwrap().serialize_pem() }
    }

    pub fn jwk(&self) -> Value {
        with(json!(Jwk::from_encoding_key(&self.key(), Algorithm::ES384).unwrap()), "/kid", self.id.as_str())
    }

    /// A token that may do everything, but for `changes`. A `null` removes a claim.
    pub fn token(&self, changes: Value) -> String {
        let mut header = Header::new(Algorithm::ES384);
        header.kid = Some(self.id.clone());
        jsonwebtoken::encode(&header, &claims(changes), &self.key()).unwrap()
    }

    fn key(&self) -> EncodingKey {
        EncodingKey::from_ec_pem(self.pem.as_bytes()).unwrap()
    }
}

pub fn claims(changes: Value) -> Value {
    let usual = json!({"iss": "https://issuer.example", "aud": "hub", "sub": "client-1", "exp": now() + 600, "scope": "fhircast/*.*"});
    let mut claims = usual.as_object().unwrap().clone();
    claims.extend(changes.as_object().unwrap().clone());
    claims.retain(|_, value| !value.is_null());
    claims.into()
}

pub fn now() -> u64 {
    jsonwebtoken::get_current_timestamp()
}

#[derive(Default)]
pub struct Published {
    /// `None` while the issuer is down.
    pub keys: Option<Vec<Value>>,
    pub fetches: usize,
}

pub struct Issuer {
    pub key: SigningKey,
    pub published: Arc<Mutex<Published>>,
    server: Mock,
}

impl Issuer {
    pub const CLAIM_FLAGS: [&str; 2] = ["--jwt-issuer=https://issuer.example", "--jwt-audience=hub"];

    pub async fn start() -> Self {
        let key = SigningKey::new("first");
        let published =
            Arc::new(Mutex::new(Published { keys: Some(vec![json!({"kty": "future"}), key.jwk()]), fetches: 0 }));
        let state = published.clone();
        let keys = move || {
            let mut state = state.lock();
            state.fetches += 1;
            std::future::ready(
                state.keys.as_ref().map(|keys| json!({"keys": keys}).to_string()).ok_or(StatusCode::BAD_GATEWAY),
            )
        };
        Self { key, published, server: Mock::serve(Router::new().route("/keys", get(keys))).await }
    }

    /// A hub that takes this issuer's tokens.
    pub fn hub(&self, flags: &[&str]) -> Hub {
        Hub::start(&[&["--jwks-url", &self.keys_url()], &Self::CLAIM_FLAGS[..], flags].concat())
    }

    pub fn keys_url(&self) -> String {
        format!("{}/keys", self.server.url)
    }

    pub fn scoped(&self, scope: &str) -> String {
        self.key.token(json!({"scope": scope}))
    }
}

/// Issues `token-1`, `token-2` and so on to the requests that pass `accepts`, and records their forms.
pub async fn token_endpoint(expires_in: u64, accepts: fn(&HeaderMap, &Form) -> bool) -> (Mock, Arc<Mutex<Vec<Form>>>) {
    let forms = Arc::new(Mutex::new(Vec::new()));
    let recorded = forms.clone();
    let issue = move |headers: HeaderMap, body: String| {
        let form: Form = form_urlencoded::parse(body.as_bytes()).into_owned().collect();
        let reply = accepts(&headers, &form).then(|| {
            recorded.lock().push(form);
            json!({"access_token": format!("token-{}", recorded.lock().len()), "expires_in": expires_in}).to_string()
        });
        std::future::ready(reply.ok_or(StatusCode::UNAUTHORIZED))
    };
    (Mock::serve(Router::new().route("/", post(issue))).await, forms)
}
