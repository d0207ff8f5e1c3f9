//! Room in the stream that only closes, renewals, checkpoints, SyncErrors and tasks may use, so that a full NATS can free itself.
//!
//! A replica cannot read every limit that a server or an account may have. So the room is taken up by filler,
//! which is removed when one of those writes is refused. Opens and updates are stored only while it is in place.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use async_nats::{Client, HeaderMap, Request};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use serde_json::{Value, json};

use super::{
    AT_ONCE,
    record::Sequence,
    store::{Kind, Store, failed},
    streams::ask,
};
use crate::protocol::{Error, Reason};

const PIECE_BYTES: usize = 16 << 10;
/// The filler is a quarter of what else the stream holds, up to this.
const MAX_BYTES: usize = 32 << 20;

/// As of the last look at the stream, with what this replica has done since.
#[derive(Default)]
pub struct Reserve {
    pieces: AtomicUsize,
    other_bytes: AtomicUsize,
    filling: tokio::sync::Mutex<()>,
}

/// What a write does for the stream.
#[derive(Clone, Copy, PartialEq)]
pub enum Need {
    Ordinary,
    /// It leads to less being stored, or warns of a wrong patient.
    Urgent,
}

pub fn subject(prefix: &str) -> String {
    Kind::State.subject(prefix, "reserve")
}

/// Returns the stream's state and the number of pieces, both as they were before.
pub async fn remove_filler(client: &Client, prefix: &str, pieces: usize) -> Result<(Value, usize), Error> {
    let call = async |what: &str, body| {
        ask(client, &format!("STREAM.{what}.{prefix}"), &body).await.map_err(failed)?.map_err(failed)
    };
    let state =
        call("INFO", json!({"subjects_filter": subject(prefix)})).await?.get("state").cloned().unwrap_or_default();
    let before = pieces_in(&state, prefix);
    if before > 0 {
        call("PURGE", json!({"filter": subject(prefix), "keep": before.saturating_sub(pieces)})).await?;
    }
    Ok((state, before))
}

fn pieces_in(state: &Value, prefix: &str) -> usize {
    state.get("subjects").and_then(|it| it.get(subject(prefix))?.as_u64()).unwrap_or(0) as usize
}

impl Store {
    /// `state` is of a `STREAM.INFO` that asked for the filler's subject.
    pub fn note_state(&self, state: &Value) {
        let (bytes, pieces) =
            (state.get("bytes").and_then(Value::as_u64).unwrap_or(0) as usize, pieces_in(state, &self.prefix));
        self.reserve.pieces.store(pieces, Relaxed);
        self.reserve.other_bytes.store(bytes.saturating_sub(pieces * self.piece_bytes()), Relaxed);
        self.metrics.stream_bytes.set(bytes as i64);
    }

    pub fn is_full(&self) -> bool {
        self.metrics.stream_full.get() > 0
    }

    /// `None` says that another write was first.
    pub async fn write_with(
        &self,
        need: Need,
        subject: String,
        headers: HeaderMap,
        payload: Bytes,
    ) -> Result<Option<Sequence>, Error> {
        if need == Need::Ordinary && self.reserve.pieces.load(Relaxed) < self.wanted_pieces() {
            Box::pin(self.fill(0)).await?;
        }
        let mut pieces = payload.len() / self.piece_bytes() + 1;
        loop {
            match self.write(subject.clone(), Request::new().headers(headers.clone()).payload(payload.clone())).await {
                Err(error) if error.reason == Reason::LimitReached => {
                    self.metrics.stream_full.set(1);
                    if need == Need::Ordinary || !Box::pin(self.give_up(pieces)).await.unwrap_or(false) {
                        return Err(error);
                    }
                    pieces = pieces.saturating_mul(2);
                }
                outcome => {
                    self.reserve.other_bytes.fetch_add(payload.len(), Relaxed);
                    return outcome;
                }
            }
        }
    }

    /// Removes filler that is no longer called for, and sees whether a full stream has room again.
    pub async fn adjust_reserve(&self) -> Result<(), Error> {
        let (pieces, wanted) = (self.reserve.pieces.load(Relaxed), self.wanted_pieces());
        if pieces > 2 * wanted {
            self.give_up(pieces - wanted).await?;
        }
        if self.is_full() {
            self.fill(1).await?;
            self.metrics.stream_full.set(0);
        }
        Ok(())
    }

    async fn fill(&self, extra: usize) -> Result<(), Error> {
        let _alone = self.reserve.filling.lock().await;
        let missing = self.wanted_pieces().saturating_sub(self.reserve.pieces.load(Relaxed)) + extra;
        let add = async |_| {
            self.write(self.filler(), Request::new().payload(vec![b' '; self.piece_bytes()].into())).await?;
            self.reserve.pieces.fetch_add(1, Relaxed);
            Ok(())
        };
        let outcome: Result<(), Error> = stream::iter(0..missing).map(Ok).try_for_each_concurrent(AT_ONCE, add).await;
        if outcome.as_ref().is_err_and(|it| it.reason == Reason::LimitReached) {
            self.metrics.stream_full.set(1);
        }
        outcome
    }

    /// Returns whether there was any filler to remove.
    async fn give_up(&self, pieces: usize) -> Result<bool, Error> {
        let (state, before) = remove_filler(&self.client, &self.prefix, pieces).await?;
        self.note_state(&state);
        self.reserve.pieces.store(before.saturating_sub(pieces), Relaxed);
        Ok(before > 0)
    }

    fn wanted_pieces(&self) -> usize {
        (self.reserve.other_bytes.load(Relaxed) / 4).min(MAX_BYTES) / self.piece_bytes()
    }

    fn piece_bytes(&self) -> usize {
        PIECE_BYTES.min(self.capacity())
    }

    fn filler(&self) -> String {
        subject(&self.prefix)
    }
}
