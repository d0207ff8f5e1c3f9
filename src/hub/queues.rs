//! The queues of one session's connections.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use super::{Broadcast, Delivery, queue::Queue};
use crate::{
    delivery::{Environment, LiveSession, Outgoing},
    protocol::Error,
    session::{ConnectionId, Departure},
    telemetry::Metrics,
};

/// When memory is short, a subscriber that has left an event waiting this long is dropped.
const STALL: Duration = Duration::from_secs(2);
const TOO_SLOW: Departure = Departure::Abnormal("fell too far behind and was disconnected");

/// Sorted by the connections' serial numbers.
#[derive(Default)]
pub struct Queues(Vec<(ConnectionId, Arc<Queue>)>);

impl Queues {
    pub fn insert(&mut self, id: ConnectionId, queue: Arc<Queue>) {
        self.0.reserve_exact(1);
        self.0.insert(self.0.partition_point(|(other, _)| other.serial < id.serial), (id, queue));
    }

    /// A connection whose queue overflows has departed. The queues of those that `live` has dropped go.
    pub fn send(&mut self, outgoing: Outgoing, live: &mut LiveSession, env: &Environment, metrics: &Metrics) {
        for (id, delivery) in Self::share(outgoing, env, metrics) {
            if self.get(id).is_some_and(|queue| queue.push(delivery).is_err()) {
                live.depart(id, TOO_SLOW);
            }
        }
        if self.0.len() > live.connection_count() {
            self.0.retain(|(id, _)| live.has(*id));
        }
    }

    /// Gives all receivers of an event one [`Broadcast`] of it.
    pub fn share(
        outgoing: Outgoing,
        env: &Environment,
        metrics: &Metrics,
    ) -> impl Iterator<Item = (ConnectionId, Delivery)> {
        let mut made: Vec<Arc<Broadcast>> = Vec::new();
        outgoing.into_iter().map(move |(id, message)| {
            let delivery = message.map_event(|applied| {
                made.iter().rfind(|it| Arc::ptr_eq(&it.applied, &applied)).cloned().unwrap_or_else(|| {
                    let new = Broadcast::new(applied, env, metrics);
                    made.push(new.clone());
                    new
                })
            });
            (id, delivery)
        })
    }

    pub fn shed_stalled(&self, live: &mut LiveSession, now: Instant) {
        let Some(cutoff) = now.checked_sub(STALL) else { return };
        for (id, _) in self.0.iter().filter(|(_, queue)| queue.shed_if_stalled(cutoff).is_err()) {
            live.depart(*id, TOO_SLOW);
        }
    }

    pub fn fail_all(&self, error: &Error) {
        self.0.iter().for_each(|(_, queue)| queue.fail(error.clone()));
    }

    fn get(&self, id: ConnectionId) -> Option<&Arc<Queue>> {
        let index = self.0.binary_search_by_key(&id.serial, |(other, _)| other.serial).ok()?;
        self.0.get(index).map(|(_, queue)| queue)
    }
}
