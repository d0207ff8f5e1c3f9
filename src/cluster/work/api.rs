//! JetStream's API, as far as work groups use it. A stream's leader answers every read.

use std::{sync::Arc, time::Duration};

use async_nats::{
    Client, HeaderMap, Request, RequestErrorKind,
    connection::State,
    jetstream::{self, ErrorCode, publish::PublishAck, response::Response, stream::Config},
};
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use serde::{
    Deserialize,
    de::{DeserializeOwned, IgnoredAny},
};
use serde_json::{Value, json};

use crate::{
    cluster::{
        client::{Nats, REQUEST_TIMEOUT, require_safe},
        record::Sequence,
        reserve::remove_filler,
        store::{code, failed},
        streams,
    },
    protocol::{Error, Reason},
};

/// What an account that requires a size is asked for first.
const USUAL_BYTES: i64 = 64 << 20;

#[derive(Clone)]
pub struct Api(pub Arc<Nats>);

pub struct Message {
    pub subject: String,
    pub sequence: Sequence,
    pub payload: Bytes,
}

enum Written {
    At(Sequence),
    Conflict,
    NoStream,
}

impl Api {
    pub async fn client(&self) -> Result<&Client, Error> {
        let client = self.0.client().await.map_err(failed)?;
        (client.connection_state() == State::Connected)
            .then_some(client)
            .ok_or_else(|| failed("the connection is lost"))
    }

    /// `None` says that the stream, the consumer or the message is not there.
    pub async fn call<T: DeserializeOwned>(&self, subject: String, body: Value) -> Result<Option<T>, Error> {
        let absent = [ErrorCode::STREAM_NOT_FOUND, ErrorCode::CONSUMER_NOT_FOUND, ErrorCode::NO_MESSAGE_FOUND];
        match streams::ask(self.client().await?, &subject, &body).await.map_err(failed)? {
            Ok(answer) => T::deserialize(answer).map(Some).map_err(|_| failed("its answer cannot be read")),
            Err(error) if absent.contains(&error.error_code()) => Ok(None),
            Err(error) => Err(refusal(&error)),
        }
    }

    /// Makes a stream, unless there is one of its name. That one is made to keep messages at least as long.
    pub async fn create_stream(&self, config: Config) -> Result<(), Error> {
        #[derive(Deserialize)]
        struct Found {
            config: Value,
        }
        let (client, name) = (self.client().await?, &config.name);
        require_safe(&client.server_info().version).map_err(failed)?;
        if let Some(Found { config: found }) = self.call(format!("STREAM.INFO.{name}"), json!({})).await? {
            let age = i64::try_from(config.max_age.as_nanos()).unwrap_or(i64::MAX);
            if found.get("subjects") != Some(&json!(config.subjects)) {
                return Err(failed(format!("the stream `{name}` is set up for something else")));
            } else if found.get("max_age").and_then(Value::as_i64).is_some_and(|it| (1..age).contains(&it)) {
                streams::raise(client, &found, "max_age", age).await.map_err(failed)?;
            }
            return Ok(());
        }
        let created = streams::create(client, config, self.0.settings.copies, USUAL_BYTES).await.map_err(failed)?;
        created.map(drop).map_err(|error| refusal(&error))
    }

    pub async fn get(&self, stream: &str, which: Value) -> Result<Option<Message>, Error> {
        #[derive(Deserialize)]
        struct Found {
            message: Encoded,
        }
        #[derive(Deserialize)]
        struct Encoded {
            subject: String,
            seq: Sequence,
            #[serde(default)]
            data: String,
        }
        let Some(Found { message }) = self.call(format!("STREAM.MSG.GET.{stream}"), which).await? else {
            return Ok(None);
        };
        let payload = BASE64_STANDARD.decode(message.data).map_err(failed)?.into();
        Ok(Some(Message { subject: message.subject, sequence: message.seq, payload }))
    }

