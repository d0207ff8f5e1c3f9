//! Keeps a session's storage bounded: checkpoints, and the removal of what they supersede.

use std::time::{Duration, SystemTime};

use super::{backlog::Superseded, client::NatsSettings, connection::Connection, cursor::Cursor, log::Log, store::Kind};
use crate::{protocol::Error, session::Change};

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
