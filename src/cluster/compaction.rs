//! Keeps a session's storage bounded: checkpoints, and the removal of what they supersede.

use std::time::{Duration, Instant, SystemTime};

use super::{
    backlog::Superseded,
    client::NatsSettings,
    connection::Connection,
    cursor::Cursor,
    log::Log,
    record::{self, Checkpoint, Sequence},
    store::Kind,
};
use crate::{
    protocol::{Error, Reason},
    session::{Change, Session},
};

enum Due {
    Checkpoint,
    /// A blank session gets a last record, after which all of it can go.
    End,
}

impl Log {
    pub(super) fn needs_compaction(&self, settings: &NatsSettings, nats: &Connection) -> bool {
        let has_work =
            |cursor: &Cursor| self.removable(cursor, settings, nats).is_some() || self.due(cursor, nats).is_some();
        // One that is busy is asked again once it is free.
        self.cursor.try_lock().map_or(true, |cursor| has_work(&cursor))
    }

    pub(super) async fn compact(&self, settings: &NatsSettings, nats: &Connection) -> Result<(), Error> {
        let removable = self.removable(&*self.cursor.lock().await, settings, nats);
        if let Some(superseded) = removable {
            self.remove(superseded, nats).await?;
        }
        let mut cursor = self.cursor.lock().await;
        match self.due(&cursor, nats) {
            Some(Due::Checkpoint) => {
                drop(cursor);
                self.checkpoint().await
            }
            Some(Due::End) => {
                self.handle.settle_milestones().await?;
                cursor.append(&nats.store, SystemTime::now(), vec![Change::Expired], None).await.map(drop)
            }
            None => Ok(()),
        }
    }

    /// Writes the parts while others go on appending, and then one record that points to them.
    pub(super) async fn checkpoint(&self) -> Result<(), Error> {
        let (base, covers, session) = {
            let cursor = self.cursor.lock().await;
            (cursor.base, cursor.sequence, self.handle.read(Session::clone))
        };
        // What a checkpoint covers is never read again.
        self.handle.settle_milestones().await?;
        let (nats, key, mut parts) = (self.connection()?, self.handle.address.key, Vec::new());
        let stored = async {
            for part in record::encode_session(&session)?.chunks(nats.store.part_size()) {
                parts.push(nats.store.add_part(key, part).await?);
            }
            // Behind a newer base, these parts may have been removed already.
            self.append_checkpoint(base, &Checkpoint { covers, parts: parts.clone() }).await
        };
        match stored.await {
            // What is left is removed with the records.
            Ok(true) => nats.store.purge(Kind::State, key, parts.first().copied().unwrap_or_default()).await.or(Ok(())),
            // The record that points to the parts may have been stored.
            Err(error) if error.reason == Reason::HubUnavailable => Err(error),
            outcome => {
                for part in parts {
                    let _ = nats.store.delete(part).await;
                }
                self.cursor.lock().await.backlog.refused_at = outcome.is_err().then(Instant::now);
                outcome.map(drop)
            }
        }
    }

    /// Appends a pointer to a checkpoint, unless the session has moved on to another base than `base`.
    async fn append_checkpoint(&self, base: Sequence, checkpoint: &Checkpoint) -> Result<bool, Error> {
        self.attempt(async |nats| {
            let (mut cursor, mut losses) = (self.cursor.lock().await, 0);
            while cursor.base == base && base != 0 {
                if cursor.append(&nats.store, SystemTime::now(), Vec::new(), Some(checkpoint.clone())).await? {
                    return Ok(true);
                }
                self.recover_from_loss(&mut cursor, nats, &mut losses).await?;
            }
            Ok(false)
        })
        .await
    }

    fn removable(&self, cursor: &Cursor, settings: &NatsSettings, nats: &Connection) -> Option<Superseded> {
        // Room for clinicians comes before sparing another replica a snapshot.
        let window = if nats.store.is_full() { Duration::ZERO } else { settings.catch_up_window };
        cursor.backlog.removable(window, nats.since, 8 * self.handle.shared.settings.rules.max_bytes)
    }

    fn due(&self, Cursor { base, backlog, .. }: &Cursor, nats: &Connection) -> Option<Due> {
        let (size, is_blank, is_attended) =
            self.handle.read(|it| (it.size(), it.is_blank(), it.has_connected_subscriber()));
        let is_due = backlog.calls_for_checkpoint(size) || (is_attended && backlog.is_older_than(nats.renewal_age));
        let may_try = !backlog.was_refused_just_now();
        if is_blank { (*base != 0).then_some(Due::End) } else { (is_due && may_try).then_some(Due::Checkpoint) }
    }

    async fn remove(&self, superseded: Superseded, nats: &Connection) -> Result<(), Error> {
        let Superseded { records_before, parts_before, .. } = superseded;
        let (store, key) = (&nats.store, self.handle.address.key);
        // The records go last, so their absence shows that another replica has done all of this.
        if store.after(key, 0).await?.is_some_and(|first| first.sequence < records_before) {
            store.purge(Kind::State, key, parts_before).await?;
            store.purge(Kind::Log, key, records_before).await?;
        }
        self.cursor.lock().await.backlog.note_removal(superseded);
        Ok(())
    }
}
