//! What is stored. `docs/replicas.md` describes the format; every later release must read it.

use std::{sync::Arc, time::SystemTime};

use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::{
    protocol::Error,
    session::{Change, Session},
};

const FORMAT: u32 = 1;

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
pub struct State {
    pub session: Session,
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
            format!("NATS holds this session in format {format}, and this release reads up to {FORMAT}; upgrade it")
        }
        _ => "NATS holds a record of this session that cannot be read".into(),
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_record_of_format_1_is_read() {
        let lines = include_str!("../../tests/samples/format-1.txt").lines();
        let records =
            lines.filter(|line| line.contains(" fhircast.log.")).map(|line| line.splitn(3, ' ').last().unwrap());
        let changes = records.flat_map(|record| decode::<Record>(record.as_bytes()).unwrap().changes);
        let kinds: std::collections::HashSet<_> = changes.map(|change| std::mem::discriminant(&change)).collect();
        assert_eq!(kinds.len(), 8);
    }
}
