//! What a session's changes leave in its history and in the log.

use std::time::SystemTime;

use super::SessionHandle;
use crate::{
    delivery::{Message, Outgoing},
    history::Entry,
    protocol::{EventName, Heading, SyncError},
    session::{Change, Session, Subscriber},
};

/// With what it reports, if it is a SyncError.
type NewEntry = (Entry, Option<SyncError>);

impl SessionHandle {
    /// `session` is as it was before the changes.
    pub(super) fn entries_of(changes: &[Change], session: &Session, at: SystemTime) -> Vec<NewEntry> {
        let entry = |change| {
            let failure = session.event_of(change).filter(|it| it.name == EventName::SyncError).map(SyncError::read);
            Some((Entry::of_change(change, session, at)?, failure))
        };
        changes.iter().filter_map(entry).collect()
    }

    pub(super) fn remember(&self, entries: Vec<NewEntry>, outgoing: &Outgoing, session: &Session) {
        for (mut entry, failure) in entries {
            entry.note_implied_opens(outgoing, session);
            if self.history.add(entry)
                && let Some(failure) = failure
            {
                self.history.note_sync_error(&failure);
                self.warn_of(&failure);
            }
        }
    }

    /// Logs the SyncErrors that go to one connection alone.
    pub(super) fn warn_of_private_ones(&self, outgoing: &Outgoing, session: &Session) {
        for (connection, message) in outgoing {
            if let Message::Event { event: applied, .. } = message
                && applied.is_private
                && applied.event.name == EventName::SyncError
            {
                let receiver = session.subscribers().find(|it| it.connection == Some(*connection));
                let subscriber = receiver.map_or(Subscriber::UNNAMED, |it| it.terms.display_name()).into();
                self.warn_of(&SyncError { subscriber, ..SyncError::read(&applied.event) });
            }
        }
    }

    /// Its diagnostics are left out, since an application may have put patient data there.
    fn warn_of(&self, SyncError { event_id, event_name, subscriber, .. }: &SyncError) {
        let [subscriber, event, event_id] = [subscriber, event_name, event_id].map(|text| Heading::short(text));
        tracing::warn!(session = %self.address.key, subscriber, event, event_id, "SyncError");
    }
}
