//! Bearer tokens.

mod key_set;
mod keys;

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use jsonwebtoken::{Header, Validation, errors::ErrorKind};
use key_set::KeySet;
pub use keys::KeySource;
use keys::Keys;
use serde_json::{Map, Value};

use crate::protocol::{Error, Grant, Reason, Scopes};

/// How far the issuer's clock may be ahead of ours. An expired token gets no such grace.
const CLOCK_SKEW: Duration = Duration::from_secs(30);

#[derive(Clone, Debug)]
pub struct TokenSettings {
    pub keys: KeySource,
    /// How long fetched keys are trusted.
    pub keys_max_age: Duration,
    pub issuer: String,
    pub audience: String,
    pub topic_claim: String,
}

pub struct Authenticator {
    settings: TokenSettings,
    keys: Arc<Keys>,
}

type Claims = Map<String, Value>;

impl Authenticator {
    pub fn start(settings: TokenSettings) -> Self {
        Self { keys: Keys::start(settings.keys.clone(), settings.keys_max_age), settings }
    }

    /// What the sender of this `Authorization` header may do.
    pub async fn grant(&self, authorization: Option<&str>) -> Result<Grant, Error> {
        let bearer =
            authorization.and_then(|it| it.trim().split_once(' ')).filter(|(it, _)| it.eq_ignore_ascii_case("bearer"));
        let (_, token) = bearer.ok_or_else(|| refusal("is missing; send it as `Authorization: Bearer TOKEN`"))?;
        let claims = self.verified_claims(token.trim()).await?;
        let expiry = claims.get("exp").and_then(Value::as_f64).and_then(|it| Duration::try_from_secs_f64(it).ok());
        let expires = expiry.and_then(|it| SystemTime::UNIX_EPOCH.checked_add(it)).filter(|it| *it > SystemTime::now());
        let topic = match claims.get(&self.settings.topic_claim) {
            None | Some(Value::Null) => None,
            Some(Value::String(topic)) => Some(topic.as_str().into()),
            Some(_) => return Err(refusal("has a topic claim that is not a string")),
        };
        let subject = ["sub", "client_id", "azp"].into_iter().find_map(|name| claims.get(name)?.as_str());
        Ok(Grant {
            subject: subject.unwrap_or("unnamed").into(),
            scopes: scopes(&claims),
            topic,
            expires: Some(expires.ok_or_else(|| refusal("has expired; get a new one"))?),
        })
    }

    pub async fn has_keys(&self) -> bool {
        self.keys.current().is_some_and(|it| it.require_a_key().is_ok()) || self.keys.latest().await.is_some()
    }

    async fn verified_claims(&self, token: &str) -> Result<Claims, Error> {
        let header = key_set::header_of(token).map_err(|problem| refusal(&problem))?;
        if let Some(verdict) = self.keys.current().and_then(|keys| self.verify(token, &header, &keys)) {
            return verdict;
        }
        // The issuer may have a new key, even under an old id.
        let keys = self.keys.latest().await.ok_or_else(|| {
            Error::unavailable(
                "the bearer token cannot be checked, since the issuer's keys cannot be loaded; try again",
            )
        })?;
        self.verify(token, &header, &keys)
            .unwrap_or_else(|| Err(refusal("is not signed with one of the issuer's keys")))
    }

    /// `None` if none of `keys` has signed it.
    fn verify(&self, token: &str, header: &Header, keys: &KeySet) -> Option<Result<Claims, Error>> {
        let mut validation = Validation::new(header.alg);
        validation.set_issuer(&[&self.settings.issuer]);
        validation.set_audience(&[&self.settings.audience]);
        validation.set_required_spec_claims(&["exp", "iss", "aud"]);
        validation.validate_nbf = true;
        validation.leeway = CLOCK_SKEW.as_secs();

        for key in keys.candidates(header) {
            let problem = match jsonwebtoken::decode(token, key, &validation).map_err(|error| error.into_kind()) {
                Ok(verified) => return Some(Ok(verified.claims)),
                Err(ErrorKind::ExpiredSignature) => "has expired; get a new one",
                Err(ErrorKind::ImmatureSignature) => "is not valid yet",
                Err(ErrorKind::InvalidIssuer) => "is from another issuer",
                Err(ErrorKind::InvalidAudience) => "is for another audience",
                Err(ErrorKind::MissingRequiredClaim(_) | ErrorKind::InvalidClaimFormat(_)) => {
                    "needs the claims exp, iss and aud"
                }
                Err(_) => continue,
            };
            return Some(Err(refusal(problem)));
        }
        None
    }
}

/// Issuers write scopes under any of these names, as one string or as a list.
fn scopes(claims: &Claims) -> Scopes {
    let values = ["scope", "scp", "roles", "permissions"].into_iter().filter_map(|name| claims.get(name));
    let items = values.flat_map(|value| value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice));
    Scopes::parse(items.filter_map(Value::as_str).flat_map(str::split_whitespace))
}

fn refusal(problem: &str) -> Error {
    Reason::Unauthenticated.because(format!("the bearer token {problem}"))
}
