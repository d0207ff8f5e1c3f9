//! Settings: from flags, variables and a TOML file, with every bad one reported in one run.

mod flags;
mod layers;
mod nats;
mod upstream;
mod values;

use std::{ffi::OsString, fmt, path::PathBuf, time::Duration};

use flags::Flags;
use layers::{Problems, Variables};
pub use upstream::DEFAULT_HUB_NAME;
use upstream::{Checker, NamedUpstream};

use crate::{
    auth::{KeySource, TokenSettings},
    cluster::NatsSettings,
    delivery::Timing,
    fhir::Systems,
    http::HttpSettings,
    hub::HubSettings,
    net::{
        BindAddress, Client, ConnectionLimits, Proxy,
        tls::{self, Identity, ServerFiles, ServerTls},
    },
    protocol::{EventLimits, Profile, Scopes},
    session::Rules,
    telemetry::{self, LogFormat, LogLevel},
    work::WorkSettings,
};

/// Everything that a [`Server`](crate::Server) needs to start, already checked.
pub struct Settings {
    pub(crate) http: Option<ListenerSettings>,
    pub(crate) grpc: ListenerSettings,
    pub(crate) admin: ListenerSettings,
    pub(crate) inspector: Option<ListenerSettings>,
    pub(crate) fhircast: HttpSettings,
    pub(crate) tokens: Option<TokenSettings>,
    pub(crate) grpc_scopes: Scopes,
    pub(crate) grpc_tokens: bool,
    pub(crate) hub: HubSettings,
    pub(crate) nats: Option<NatsSettings>,
    pub(crate) work: WorkSettings,
    pub(crate) upstreams: Vec<NamedUpstream>,
    pub(crate) connections: ConnectionLimits,
    pub(crate) body_timeout: Duration,
    pub(crate) max_total_bytes: usize,
    pub(crate) shutdown_timeout: Duration,
    pub(crate) config_file: Option<PathBuf>,
    log: (LogFormat, LogLevel),
    threads: usize,
    stray_variables: Vec<String>,
    check_only: bool,
}

pub(crate) struct ListenerSettings {
    pub address: BindAddress,
    pub tls: Option<ServerTls>,
}

/// Why there are no [`Settings`]. It displays as text for the person who started the program.
#[derive(Debug)]
#[non_exhaustive]
pub enum SettingsError {
    /// `--help` or `--version` was asked for, and this is the answer.
    Help(String),
    /// Each names a setting and what is wrong with it. None quotes a secret.
    Invalid(Vec<String>),
}

impl Settings {
    /// Reads this process's arguments, its `FHIRCAST_` variables and the file of `--config`.
    pub fn from_process() -> Result<Self, SettingsError> {
        Self::from_process_with(std::env::args_os().skip(1).collect())
    }

    /// The same with other arguments, for the program's commands.
    #[doc(hidden)]
    pub fn from_process_with(arguments: Vec<OsString>) -> Result<Self, SettingsError> {
        let settings = Self::read(arguments, &|name| std::env::var_os(name))?;
        let names = std::env::vars_os().filter_map(|(name, _)| name.into_string().ok());
        Ok(Self { stray_variables: layers::stray_variables::<Flags>(names), ..settings })
    }

    /// Reads flags, such as `["--http-addr", "127.0.0.1:0"]`, and the file of `--config`. It reads no variables.
    pub fn from_flags(flags: impl IntoIterator<Item = impl Into<OsString>>) -> Result<Self, SettingsError> {
        Self::read(flags.into_iter().map(Into::into).collect(), &|_| None)
    }

    /// Whether `--check` was given: the settings are to be checked, and nothing started.
    pub fn is_check_only(&self) -> bool {
        self.check_only
    }

    /// What `--threads` asks of the runtime that the server is started on.
    pub fn threads(&self) -> usize {
        self.threads
    }

    /// Waits briefly until what was logged has been written. [`Server::shut_down`](crate::Server::shut_down) does too.
    pub fn flush_log() {
        telemetry::flush_log();
    }

    /// Logs to standard error as `--log-format` and `--log-level` say, unless `tracing` has a subscriber.
    pub fn start_logging(&self) {
        telemetry::start_logging(self.log.0, self.log.1);
        if !self.stray_variables.is_empty() {
            tracing::warn!(names = self.stray_variables.join(" "), "these variables are not settings; see --help");
        }
    }

