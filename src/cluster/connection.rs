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
    jetstream::{
        self, Context, ErrorCode,
        response::Response,
        stream::{Config, DiscardPolicy, Info, Republish, RetentionPolicy, StorageType},
    },
};
use tokio::time::sleep;

use super::{
    Cluster,
    client::{NatsSettings, REQUEST_TIMEOUT, require_safe},
    record::Sequence,
    store::{Kind, Store},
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
    connection: u64,
    leader: Option<String>,
}

impl NatsSettings {
    /// A session's base is renewed at this age, so that the stream's `max_age` takes only idle sessions.
    fn renewal_age(&self) -> Duration {
        self.idle_timeout / 4
    }

    fn max_age(&self) -> Duration {
        (self.idle_timeout + 2 * self.renewal_age()).max(2 * self.catch_up_window).max(Duration::from_secs(10))
    }

    fn stream(&self, copies: usize) -> Config {
        let all = |kind: Kind| kind.subject(&self.prefix, ">");
        Config {
            name: self.prefix.clone(),
            description: Some("FHIRcast sessions".into()),
            subjects: vec![all(Kind::Log), all(Kind::State)],
            republish: Some(Republish { source: all(Kind::Log), destination: all(Kind::Live), headers_only: false }),
            storage: StorageType::File,
            // A full stream must refuse a write, and not drop an acknowledged one.
            discard: DiscardPolicy::New,
            max_age: self.max_age(),
            num_replicas: copies,
            ..Config::default()
        }
    }
}

impl Connection {
    pub async fn last_sequence(&self) -> Result<Sequence, String> {
        self.store.stream.get_info().await.map(|info| info.state.last_sequence).map_err(|error| error.to_string())
    }
}

impl Cluster {
    pub(super) async fn stay_connected(self: Arc<Self>) {
        let mut connected = None;
        while self.hub().is_some() {
            let outcome = match &connected {
                Some((client, context)) => self.check(client, context).await,
                None => match self.nats.client().await {
                    Ok(client) => {
                        let mut context = jetstream::new(client.clone());
                        context.set_timeout(REQUEST_TIMEOUT);
                        connected = Some((client.clone(), context));
                        continue;
                    }
                    Err(cause) => Err(cause),
                },
            };
            self.report(outcome.map_err(|cause| format!("NATS is out of reach: {cause}").into()));
            sleep(CHECK_INTERVAL).await;
        }
    }

    async fn check(&self, client: &Client, context: &Context) -> Result<Arc<Connection>, String> {
        if client.connection_state() != async_nats::connection::State::Connected {
            return Err("the connection is lost".into());
        }
        let (server, connection) = (client.server_info(), client.statistics().connects.load(Relaxed));
        require_safe(&server.version)?;
        let info = prepare(context, self.nats.settings.stream(self.nats.copies(client))).await?;
        // The leader may be another server. Those that are too old do not say their version.
        require_safe(info.config.metadata.get("_nats.ver").map_or("2.10 or older", String::as_str))?;
        let leader = info.cluster.map(|it| it.leader.ok_or("the stream has no leader")).transpose()?;
        let (created, subjects) = (SystemTime::from(info.created), info.state.subjects_count);
        let is_same = |it: &Arc<Connection>| (it.connection, &it.leader, it.created) == (connection, &leader, created);
        if let Some(same) = self.connection().ok().filter(is_same) {
            same.subjects.store(subjects, Relaxed);
            return Ok(same);
        }
        let stream = context.get_stream_no_info(&self.nats.settings.prefix).await.map_err(|error| error.to_string())?;
        let store = Store { client: client.clone(), stream, prefix: self.nats.settings.prefix.clone() };
        Ok(Arc::new(Connection {
            store,
            since: Instant::now(),
            renewal_age: self.nats.settings.renewal_age(),
            created,
            subjects: subjects.into(),
            connection,
            leader,
        }))
    }

    fn report(&self, now: ConnectionState) {
        match (&*self.state.borrow(), &now) {
            (Ok(before), Ok(now)) if Arc::ptr_eq(before, now) => return,
            (Err(before), Err(now)) if before == now => return,
            (_, Ok(now)) => tracing::info!(largest_event = now.store.capacity(), "NATS is within reach"),
            (_, Err(why)) => tracing::warn!("{why}"),
        }
        drop(self.state.send_replace(now.clone()));
        if let (Err(why), Some(hub)) = (now, self.hub()) {
            hub.set_link(Link::Down(why.clone()));
            self.all_logs().iter().for_each(|log| log.handle.set_link(Link::Down(why.clone())));
        }
    }
}

/// Creates the stream, or checks the one that is there. It raises its age and copies, and never lowers them.
async fn prepare(context: &Context, wanted: Config) -> Result<Info, String> {
    let answer = context.request(format!("STREAM.INFO.{}", wanted.name), &serde_json::json!({})).await;
    let info: Info = match answer.map_err(|error| format!("JetStream does not answer ({error})"))? {
        Response::Ok(info) => info,
        Response::Err { error } if error.error_code() == ErrorCode::STREAM_NOT_FOUND => {
            let created =
                context.create_stream(wanted).await.map_err(|it| format!("cannot create the stream: {it}"))?;
            // The answer to creating it does not name its leader.
            return created.get_info().await.map_err(|error| error.to_string());
        }
        Response::Err { error } => return Err(error.to_string()),
    };
    let found = &info.config;
    let evicts = found.max_messages_per_subject > 0 || found.discard != DiscardPolicy::New;
    let keeps_records = found.retention == RetentionPolicy::Limits && !evicts && !found.deny_purge;
    if found.subjects != wanted.subjects || found.republish != wanted.republish || !keeps_records {
        return Err(format!("the stream `{}` is set up for something else; choose another --nats-prefix", wanted.name));
    }
    let max_age = if found.max_age.is_zero() { found.max_age } else { found.max_age.max(wanted.max_age) };
    let raised = Config { max_age, num_replicas: found.num_replicas.max(wanted.num_replicas), ..found.clone() };
    if raised == *found {
        return Ok(info);
    }
    context.update_stream(raised).await.map_err(|error| format!("cannot update the stream: {error}"))
}
