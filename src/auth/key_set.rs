//! A JSON Web Key Set, read as leniently as the common JWT libraries read one.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use jsonwebtoken::{Algorithm, AlgorithmFamily, DecodingKey, Header};
use rustls::{pki_types::CertificateDer, server::ParsedCertificate};
use serde_json::Value;

use crate::net::tls::pem;

pub const ALGORITHMS: &str = "RS256, RS384, RS512, PS256, PS384, PS512, ES256, ES384 or EdDSA";

/// The public keys that check signatures.
pub struct KeySet {
    keys: Vec<Key>,
    /// Why each of the others is left out. Those that are meant for encryption go unmentioned.
    pub problems: Vec<String>,
}

struct Key {
    id: Option<String>,
    algorithm: Option<Algorithm>,
    key: DecodingKey,
}

impl KeySet {
    /// A key of an unknown kind does not spoil the others.
    pub fn parse(text: &str) -> Result<Self, String> {
        let json: Value = serde_json::from_str(text).map_err(|error| format!("it is not JSON: {error}"))?;
        let listed = match json.get("keys").and_then(Value::as_array) {
            Some(keys) => keys.as_slice(),
            None if json.get("kty").is_some() => std::slice::from_ref(&json),
            None if json.get("jwks_uri").is_some() => return Err("it is a discovery document; use its jwks_uri".into()),
            None => return Err("it is not a JSON Web Key Set".into()),
        };
        let mut set = Self { keys: Vec::new(), problems: Vec::new() };
        for (index, jwk) in listed.iter().enumerate().filter(|(_, jwk)| is_for_signatures(jwk)) {
            match Key::read(jwk) {
                Ok(key) => set.keys.push(key),
                Err(problem) => set.problems.push(format!("keys[{index}] {problem}")),
            }
        }
        Ok(set)
    }

    pub fn require_a_key(&self) -> Result<(), String> {
        let problems = self.problems.iter().flat_map(|it| ["; ", it]).collect::<String>();
        if self.keys.is_empty() { Err(format!("it has no key that can check a signature{problems}")) } else { Ok(()) }
    }

    /// The keys that may have signed a token.
    pub fn candidates(&self, header: &Header) -> impl Iterator<Item = &DecodingKey> {
        let fits = |it: &&Key| {
            it.algorithm.map_or(it.key.family() == header.alg.family(), |only| only == header.alg)
                && (header.kid.is_none() || it.id.is_none() || it.id == header.kid)
        };
        self.keys.iter().filter(fits).map(|it| &it.key)
    }
}

impl Key {
    fn read(jwk: &Value) -> Result<Self, String> {
        let key = public_key(jwk)?;
        let algorithm = text(jwk, "alg").map(|name| {
            let algorithm = name.replace("Ed25519", "EdDSA").parse().ok();
            let algorithm = algorithm.filter(|it: &Algorithm| it.family() == key.family());
            algorithm.ok_or_else(|| {
                format!("is for {name:.20}, but its alg must fit its key type and be one of {ALGORITHMS}")
            })
        });
        let id = text(jwk, "kid").map(String::from).or_else(|| Some(jwk.get("kid")?.as_number()?.to_string()));
        Ok(Self { id, algorithm: algorithm.transpose()?, key })
    }
}

fn is_for_signatures(jwk: &Value) -> bool {
    let operations = jwk.get("key_ops").and_then(Value::as_array).filter(|it| !it.is_empty());
    text(jwk, "use") != Some("enc") && operations.is_none_or(|it| it.contains(&"verify".into()))
}

fn public_key(jwk: &Value) -> Result<DecodingKey, String> {
    let number = |name| {
        let bytes = text(jwk, name).and_then(decode).ok_or_else(|| format!("has no `{name}` in base64url"))?;
        // Java writes a sign byte, and some leave out the zeros that a coordinate begins with.
        Ok::<Vec<_>, String>(bytes.into_iter().skip_while(|byte| *byte == 0).collect())
    };
    let coordinate = |name, size: usize| {
        let digits = number(name)?;
        let zeros = size.checked_sub(digits.len()).ok_or_else(|| format!("has too long an `{name}`"))?;
        Ok::<_, String>(BASE64_URL_SAFE_NO_PAD.encode([vec![0; zeros], digits].concat()))
    };
    let on_curve =
        |size| Ok::<_, String>(DecodingKey::from_ec_components(&coordinate("x", size)?, &coordinate("y", size)?));
    let key = match (text(jwk, "kty").unwrap_or_default(), text(jwk, "crv").unwrap_or_default()) {
        _ if jwk.get("n").or(jwk.get("x")).is_none() && jwk.get("x5c").is_some() => {
            return in_certificate(jwk).ok_or_else(|| "has an x5c that cannot be read".into());
        }
        ("RSA", _) if number("n")?.len() < 256 => return Err("is an RSA key of fewer than 2048 bits".into()),
        ("RSA", _) => Ok(DecodingKey::from_rsa_raw_components(&number("n")?, &number("e")?)),
        ("EC", "P-256") => on_curve(32)?,
        ("EC", "P-384") => on_curve(48)?,
        ("OKP", "Ed25519") => DecodingKey::from_ed_components(&coordinate("x", 32)?),
        (kind, curve) => return Err(format!("is of a kind that is not supported: {kind:.20} {curve:.20}")),
    };
    key.map_err(|error| format!("cannot be read: {error}"))
}

fn in_certificate(jwk: &Value) -> Option<DecodingKey> {
    let certificate = CertificateDer::from(decode(jwk.pointer("/x5c/0")?.as_str()?)?);
    let key = pem::write("PUBLIC KEY", &ParsedCertificate::try_from(&certificate).ok()?.subject_public_key_info());
    DecodingKey::from_rsa_pem(&key).or_else(|_| DecodingKey::from_ec_pem(&key)).ok()
}

/// Either alphabet, padded or not.
fn decode(text: &str) -> Option<Vec<u8>> {
    BASE64_URL_SAFE_NO_PAD.decode(text.replace('+', "-").replace('/', "_").replace(['=', '\n', '\r', ' '], "")).ok()
}

fn text<'a>(jwk: &'a Value, name: &str) -> Option<&'a str> {
    jwk.get(name)?.as_str().filter(|it| !it.is_empty())
}

/// A token's header, if it names a supported algorithm. The error completes "the bearer token …".
pub fn header_of(token: &str) -> Result<Header, String> {
    if let Some(header) = jsonwebtoken::decode_header(token).ok().filter(|it| it.alg.family() != AlgorithmFamily::Hmac)
    {
        return Ok(header);
    }
    let header = token.split('.').next().and_then(decode).and_then(|it| serde_json::from_slice::<Value>(&it).ok());
    let name = header.as_ref().and_then(|it| text(it, "alg")).filter(|it| it.chars().all(char::is_alphanumeric));
    Err(match name.filter(|it| !ALGORITHMS.contains(it)) {
        Some(name) => format!("is signed with {name:.20}, which is not supported; use the asymmetric {ALGORITHMS}"),
        None => "is not a JWT signed with an asymmetric algorithm".into(),
    })
}
