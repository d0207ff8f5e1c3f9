//! Finds the records that were republished and did not arrive.
//!
//! A lost record shows in its session's next one. If there is none, it shows as a sequence of the stream that no
//! session here has applied. So an idle replica asks nothing, however many sessions it follows.

use std::{
    collections::BTreeSet,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use futures_util::{StreamExt, TryStreamExt, stream};

use super::{AT_ONCE, Cluster, connection::Connection, log::Log, record::Sequence};
use crate::protocol::Error;

const INTERVAL: Duration = Duration::from_secs(5);
/// So many sessions are read in turn each time, which finds what an operator has removed.
const IN_TURN: usize = 8;

/// What is known of one connection's stream.
struct Seen {
    connected_at: Instant,
    /// Nothing up to here has been missed.
    verified: Sequence,
    /// Later records that have been applied.
    applied: BTreeSet<Sequence>,
}

impl Cluster {
    pub(super) async fn keep_polling(self: Arc<Self>) {
        let (mut seen, mut turn) = (None::<Seen>, 0);
        while self.hub().is_some() {
            tokio::time::sleep(INTERVAL).await;
            let Ok(nats) = self.connection() else { continue };
            seen.take_if(|it| it.connected_at != nats.since);
            let new = || Seen { connected_at: nats.since, verified: nats.first_sequence, applied: BTreeSet::new() };
            let logs = self.all_logs();
            if self.find_missed(seen.get_or_insert_with(new), &logs, &nats).await.is_err() {
                logs.iter().for_each(|log| log.poll_soon());
            }
            turn = (turn + IN_TURN) % logs.len().max(1);
            logs.iter().cycle().skip(turn).take(IN_TURN).for_each(|log| log.poll_soon());
            let _ = nats.store.adjust_reserve().await;
            self.directory.forget_if_unused();
        }
    }

    /// After an error, any of `logs` may have missed something.
    async fn find_missed(&self, seen: &mut Seen, logs: &[Arc<Log>], nats: &Connection) -> Result<(), Error> {
        let last = nats.checked_sequence.load(Relaxed);
        for mut cursor in logs.iter().filter_map(|log| log.cursor.try_lock().ok()) {
            seen.applied.extend(std::mem::take(&mut cursor.applied));
        }
        let later = seen.applied.split_off(&last.saturating_add(1));
        let (applied, verified) =
            (std::mem::replace(&mut seen.applied, later), std::mem::replace(&mut seen.verified, last));
        let unseen = (verified.saturating_add(1)..=last).filter(|sequence| !applied.contains(sequence));
        let unseen: Vec<_> = unseen.take(logs.len() + 1).collect();
        // Other replicas' sessions account for them too. If those are busy, asking about our own takes fewer requests.
        if last < verified || unseen.len() > logs.len() {
            logs.iter().for_each(|log| log.poll_soon());
            return Ok(());
        }
        let look_at = async |sequence| {
            let found = nats.store.next_of_any(sequence).await?.filter(|(_, it)| !applied.contains(&it.sequence));
            found.and_then(|(key, _)| self.logs.get(&key)).inspect(|log| log.poll_soon());
            Ok(())
        };
        stream::iter(unseen).map(Ok).try_for_each_concurrent(AT_ONCE, look_at).await
    }
}
