//! The stream: its subjects, and what is asked of it. Its leader answers every read.

use std::sync::Arc;

use async_nats::{
    Client, HeaderMap, Request, Subscriber, header,
    jetstream::{
        ErrorCode,
        publish::PublishAck,
        response::Response,
        stream::{RawMessageError, RawMessageErrorKind, Stream},
    },
};
use bytes::Bytes;
use futures_util::TryStreamExt;

use super::{
    record::{Sequence, Stored},
    reserve::{Need, Reserve},
};
use crate::{
    hub::SessionKey,
    protocol::{Error, Reason},
    telemetry::NatsMetrics,
};

/// Of `max_payload`, what is left for our header and those that the server adds.
const HEADROOM: usize = 1024;

/// The error codes of JetStream that matter here.
pub mod code {
    use super::ErrorCode;

    pub const WRONG_SEQUENCE: ErrorCode = ErrorCode(10071);
    /// A cluster's answer while a rival's write is not through.
    pub const RIVAL_UNDER_WAY: ErrorCode = ErrorCode(10164);
    pub const NO_ROOM: [ErrorCode; 3] = [ErrorCode(10002), ErrorCode(10023), ErrorCode(10077)];
    /// The account's or the server's, which all streams draw on.
    pub const SHARED_ROOM_IS_FULL: [ErrorCode; 2] = [ErrorCode(10002), ErrorCode(10023)];
    pub const NO_CLUSTER: ErrorCode = ErrorCode(10074);
    pub const SIZE_REQUIRED: ErrorCode = ErrorCode(10113);
    /// By the server, the account, or the account's limit for one stream. In a cluster, no server may have the room.
    pub const SIZE_REFUSED: [ErrorCode; 4] = [ErrorCode(10047), ErrorCode(10002), ErrorCode(10122), ErrorCode(10005)];
    pub const TOO_LARGE: ErrorCode = ErrorCode(10054);
}

/// Every subject is `PREFIX.KIND.NAME`.
#[derive(Clone, Copy)]
pub enum Kind {
    /// A session's records, under its key.
    Log,
    /// The parts of its checkpoints.
    State,
    /// Its records again, which the stream republishes to whoever listens.
    Live,
    /// What replicas tell each other. It is not stored.
    Peers,
}

impl Kind {
    pub fn subject(self, prefix: &str, name: &str) -> String {
        let kind = match self {
            Self::Log => "log",
            Self::State => "state",
            Self::Live => "live",
            Self::Peers => "peers",
        };
        format!("{prefix}.{kind}.{name}")
    }
}

#[derive(Clone)]
pub struct Store {
    pub client: Client,
    pub stream: Stream<()>,
    pub prefix: String,
    /// The largest record, and the setting that makes it so.
    pub limit: (usize, &'static str),
    pub reserve: Arc<Reserve>,
    pub metrics: NatsMetrics,
}

impl Store {
    pub fn capacity(&self) -> usize {
        self.limit.0
    }

    pub fn part_size(&self) -> usize {
        part_size_of(&self.client).min(self.capacity())
    }

    /// Appends if the session's last record is `previous`. `None` says that it is not.
    pub async fn append(
        &self,
        key: SessionKey,
        previous: Sequence,
        record: Vec<u8>,
        need: Need,
    ) -> Result<Option<Sequence>, Error> {
        if record.len() > self.capacity() {
            let (_, limit) = self.limit;
            return Err(Reason::TooLarge.because(format!(
                "{limit} leaves {} bytes for an event, and this one takes {}; \
                 share large resources by reference, or raise that limit",
                self.capacity(),
                record.len()
            )));
        }
        let mut headers = HeaderMap::new();
        headers.insert(header::NATS_EXPECTED_LAST_SUBJECT_SEQUENCE, previous.to_string());
        self.write_with(need, self.subject(Kind::Log, key), headers, record.into()).await
    }

    pub async fn add_part(&self, key: SessionKey, part: &[u8]) -> Result<Sequence, Error> {
        let (subject, part) = (self.subject(Kind::State, key), Bytes::copy_from_slice(part));
        self.write_with(Need::Urgent, subject, HeaderMap::new(), part)
            .await?
            .ok_or_else(|| failed("it refused a checkpoint"))
    }

    pub async fn last(&self, key: SessionKey) -> Result<Option<Stored>, Error> {
        let message = found(self.stream.get_last_raw_message_by_subject(&self.subject(Kind::Log, key)).await)?;
        message.map(|it| Stored::read(it.sequence, &it.payload)).transpose()
    }

