//! What a replica does unasked for the sessions that it follows.

use std::{sync::Arc, time::Duration};

use tokio::{sync::Semaphore, time::sleep};
use tokio_util::task::AbortOnDropHandle;

use super::{AT_ONCE, Cluster, connection::Connection, log::Log};
use crate::{
    protocol::{Error, Reason},
    session::{Command, ConnectionId, Departure},
};

const TICK: Duration = Duration::from_millis(250);

impl Cluster {
    pub(super) async fn keep_up(self: Arc<Self>) {
        let turns = Arc::new(Semaphore::new(AT_ONCE));
        let mut discovering: Option<AbortOnDropHandle<_>> = None;
        while self.hub().is_some() {
            sleep(TICK).await;
            let Ok(nats) = self.connection() else { continue };
            if discovering.as_ref().is_none_or(AbortOnDropHandle::is_finished) {
                let cluster = self.clone();
                discovering = Some(AbortOnDropHandle::new(tokio::spawn(async move { cluster.discover().await })));
            }
            for log in self.all_logs() {
                if self.needs_maintenance(&log, &nats)
                    && let Ok(alone) = log.maintenance.clone().try_lock_owned()
                    && let Ok(turn) = turns.clone().acquire_owned().await
                {
                    let (cluster, nats) = (self.clone(), nats.clone());
                    tokio::spawn(async move {
                        if let Err(error) = cluster.maintain(&log, &nats).await {
                            tracing::debug!(session = %log.handle.address.key, error.message, "maintenance will be tried again");
                        }
                        drop((alone, turn));
                    });
                }
                tokio::task::consume_budget().await;
            }
        }
    }

    fn needs_maintenance(&self, log: &Log, nats: &Connection) -> bool {
        log.needs_catching_up(nats)
            || log.needs_compaction(&self.nats.settings, nats)
            || !self.orphans(log, nats).is_empty()
    }

    async fn maintain(&self, log: &Log, nats: &Connection) -> Result<(), Error> {
        if log.needs_catching_up(nats) {
            log.catch_up().await?;
        }
        for disconnect in self.orphans(log, nats) {
            // One that finds no room has been announced, and compacting may make the room.
            log.commit(&disconnect).await.err().filter(|it| it.reason != Reason::LimitReached).map_or(Ok(()), Err)?;
        }
        log.compact(&self.nats.settings, nats).await
    }

    /// The departures of connections whose replicas are gone.
    fn orphans(&self, log: &Log, nats: &Connection) -> Vec<Command> {
        let listed: Vec<_> = log.handle.read(|session| session.subscribers().filter_map(|it| it.connection).collect());
        let is_lost = |it: &ConnectionId| it.process != log.handle.shared.process && self.is_gone(it.process, nats);
        let departure = Departure::Abnormal("was lost with its replica");
        listed
            .into_iter()
            .filter(is_lost)
            .map(|connection| Command::Disconnect { connection, departure: departure.clone() })
            .collect()
    }
}