    /// `None` says that the subject's last message is another than `headers` expect. `stream` is made if need be.
    pub async fn write(
        &self,
        subject: &str,
        headers: HeaderMap,
        payload: Bytes,
        stream: impl Fn() -> Config,
    ) -> Result<Option<Sequence>, Error> {
        for _ in 0..2 {
            match self.try_write(subject, &headers, &payload).await? {
                Written::At(sequence) => return Ok(Some(sequence)),
                Written::Conflict => return Ok(None),
                Written::NoStream => self.create_stream(stream()).await?,
            }
        }
        Err(failed("a stream of the work groups has no leader"))
    }

    async fn try_write(&self, subject: &str, headers: &HeaderMap, payload: &Bytes) -> Result<Written, Error> {
        let mut pieces = 4_usize;
        for _ in 0..100 {
            let request = Request::new().headers(headers.clone()).payload(payload.clone());
            let reply = match self.client().await?.send_request(subject.to_owned(), request).await {
                Err(error) if error.kind() == RequestErrorKind::NoResponders => return Ok(Written::NoStream),
                reply => reply.map_err(failed)?,
            };
            match read(&reply.payload)? {
                Response::Ok(PublishAck { sequence, .. }) => return Ok(Written::At(sequence)),
                Response::Err { error } => match error.error_code() {
                    code::WRONG_SEQUENCE => return Ok(Written::Conflict),
                    // The rival's write may yet fail.
                    code::RIVAL_UNDER_WAY => tokio::time::sleep(Duration::from_millis(5)).await,
                    // The task of a close that got through must get through too.
                    full if code::SHARED_ROOM_IS_FULL.contains(&full) && self.make_room(pieces).await => {
                        pieces = pieces.saturating_mul(2);
                    }
                    _ => return Err(refusal(&error)),
                },
            }
        }
        Err(failed("another write has not finished"))
    }

    async fn make_room(&self, pieces: usize) -> bool {
        let Ok(client) = self.client().await else { return false };
        remove_filler(client, &self.0.settings.prefix, pieces).await.is_ok_and(|(_, before)| before > 0)
    }

    /// One that is gone already is no error.
    pub async fn delete(&self, stream: &str, sequence: Sequence) -> Result<(), Error> {
        let request = json!({"seq": sequence, "no_erase": true});
        match self.call::<IgnoredAny>(format!("STREAM.MSG.DELETE.{stream}"), request).await {
            Err(error) if self.get(stream, json!({"seq": sequence})).await?.is_some() => Err(error),
            _ => Ok(()),
        }
    }

    /// Fails if the server says that it does not permit `subject`, which is one of `wildcard`.
    pub async fn require_permission(&self, subject: String, wildcard: &str) -> Result<(), Error> {
        let (client, mut violations) = (self.client().await?, self.0.complaints.subscribe());
        let is_refused = async {
            while !violations.recv().await.is_ok_and(|words| words.to_lowercase().contains(&subject.to_lowercase())) {}
        };
        let request = Request::new().timeout(Some(REQUEST_TIMEOUT));
        tokio::select! {
            () = is_refused => Err(Reason::Forbidden.because(format!(
                "work groups need the sidecar's NATS user to be permitted to publish to {wildcard}"
            ))),
            reply = client.send_request(subject.clone(), request) => match reply {
                Err(error) if error.kind() != RequestErrorKind::NoResponders => Err(failed(error)),
                _ => Ok(()),
            },
        }
    }
}

fn read<T: DeserializeOwned>(payload: &[u8]) -> Result<Response<T>, Error> {
    serde_json::from_slice(payload).map_err(|_| failed("its answer cannot be read"))
}

fn refusal(error: &jetstream::Error) -> Error {
    let limits = [ErrorCode::MAXIMUM_STREAMS_LIMIT, ErrorCode::MAXIMUM_CONSUMERS_LIMIT];
    if [&code::NO_ROOM[..], &limits, &[ErrorCode::STORAGE_RESOURCES_EXCEEDED]].concat().contains(&error.error_code()) {
        return Reason::LimitReached.because(format!("NATS has no room for this: {error}"));
    }
    failed(error)
}
