//! The messages in the stream, around the changes and sessions of [`stored`].
//!
//! Their names and types are part of the stored format, which `docs/stored-format.md` describes.

use std::{sync::Arc, time::SystemTime};

use serde::{
    Deserialize, Deserializer, Serialize, Serializer,
    de::{self, DeserializeOwned},
};

use crate::{
    fhir::Systems,
    protocol::Error,
    session::{Change, Session, stored},
};

const FORMAT: u32 = 1;
const UNREADABLE: &str = "NATS holds a record of this session that cannot be read";

/// A place in the stream, which all sessions share. The first is 1.
pub type Sequence = u64;

/// One link of a session's chain.
#[derive(Debug, Serialize, Deserialize)]
pub struct Record {
    pub topic: Arc<str>,
    /// When it was decided, by its writer's clock.
    pub at: SystemTime,
    /// The session's record before it, or 0.
    pub previous: Sequence,
    /// That record's time. A stream that has lost records gives their sequences to others.
    pub previous_at: Option<SystemTime>,
    /// The session's latest checkpoint, or else its first record. 0 if the session begins here.
    pub base: Sequence,
    #[serde(serialize_with = "write_changes", deserialize_with = "read_changes")]
    pub changes: Vec<Change>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub checkpoint: Option<Checkpoint>,
}

/// Where a whole session is stored, so that the records that led to it can go.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Checkpoint {
    /// The last record that it includes.
    pub covers: Sequence,
    /// The messages that, joined, are a [`State`].
    pub parts: Vec<Sequence>,
}

#[derive(Serialize, Deserialize)]
struct State {
    session: stored::Session,
}

/// A record as the stream has it.
pub struct Stored {
    pub sequence: Sequence,
    pub size: usize,
    pub record: Record,
}

impl Stored {
    pub fn read(sequence: Sequence, bytes: &[u8]) -> Result<Self, Error> {
        Ok(Self { sequence, size: bytes.len(), record: decode(bytes)? })
    }

    /// The record from which the session can be rebuilt once this one is applied. 0 if it has ended.
    pub fn next_base(&self) -> Sequence {
        match &self.record {
            Record { changes, .. } if matches!(changes.last(), Some(Change::Expired)) => 0,
            Record { base: 0, .. } | Record { checkpoint: Some(_), .. } => self.sequence,
            Record { base, .. } => *base,
        }
    }
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    format: u32,
    body: T,
}

pub fn encode_session(session: &Session) -> Result<Vec<u8>, Error> {
    encode(&State { session: session.into() })
}

pub fn decode_session(bytes: &[u8], systems: &Arc<Systems>) -> Result<Session, Error> {
    decode::<State>(bytes)?.session.read(systems).map_err(|_| Error::unavailable(UNREADABLE))
}

pub fn encode(body: &impl Serialize) -> Result<Vec<u8>, Error> {
    serde_json::to_vec(&Versioned { format: FORMAT, body })
        .map_err(|_| Error::unavailable("the session cannot be written for NATS"))
}

/// The error never quotes the bytes, which are patient data.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Error> {
    if let Ok(Versioned { format: FORMAT, body }) = serde_json::from_slice(bytes) {
        return Ok(body);
    }
    Err(Error::unavailable(match serde_json::from_slice::<Versioned<serde::de::IgnoredAny>>(bytes) {
        Ok(Versioned { format, .. }) if format > FORMAT => {
            format!(
                "NATS holds this session in format {format}, and this release reads up to {FORMAT}; upgrade the sidecar"
            )
        }
        _ => UNREADABLE.into(),
    }))
}

fn write_changes<S: Serializer>(changes: &[Change], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_seq(changes.iter().map(stored::Change::from))
}

fn read_changes<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Change>, D::Error> {
    let changes = Vec::<stored::Change>::deserialize(deserializer)?;
    changes.into_iter().map(|change| change.try_into().map_err(de::Error::custom)).collect()
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    use super::*;

    /// Whether `ours` has all of `released`, with at most further members.
    fn extends(ours: &Value, released: &Value) -> bool {
        match (ours, released) {
            (Value::Object(ours), Value::Object(released)) => {
                released.iter().all(|(name, value)| ours.get(name).is_some_and(|it| extends(it, value)))
            }
            (Value::Array(ours), Value::Array(released)) => {
                ours.len() == released.len() && ours.iter().zip(released).all(|(a, b)| extends(a, b))
            }
            _ => ours == released,
        }
    }

    #[test]
    fn every_message_of_format_1_is_written_back_as_it_was() {
        let mut kinds = std::collections::HashSet::new();
        for line in include_str!("../../tests/samples/format-1.txt").lines() {
            let released = line.splitn(3, ' ').last().unwrap();
            let ours = if line.contains(" fhircast.state.") {
                encode_session(&decode_session(released.as_bytes(), &Arc::default()).unwrap())
            } else {
                let record: Record = decode(released.as_bytes()).unwrap();
                kinds.extend(record.changes.iter().map(std::mem::discriminant));
                encode(&record)
            };
            let ours: Value = serde_json::from_slice(&ours.unwrap()).unwrap();
            assert!(extends(&ours, &released.parse().unwrap()), "{released}\nbecame\n{ours}");
        }
        assert_eq!(kinds.len(), 8);
    }
}
