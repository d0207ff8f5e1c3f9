//! What a replica does unasked for the sessions that it follows.

use std::{sync::Arc, time::Duration};

use tokio::{sync::Semaphore, time::sleep};
use tokio_util::task::AbortOnDropHandle;

use super::{AT_ONCE, Cluster, connection::Reach, log::Log};
use crate::{
    protocol::Error,
    session::{Command, Departure},
};

const TICK: Duration = Duration::from_millis(250);

impl Cluster {
    pub(super) async fn keep_up(self: Arc<Self>) {
        let turns = Arc::new(Semaphore::new(AT_ONCE));
        let mut discovering: Option<AbortOnDropHandle<_>> = None;
        while self.hub().is_some() {
            sleep(TICK).await;
            let logs = self.all_logs();
            logs.iter().for_each(|log| log.room.close_unwarned_after(self.settings.catch_up_window));
            let Ok(reach) = self.reach() else { continue };
            if discovering.as_ref().is_none_or(AbortOnDropHandle::is_finished) {
                let cluster = self.clone();
                discovering = Some(AbortOnDropHandle::new(tokio::spawn(async move { cluster.discover().await })));
            }
            for log in logs {
                if self.needs_tending(&log, &reach)
                    && let Ok(alone) = log.upkeep.clone().try_lock_owned()
                    && let Ok(turn) = turns.clone().acquire_owned().await
                {
                    let (cluster, reach) = (self.clone(), reach.clone());
                    tokio::spawn(async move {
                        if let Err(error) = cluster.tend(&log, &reach).await {
                            tracing::debug!(session = %log.room.address.key, error.message, "upkeep will be tried again");
                        }
                        drop((alone, turn));
                    });
                }
                tokio::task::consume_budget().await;
            }
        }
    }

    fn needs_tending(&self, log: &Log, reach: &Reach) -> bool {
        log.needs_catching_up(reach) || log.needs_compaction(&self.settings, reach) || self.orphan(log, reach).is_some()
    }

    async fn tend(&self, log: &Log, reach: &Reach) -> Result<(), Error> {
        if log.needs_catching_up(reach) {
            log.catch_up().await?;
        }
        while let Some(disconnect) = self.orphan(log, reach) {
            log.commit(&disconnect).await?;
        }
        log.compact(&self.settings, reach).await
    }

    /// The departure of a connection that the session still lists, and that no replica has.
    fn orphan(&self, log: &Log, reach: &Reach) -> Option<Command> {
        let listed: Vec<_> = log.room.read(|session| session.members().filter_map(|it| it.connection).collect());
        listed.into_iter().find_map(|connection| {
            let departure = if connection.process == log.room.commons.process {
                // Its record was stored after its caller had given up.
                (!log.room.has_connection(connection)).then_some(Departure::Normal)
            } else {
                self.is_gone(connection.process, reach).then_some(Departure::Abnormal("was lost with its replica"))
            };
            Some(Command::Disconnect { connection, departure: departure? })
        })
    }
}