    fn read(arguments: Vec<OsString>, variable: Variables<'_>) -> Result<Self, SettingsError> {
        let mut problems = Problems::default();
        let mut given = layers::gather::<Flags>(arguments, variable, &mut problems)?;
        let flags: Flags = given.take_flags(&mut problems)?;
        let mut settings = Self::check(&flags, &mut problems);
        let mut checker = Checker {
            hub: &settings.hub,
            ping_interval: flags.behaviour.ping_interval,
            proxy: flags.operation.proxy(),
            variable,
            problems: &mut problems,
        };
        settings.upstreams.extend(checker.check("", &flags.upstream, "--upstream-"));
        settings.upstreams.extend(given.upstreams.into_iter().filter_map(|(name, table)| checker.table(&name, table)));
        problems.into_result().map(|()| settings)
    }

    fn check(flags: &Flags, problems: &mut Problems) -> Self {
        let Flags { listeners, behaviour, access, limits, operation, .. } = flags;
        let tokens = tokens(access, operation.proxy(), problems);
        let serves_a_hub = flags.upstream.upstream.is_none();
        if serves_a_hub && !listeners.http_addr.is_local() && !access.checks_tokens() && !access.allow_anonymous {
            problems.add(
                "--http-addr",
                "reaches beyond loopback; set --jwks-url or --jwks-file, or else --allow-anonymous",
            );
        }
        let guards_grpc = access.grpc_client_ca.is_some() || access.grpc_tokens;
        if !listeners.grpc_addr.is_local() && !guards_grpc && !access.allow_anonymous_grpc {
            let problem =
                "reaches beyond loopback; set --grpc-client-ca or --grpc-tokens, or else --allow-anonymous-grpc";
            problems.add("--grpc-addr", problem);
        }
        if access.grpc_tokens && !access.checks_tokens() {
            problems.add("--grpc-tokens", "needs --jwks-url or --jwks-file");
        }
        if listeners.inspector_addr.as_ref().is_some_and(|it| !it.is_local()) {
            problems.add("--inspector-addr", "must be on loopback, since it shows patient data; use a port-forward");
        }
        if access.grpc_client_ca.is_some() && access.grpc_tls_cert.is_none() {
            problems.add("--grpc-client-ca", "needs --grpc-tls-cert and --grpc-tls-key");
        }
        let http_identity = identity("--http-tls", &access.http_tls_cert, &access.http_tls_key, problems);
        let grpc_identity = identity("--grpc-tls", &access.grpc_tls_cert, &access.grpc_tls_key, problems);
        let mut listener = |flag, address: &BindAddress, files: Option<ServerFiles>| ListenerSettings {
            address: address.clone(),
            tls: files.and_then(|files| problems.check(flag, ServerTls::load(files))),
        };
        let http_files = http_identity.map(|identity| ServerFiles { identity, client_ca: None, alpn: b"http/1.1" });
        let grpc_files = grpc_identity.map(|identity| ServerFiles {
            identity,
            client_ca: access.grpc_client_ca.clone(),
            alpn: b"h2",
        });
        Self {
            http: serves_a_hub.then(|| listener("--http-tls-cert", &listeners.http_addr, http_files)),
            grpc: listener("--grpc-tls-cert", &listeners.grpc_addr, grpc_files),
            admin: listener("--admin-addr", &listeners.admin_addr, None),
            inspector: listeners.inspector_addr.as_ref().map(|it| listener("--inspector-addr", it, None)),
            fhircast: HttpSettings {
                base_path: listeners.base_path.clone(),
                public_url: listeners.public_url.clone(),
                allowed_hosts: access.allowed_host.clone(),
                cors_origins: access.cors_origin.clone(),
                ack_timeout: behaviour.ack_timeout,
                ping_interval: behaviour.ping_interval,
            },
            tokens,
            grpc_scopes: match &access.grpc_scopes[..] {
                [] => Scopes::all(),
                lists => Scopes::parse(lists.iter().flat_map(|it| it.split(' '))),
            },
            grpc_tokens: access.grpc_tokens,
            hub: hub(flags),
            nats: flags.nats.check(limits.idle_timeout, problems),
            work: WorkSettings {
                retention: limits.work_retention,
                max_bytes: limits.max_work_bytes.unwrap_or(limits.max_total_bytes / 4),
                max_groups: limits.max_work_groups,
            },
            upstreams: Vec::new(),
            connections: ConnectionLimits {
                max_connections: limits.max_connections,
                header_timeout: limits.header_timeout,
                keep_alive_timeout: limits.keep_alive_timeout,
                ping_interval: behaviour.ping_interval,
            },
            body_timeout: limits.body_timeout,
            max_total_bytes: limits.max_total_bytes,
            shutdown_timeout: operation.shutdown_timeout,
            config_file: flags.config.clone(),
            log: (operation.log_format, operation.log_level),
            threads: operation.threads,
            stray_variables: Vec::new(),
            check_only: flags.check,
        }
    }
}

