//! The process's one connection to NATS, which sessions and work groups share.

use std::{sync::Arc, time::Duration};

use async_nats::{Client, ConnectOptions, Event, ServerAddr, ServerError};
use tokio::sync::{OnceCell, broadcast};

pub const REQUEST_TIMEOUT: Duration = Duration::from_secs(3);
/// In an earlier cluster, several of the writers that expect one sequence can win.
const OLDEST_SAFE_SERVER: (u32, u32) = (2, 11);

pub struct NatsSettings {
    pub servers: Vec<ServerAddr>,
    pub login: Login,
    pub tls: rustls::ClientConfig,
    pub requires_tls: bool,
    pub prefix: String,
    /// How many servers hold a stream. `None` is three in a cluster, and else one.
    pub copies: Option<usize>,
    /// How long a replica may be out of touch and still find every record.
    pub catch_up_window: Duration,
    pub idle_timeout: Duration,
}

pub enum Login {
    None,
    Token(String),
    Password {
        user: String,
        password: String,
    },
    Nkey(String),
    /// The text of a `.creds` file.
    Credentials(String),
}

pub struct Nats {
    pub settings: NatsSettings,
    client: OnceCell<Client>,
    /// What the server says of each thing that it does not permit. The request itself gets no answer.
    pub(super) violations: broadcast::Sender<String>,
}

impl Nats {
    pub fn new(settings: NatsSettings) -> Arc<Self> {
        Arc::new(Self { settings, client: OnceCell::new(), violations: broadcast::Sender::new(16) })
    }

    /// Once made, it reconnects by itself.
    pub(super) async fn client(&self) -> Result<&Client, String> {
        self.client.get_or_try_init(|| self.connect()).await
    }

    pub(super) fn copies(&self, client: &Client) -> usize {
        self.settings.copies.unwrap_or(if client.server_info().cluster.is_some() { 3 } else { 1 })
    }

    async fn connect(&self) -> Result<Client, String> {
        let (settings, violations) = (&self.settings, self.violations.clone());
        let options = ConnectOptions::new()
            .name(env!("CARGO_PKG_NAME"))
            .tls_client_config(settings.tls.clone())
            .request_timeout(Some(REQUEST_TIMEOUT))
            .connection_timeout(REQUEST_TIMEOUT)
            .ping_interval(REQUEST_TIMEOUT)
            .reconnect_delay_callback(|attempt| {
                Duration::from_millis(fastrand::u64(..=100 * attempt.saturating_sub(1).min(10) as u64))
            })
            .event_callback(move |event| {
                if let Event::ServerError(ServerError::Other(words)) = event {
                    let _ = violations.send(words);
                }
                std::future::ready(())
            });
        let options = if settings.requires_tls { options.require_tls(true) } else { options.tls_optional() };
        let options = match &settings.login {
            Login::None => options,
            Login::Token(token) => options.token(token.clone()),
            Login::Password { user, password } => options.user_and_password(user.clone(), password.clone()),
            Login::Nkey(seed) => options.nkey(seed.clone()),
            Login::Credentials(text) => options.credentials(text).map_err(|_| "its credentials cannot be read")?,
        };
        options.connect(settings.servers.as_slice()).await.map_err(|error| error.to_string())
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
