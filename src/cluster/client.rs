//! The process's one connection to NATS, which sessions and work groups share.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use async_nats::{Client, ConnectErrorKind, ConnectOptions, Event, ServerAddr, ServerError};
use tokio::sync::OnceCell;

use super::{Login, complaints::Complaints};
use crate::{files::Followed, telemetry::NatsMetrics};

pub const REQUEST_TIMEOUT: Duration = Duration::from_secs(3);
/// In an earlier cluster, several of the writers that expect one sequence can win.
const OLDEST_SAFE_SERVER: (u32, u32) = (2, 11);

pub struct NatsSettings {
    pub servers: Vec<ServerAddr>,
    pub login: Arc<Followed<Login>>,
    pub tls: rustls::ClientConfig,
    pub requires_tls: bool,
    pub prefix: String,
    /// How many servers hold a stream. `None` is three in a cluster, and else one.
    pub copies: Option<usize>,
    /// Of the sessions' stream, if the sidecar creates it.
    pub max_bytes: Option<usize>,
    /// How long a replica may be out of touch and still find every record.
    pub catch_up_window: Duration,
    pub idle_timeout: Duration,
}

pub struct Nats {
    pub settings: NatsSettings,
    pub(super) complaints: Arc<Complaints>,
    pub(super) metrics: NatsMetrics,
    client: OnceCell<Client>,
    /// A server with `handshake_first` waits in silence, so after silence the other way is tried.
    is_tls_first: AtomicBool,
}

impl Nats {
    pub fn new(settings: NatsSettings, metrics: NatsMetrics) -> Arc<Self> {
        let (complaints, client) = (Complaints::new().into(), OnceCell::new());
        Arc::new(Self { settings, complaints, metrics, client, is_tls_first: false.into() })
    }

    /// Once made, it reconnects by itself.
    pub(super) async fn client(&self) -> Result<&Client, String> {
        self.client.get_or_try_init(|| self.connect()).await
    }

    async fn connect(&self) -> Result<Client, String> {
        let (settings, login) = (&self.settings, self.settings.login.clone());
        let (complaints, connected) = (self.complaints.clone(), self.metrics.connected.clone());
        let options = ConnectOptions::with_auth_callback(move |nonce| std::future::ready(login.get().answer(&nonce)))
            .name(env!("CARGO_PKG_NAME"))
            .tls_client_config(settings.tls.clone())
            .request_timeout(Some(REQUEST_TIMEOUT))
            .connection_timeout(REQUEST_TIMEOUT)
            .ping_interval(REQUEST_TIMEOUT)
            .reconnect_delay_callback(|attempt| {
                Duration::from_millis(fastrand::u64(..=100 * attempt.saturating_sub(1).min(10) as u64))
            })
            .event_callback(move |event| {
                match event {
                    Event::Connected | Event::Disconnected => drop(connected.set((event == Event::Connected).into())),
                    Event::ServerError(ServerError::Other(words)) => complaints.note(words),
                    Event::ServerError(error) => complaints.note(error.to_string()),
                    Event::ClientError(error) => complaints.note(error.to_string()),
                    _ => {}
                }
                std::future::ready(())
            });
        let is_tls_first = self.is_tls_first.swap(false, Relaxed);
        let options = match (is_tls_first, settings.requires_tls) {
            (true, _) => options.tls_first(),
            (_, true) => options.require_tls(true),
            _ => options.tls_optional(),
        };
        options.connect(settings.servers.as_slice()).await.map_err(|error| {
            let was_silent = error.kind() == ConnectErrorKind::TimedOut || error.to_string().contains("expected INFO");
            self.is_tls_first.store(was_silent && !is_tls_first, Relaxed);
            error.to_string()
        })
    }
}

pub fn require_safe(version: &str) -> Result<(), String> {
    let mut numbers = version.split('.').map_while(|number| number.parse().ok());
    if numbers.next().zip(numbers.next()).is_some_and(|found| found >= OLDEST_SAFE_SERVER) {
        return Ok(());
    }
    let (major, minor) = OLDEST_SAFE_SERVER;
    Err(format!("its server is version {version}, whose compare-and-set is not safe; use {major}.{minor} or later"))
}
