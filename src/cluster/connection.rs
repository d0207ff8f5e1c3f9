//! Reaching NATS, seeing that it is fit for use, and noticing when it no longer is.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant, SystemTime},
};

use async_nats::{
    Client,
    jetstream::{self, stream::Info},
};
use serde::Deserialize;
use tokio::time::sleep;

use super::{
    Cluster,
    client::{REQUEST_TIMEOUT, require_safe},
    record::Sequence,
    store::{Store, limit_of},
};
use crate::{delivery::Link, protocol::Error};

const CHECK_INTERVAL: Duration = Duration::from_millis(500);

/// The error is for a person to read.
pub type ConnectionState = Result<Arc<Connection>, Arc<str>>;

pub fn require_connection(state: &ConnectionState) -> Result<Arc<Connection>, Error> {
    state.clone().map_err(|why| Error::unavailable(&*why))
}

/// One unbroken connection to one leader of the stream. Republished records may be lost between two.
pub struct Connection {
    pub store: Store,
    pub since: Instant,
    pub renewal_age: Duration,
    /// When the stream was made, which tells it from one that has replaced it.
    pub created: SystemTime,
    /// How many subjects the stream had at the last check. A session has one or two.
    pub subjects: AtomicU64,
    /// Its last sequence at that check.
    pub checked_sequence: AtomicU64,
    /// Its last sequence when this began. Every session is read anew after that.
    pub first_sequence: Sequence,
    connection: u64,
    leader: Option<String>,
}

impl Connection {
    pub async fn last_sequence(&self) -> Result<Sequence, String> {
        self.store.stream.get_info().await.map(|info| info.state.last_sequence).map_err(|error| error.to_string())
    }
}

impl Cluster {
    pub(super) async fn stay_connected(self: Arc<Self>) {
        let mut may_add_copies = true;
        while self.hub().is_some() {
            let outcome = match self.nats.client().await {
                Ok(client) => self.check(client, &mut may_add_copies).await,
                Err(cause) => Err(cause),
            };
            self.report(outcome.map_err(|cause| {
                let words =
                    self.nats.complaints.latest().map(|it| format!("; its last error: {it}")).unwrap_or_default();
                format!("NATS is out of reach: {cause}{words}").into()
            }));
            sleep(CHECK_INTERVAL).await;
        }
    }

    async fn check(&self, client: &Client, may_add_copies: &mut bool) -> Result<Arc<Connection>, String> {
        if client.connection_state() != async_nats::connection::State::Connected {
            return Err("the connection is lost".into());
        }
        let (settings, connection) = (&self.nats.settings, client.statistics().connects.load(Relaxed));
        require_safe(&client.server_info().version)?;
        let described = settings.prepare(client, may_add_copies).await?;
        let info = Info::deserialize(&described).map_err(|error| format!("its stream cannot be read: {error}"))?;
        // The leader may be another server. Those that are too old do not say their version.
        require_safe(info.config.metadata.get("_nats.ver").map_or("2.10 or older", String::as_str))?;
        let leader = info.cluster.map(|it| it.leader.ok_or("the stream has no leader")).transpose()?;
        let (created, limit) = (SystemTime::from(info.created), limit_of(client, info.config.max_message_size));
        let is_same = |it: &Arc<Connection>| {
            (it.connection, &it.leader, it.created, it.store.limit) == (connection, &leader, created, limit)
        };
        let nats = match self.connection().ok().filter(is_same) {
            Some(same) => same,
            None => Arc::new(Connection {
                store: self.store(client, limit).await?,
                since: Instant::now(),
                renewal_age: settings.renewal_age(),
                created,
                subjects: 0.into(),
                checked_sequence: 0.into(),
                first_sequence: info.state.last_sequence,
                connection,
                leader,
            }),
        };
        nats.subjects.store(info.state.subjects_count, Relaxed);
        nats.checked_sequence.store(info.state.last_sequence, Relaxed);
        described.get("state").inspect(|state| nats.store.note_state(state));
        Ok(nats)
    }

    async fn store(&self, client: &Client, limit: (usize, &'static str)) -> Result<Store, String> {
        let (prefix, mut context) = (self.nats.settings.prefix.clone(), jetstream::new(client.clone()));
        context.set_timeout(REQUEST_TIMEOUT);
        let stream = context.get_stream_no_info(&prefix).await.map_err(|error| error.to_string())?;
        let (client, metrics) = (client.clone(), self.nats.metrics.clone());
        Ok(Store { client, stream, prefix, limit, reserve: Arc::default(), metrics })
    }

    fn report(&self, now: ConnectionState) {
        match (&*self.state.borrow(), &now) {
            (Ok(before), Ok(now)) if Arc::ptr_eq(before, now) => return,
            (Err(before), Err(now)) if before == now => return,
            (_, Ok(now)) => tracing::info!(largest_event = now.store.capacity(), "NATS is within reach"),
            (_, Err(why)) => tracing::warn!("{why}"),
        }
        self.nats.metrics.stream_usable.set(now.is_ok().into());
        drop(self.state.send_replace(now.clone()));
        if let (Err(why), Some(hub)) = (now, self.hub()) {
            hub.set_link(Link::Down(why.clone()));
            self.all_logs().iter().for_each(|log| log.handle.set_link(Link::Down(why.clone())));
        }
    }
}