    /// The session's first record after `sequence`.
    pub async fn after(&self, key: SessionKey, sequence: Sequence) -> Result<Option<Stored>, Error> {
        let (subject, next) = (self.subject(Kind::Log, key), sequence.saturating_add(1));
        let message = found(self.stream.get_first_raw_message_by_subject(subject, next).await)?;
        message.map(|it| Stored::read(it.sequence, &it.payload)).transpose()
    }

    /// The first record of any session from `sequence` on.
    pub async fn next_of_any(&self, sequence: Sequence) -> Result<Option<(SessionKey, Stored)>, Error> {
        let any = Kind::Log.subject(&self.prefix, "*");
        let Some(message) = found(self.stream.get_first_raw_message_by_subject(any, sequence).await)? else {
            return Ok(None);
        };
        // One of a later format is its own session's trouble.
        Ok(key_in(&message.subject).zip(Stored::read(message.sequence, &message.payload).ok()))
    }

    pub async fn part(&self, sequence: Sequence) -> Result<Option<Bytes>, Error> {
        Ok(found(self.stream.get_raw_message(sequence).await)?.map(|it| it.payload))
    }

    /// Removes a session's messages of one kind that lie before `sequence`.
    pub async fn purge(&self, kind: Kind, key: SessionKey, sequence: Sequence) -> Result<(), Error> {
        // To the server, 0 means all of them.
        if sequence > 1 {
            self.stream.purge().filter(self.subject(kind, key)).sequence(sequence).await.map_err(failed)?;
        }
        Ok(())
    }

    pub async fn delete(&self, sequence: Sequence) -> Result<(), Error> {
        self.stream.delete_message(sequence).await.map(drop).map_err(failed)
    }

    /// Every session that has a record.
    pub async fn keys(&self) -> Result<Vec<SessionKey>, Error> {
        let subjects = self.stream.info_with_subjects(Kind::Log.subject(&self.prefix, "*")).await.map_err(failed)?;
        let subjects: Vec<_> = subjects.try_collect().await.map_err(failed)?;
        Ok(subjects.iter().filter_map(|(subject, _)| key_in(subject)).collect())
    }

    pub async fn subscribe(&self, kind: Kind, name: &str) -> Result<Subscriber, Error> {
        self.client.subscribe(kind.subject(&self.prefix, name)).await.map_err(failed)
    }

    pub(super) async fn write(&self, subject: String, request: Request) -> Result<Option<Sequence>, Error> {
        let reply = self.client.send_request(subject, request).await.map_err(failed)?;
        match serde_json::from_slice(&reply.payload).map_err(|_| failed("its answer cannot be read"))? {
            Response::Ok(PublishAck { sequence, .. }) => Ok(Some(sequence)),
            Response::Err { error } => match error.error_code() {
                code::WRONG_SEQUENCE | code::RIVAL_UNDER_WAY => Ok(None),
                code if code::NO_ROOM.contains(&code) => {
                    Err(Reason::LimitReached.because(format!("NATS has no room for this: {error}")))
                }
                code::TOO_LARGE => Err(Reason::TooLarge.because(format!("NATS refuses this event: {error}"))),
                _ => Err(failed(error)),
            },
        }
    }

    fn subject(&self, kind: Kind, key: SessionKey) -> String {
        kind.subject(&self.prefix, &key.to_hex())
    }
}

/// For [`Store::limit`].
pub fn limit_of(client: &Client, max_msg_size: i32) -> (usize, &'static str) {
    let streams = usize::try_from(max_msg_size).ok().filter(|it| *it > HEADROOM).map_or(usize::MAX, |it| it - HEADROOM);
    (capacity_of(client), "the NATS server's max_payload").min((streams, "the NATS stream's max_msg_size"))
}

/// A message is read back in base64, and a leaf node drops its link over a reply that exceeds `max_payload`.
/// A server with no JetStream of its own may be one.
pub fn capacity_of(client: &Client) -> usize {
    if client.server_info().jetstream { client.max_payload().saturating_sub(HEADROOM).max(1) } else { readable(client) }
}

/// Parts can be cut to fit in any case.
pub fn part_size_of(client: &Client) -> usize {
    readable(client).min(1 << 20)
}

fn readable(client: &Client) -> usize {
    (client.max_payload() / 4 * 3).saturating_sub(HEADROOM).max(1)
}

pub fn key_in(subject: &str) -> Option<SessionKey> {
    SessionKey::parse(subject.rsplit('.').next()?)
}

pub fn failed(cause: impl std::fmt::Display) -> Error {
    Error::unavailable(format!("NATS is out of reach ({cause}); try again, with the same id if this was an event"))
}

fn found<T>(outcome: Result<T, RawMessageError>) -> Result<Option<T>, Error> {
    match outcome {
        Err(error) if error.kind() == RawMessageErrorKind::NoMessageFound => Ok(None),
        outcome => outcome.map(Some).map_err(failed),
    }
}
