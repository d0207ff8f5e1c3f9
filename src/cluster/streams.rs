//! Finding and creating a stream, whatever kind of server and account NATS is.

use async_nats::{
    Client,
    jetstream::{self, response::Response, stream::Config},
};
use serde_json::{Value, json};

use super::store::code;

/// How many servers of a cluster hold a stream, unless a setting says.
pub const USUAL_COPIES: usize = 3;
const LEAST_BYTES: i64 = 1 << 20;

/// JetStream's answer, or why there is none.
pub type Answer = Result<Result<Value, jetstream::Error>, String>;

pub async fn ask(client: &Client, subject: &str, body: &Value) -> Answer {
    let reply = client.request(format!("$JS.API.{subject}"), body.to_string().into()).await;
    match serde_json::from_slice(&reply.map_err(|error| format!("JetStream does not answer ({error})"))?.payload) {
        Ok(Response::Ok(answer)) => Ok(Ok(answer)),
        Ok(Response::Err { error }) => Ok(Err(error)),
        Err(_) => Err("JetStream's answer cannot be read".into()),
    }
}

/// Changes one setting. The rest goes back as it came, with the settings that this release does not know.
pub async fn raise(client: &Client, config: &Value, setting: &str, value: i64) -> Result<(), String> {
    let name = config.get("name").and_then(Value::as_str).unwrap_or_default();
    let mut config = config.as_object().cloned().unwrap_or_default();
    config.insert(setting.into(), value.into());
    let answer = ask(client, &format!("STREAM.UPDATE.{name}"), &config.into()).await;
    let outcome = answer.and_then(|it| it.map(drop).map_err(|error| error.to_string()));
    outcome.map_err(|cause| format!("cannot raise {setting} of the stream `{name}`: {cause}"))
}

/// Only trying shows whether JetStream is a cluster: a lone leaf node has a cluster's name too.
/// An account that requires a `max_bytes` is asked for `wish` bytes, and for less until they fit.
pub async fn create(client: &Client, mut config: Config, copies: Option<usize>, wish: i64) -> Answer {
    let is_sized = config.max_bytes > 0;
    config.num_replicas = copies.unwrap_or(USUAL_COPIES);
    loop {
        let answer = ask(client, &format!("STREAM.CREATE.{}", config.name), &json!(config)).await?;
        match answer.as_ref().map_err(jetstream::Error::error_code) {
            Err(code::NO_CLUSTER) if copies.is_none() && config.num_replicas > 1 => config.num_replicas = 1,
            Err(code::SIZE_REQUIRED) if config.max_bytes <= 0 => config.max_bytes = wish,
            Err(code) if code::SIZE_REFUSED.contains(&code) && !is_sized && config.max_bytes > LEAST_BYTES => {
                config.max_bytes /= 4;
            }
            _ => return Ok(answer),
        }
    }
}
