//! What the sidecar shows NATS each time that it connects.

use async_nats::{Auth, AuthError};
use nkeys::KeyPair;

#[derive(Clone)]
pub enum Login {
    None,
    Token(String),
    Password { user: String, password: String },
    Nkey { seed: String, jwt: Option<String> },
}

impl Login {
    /// `text` is that of a seed's file, in which the seed may stand between lines of dashes.
    pub fn by_seed(text: &str) -> Result<Self, String> {
        Ok(Self::Nkey { seed: seed_in(text).ok_or("must hold a user's NKey seed")?, jwt: None })
    }

    /// `text` is that of a `.creds` file.
    pub fn by_credentials(text: &str) -> Result<Self, String> {
        let jwt = text.split_whitespace().find(|word| word.starts_with("ey") && word.matches('.').count() == 2);
        let (seed, jwt) = seed_in(text).zip(jwt).ok_or("must hold a user's JWT and NKey seed")?;
        Ok(Self::Nkey { seed, jwt: Some(jwt.into()) })
    }

    pub(super) fn answer(self, nonce: &[u8]) -> Result<Auth, AuthError> {
        let mut auth = Auth::new();
        match self {
            Self::None => {}
            Self::Token(token) => auth.token = Some(token),
            Self::Password { user, password } => (auth.username, auth.password) = (Some(user), Some(password)),
            Self::Nkey { seed, jwt } => {
                let key = KeyPair::from_seed(&seed).map_err(AuthError::new)?;
                auth.signature = Some(key.sign(nonce).map_err(AuthError::new)?);
                (auth.nkey, auth.jwt) = (jwt.is_none().then(|| key.public_key()), jwt);
            }
        }
        Ok(auth)
    }
}

fn seed_in(text: &str) -> Option<String> {
    text.split_whitespace().find(|word| KeyPair::from_seed(word).is_ok()).map(String::from)
}
