//! A hub's histories, by session.

use std::{sync::Arc, time::SystemTime};

use super::{Address, Hub, SessionKey};
use crate::{
    history::{self, Entry, History},
    protocol::{Error, Grant},
    telemetry::Audit,
};

impl Hub {
    /// What all replicas remember. It joins no session of an upstream hub.
    pub async fn history(&self, address: &Address) -> Result<Vec<Entry>, Error> {
        let elsewhere = self.order.history_elsewhere(address.key).await?;
        Ok(history::merged([self.history_here(address.key), elsewhere].concat()))
    }

    pub fn history_here(&self, key: SessionKey) -> Vec<Entry> {
        self.histories.get(&key).map(|it| it.entries()).unwrap_or_default()
    }

    /// Adds what only an edge knows of a request. Those that merely read leave no entry.
    pub fn remember(&self, audit: &Audit<SessionKey>, refusal: Option<&Error>) {
        let is_about_a_subscription = Entry::SUBSCRIPTION_STEPS.contains(&audit.action);
        let is_noted = audit.event.is_some() || (is_about_a_subscription && refusal.is_some());
        // An outsider must not be able to push a session's entries out.
        let is_an_outsider = refusal.is_some_and(|it| *it == Grant::for_another_topic());
        let Some(history) = audit.session.filter(|_| is_noted && !is_an_outsider).map(|key| self.history_of(key))
        else {
            return;
        };
        if refusal.is_some() || (!history.note_sender(audit) && audit.is_retry) {
            history.add_request(audit, refusal);
        }
    }

    pub(super) fn history_of(&self, key: SessionKey) -> Arc<History> {
        self.histories.entry(key).or_insert_with(|| History::new(self.shared.budget.clone())).clone()
    }

    pub(super) async fn prune_histories(&self) {
        let cutoff =
            SystemTime::now().checked_sub(self.settings().rules.idle_timeout).unwrap_or(SystemTime::UNIX_EPOCH);
        let must_shrink = self.shared.budget.has_no_room_for_history();
        let keys: Vec<_> = self.histories.iter().map(|it| *it.key()).collect();
        for some in keys.chunks(256) {
            let is_spent = |it: &Arc<History>| !it.prune(cutoff, must_shrink) && Arc::strong_count(it) == 1;
            some.iter().for_each(|key| drop(self.histories.remove_if(key, |_, history| is_spent(history))));
            tokio::task::yield_now().await;
        }
    }
}