fn hub(Flags { behaviour, limits, nats, .. }: &Flags) -> HubSettings {
    HubSettings {
        rules: Rules {
            profile: behaviour.profile,
            suspended_updates: behaviour.suspended_updates.unwrap_or(behaviour.profile == Profile::Ira),
            max_bytes: limits.max_session_bytes,
            max_contexts: limits.max_session_contexts,
            max_subscriptions: limits.max_session_subscriptions,
            connect_timeout: limits.connect_timeout,
            idle_timeout: limits.idle_timeout,
            retry_window: limits.retry_window,
        },
        systems: Systems { mrn: behaviour.mrn_system.clone(), accession: behaviour.accession_system.clone() }.into(),
        events: EventLimits {
            bytes: limits.max_event_bytes,
            depth: limits.max_json_depth,
            bundle_entries: limits.max_bundle_entries,
        },
        max_sessions: limits.max_sessions,
        max_queue_bytes: limits.max_queue_bytes,
        max_rate: u32::try_from(limits.max_session_rate).unwrap_or(u32::MAX),
        default_lease: behaviour.default_lease,
        max_lease: behaviour.max_lease,
        timing: Timing { heartbeat_interval: behaviour.heartbeat_interval, link_patience: nats.nats_catch_up_window },
        takes_caller_credentials: false,
        is_upstream: false,
    }
}

fn tokens(access: &flags::Access, proxy: Option<Proxy>, problems: &mut Problems) -> Option<TokenSettings> {
    for (flag, value) in [("--jwt-issuer", &access.jwt_issuer), ("--jwt-audience", &access.jwt_audience)] {
        match (value.is_some(), access.checks_tokens()) {
            (false, true) => problems.add(flag, "is required with --jwks-url or --jwks-file"),
            (true, false) => problems.add(flag, "has no effect without --jwks-url or --jwks-file"),
            _ => {}
        }
    }
    let file = |path: Option<PathBuf>| KeySource::file(&path.ok_or("must be the URL of a local file")?);
    let keys = match (&access.jwks_url, &access.jwks_file) {
        (Some(_), Some(_)) => problems.check("--jwks-file", Err("cannot be used with --jwks-url".into())),
        (Some(url), None) if url.scheme() == "file" => problems.check("--jwks-url", file(url.to_file_path().ok())),
        (Some(url), None) => {
            let client =
                tls::client_config(access.jwks_ca.as_deref(), None).and_then(|it| Client::new(it, proxy.as_ref()));
            problems.check("--jwks-ca", client).map(|client| KeySource::Url(url.clone(), client.http))
        }
        (None, Some(path)) => problems.check("--jwks-file", file(Some(path.clone()))),
        (None, None) => None,
    };
    Some(TokenSettings {
        keys: keys?,
        keys_max_age: access.jwks_max_age,
        issuer: access.jwt_issuer.clone()?,
        audience: access.jwt_audience.clone()?,
        topic_claim: access.jwt_topic_claim.clone(),
    })
}

/// The files of the flags `PREFIX-cert` and `PREFIX-key`, which come as a pair.
fn identity(
    prefix: &str,
    certificate: &Option<PathBuf>,
    key: &Option<PathBuf>,
    problems: &mut Problems,
) -> Option<Identity> {
    if certificate.is_some() != key.is_some() {
        problems.add(&format!("{prefix}-cert"), &format!("and {prefix}-key must be given together"));
    }
    Some(Identity { certificate: certificate.clone()?, key: key.clone()? })
}

impl fmt::Display for SettingsError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Help(text) => formatter.write_str(text.trim_end()),
            Self::Invalid(problems) => write!(formatter, "bad settings (see --help):\n  {}", problems.join("\n  ")),
        }
    }
}

impl std::error::Error for SettingsError {}
