//! Every flag. Its doc comment is its line in `--help`.

use std::{path::PathBuf, time::Duration};

use clap::{Args, Parser};
use url::Url;

use super::{nats::NatsFlags, upstream::UpstreamFlags, values};
use crate::{
    net::{BindAddress, Proxy},
    protocol::Profile,
    telemetry::{LogFormat, LogLevel},
};

const AFTER_HELP: &str = "\
Commands, which take the same flags:
  demo       Start a hub with the inspector, and play a sample radiology session on it
  check-hub  Check the hub of --upstream against FHIRcast; --format json is for scripts

Each flag is also an environment variable (--http-addr is FHIRCAST_HTTP_ADDR), and a key in the
--config file (http-addr). A flag overrides its variable, which overrides the file.
Times are written as 500ms, 10s, 5m or 2h, and sizes as 65536, 64KiB or 8MiB.";

/// A FHIRcast hub and bridge with a typed gRPC API.
///
/// With no flags it is a hub on loopback: FHIRcast at http://127.0.0.1:8080/fhircast, gRPC at 127.0.0.1:50051.
#[derive(Parser)]
#[command(version, override_usage = "fhircast-sidecar [demo | check-hub] [OPTIONS]", after_help = AFTER_HELP, max_term_width = 120)]
pub struct Flags {
    /// A TOML file of settings
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// The same settings as TOML text, instead of --config
    #[arg(long, value_name = "TOML")]
    pub config_text: Option<String>,
    /// Check the settings and exit, starting nothing
    #[arg(long)]
    pub check: bool,
    #[command(flatten, next_help_heading = "Listeners")]
    pub listeners: Listeners,
    #[command(flatten, next_help_heading = "Behaviour")]
    pub behaviour: Behaviour,
    #[command(flatten, next_help_heading = "Access")]
    pub access: Access,
    #[command(flatten, next_help_heading = "Joining another hub")]
    pub upstream: UpstreamFlags,
    #[command(flatten, next_help_heading = "Replicas")]
    pub nats: NatsFlags,
    #[command(flatten, next_help_heading = "Limits")]
    pub limits: Limits,
    #[command(flatten, next_help_heading = "Operation")]
    pub operation: Operation,
}

#[derive(Args)]
pub struct Listeners {
    /// Where applications reach the FHIRcast hub, over HTTP and WebSocket
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8080")]
    pub http_addr: BindAddress,
    /// Where gRPC is served; unix:PATH for a socket
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:50051")]
    pub grpc_addr: BindAddress,
    /// Where /livez, /readyz and /metrics are served
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:9464")]
    pub admin_addr: BindAddress,
    /// Where to serve the inspector, a web page that shows live sessions with patient data; loopback only, and off by
    /// default
    #[arg(long, value_name = "ADDR")]
    pub inspector_addr: Option<BindAddress>,
    /// The path in the hub's URL, which FHIRcast calls hub.url
    #[arg(long, value_name = "PATH", default_value = "/fhircast", value_parser = values::base_path)]
    pub base_path: String,
    /// The hub's URL as applications see it, such as behind an ingress; without it, WebSocket URLs are built from the
    /// request's Host header
    #[arg(long, value_name = "URL", value_parser = values::base_url)]
    pub public_url: Option<Url>,
}

#[derive(Args)]
pub struct Behaviour {
    /// Which rules the hub follows: FHIRcast's, or also the stricter ones of IHE Integrated Reporting Applications
    /// (ira)
    #[arg(long, value_name = "NAME", default_value = "standard")]
    pub profile: Profile,
    /// Accept updates to an open report or other context while the user is on another patient; on by default with
    /// --profile ira
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true")]
    pub suspended_updates: Option<bool>,
    /// Treat FHIR identifiers with this system as medical record numbers, even if they have no type; repeatable
    #[arg(long, value_name = "URI", value_delimiter = ',', value_parser = values::system)]
    pub mrn_system: Vec<String>,
    /// The same for accession numbers, the hospital's numbers for examinations; repeatable
    #[arg(long, value_name = "URI", value_delimiter = ',', value_parser = values::system)]
    pub accession_system: Vec<String>,
    /// How long a subscriber has to acknowledge an open or close event
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = values::time)]
    pub ack_timeout: Duration,
    /// How often connections are pinged; one that is silent for two intervals is dropped
    #[arg(long, value_name = "TIME", default_value = "20s", value_parser = values::time)]
    pub ping_interval: Duration,
    /// How often a Heartbeat event is sent to the subscribers that ask for it
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = values::time)]
    pub heartbeat_interval: Duration,
    /// How long a subscription lasts before it must be renewed, if the subscriber does not say
    #[arg(long, value_name = "TIME", default_value = "2h", value_parser = values::time)]
    pub default_lease: Duration,
    /// The longest that a subscription may last before it must be renewed
    #[arg(long, value_name = "TIME", default_value = "24h", value_parser = values::time)]
    pub max_lease: Duration,
}

#[derive(Args)]
pub struct Access {
    /// Require bearer tokens on the FHIRcast side, signed with the keys at this URL
    #[arg(long, value_name = "URL", value_parser = values::keys_url)]
    pub jwks_url: Option<Url>,
    /// The same, with the keys in this file
    #[arg(long, value_name = "FILE")]
    pub jwks_file: Option<PathBuf>,
    /// A private CA to trust for --jwks-url, as PEM
    #[arg(long, value_name = "FILE")]
    pub jwks_ca: Option<PathBuf>,
    /// How long keys are trusted before they must be read again
    #[arg(long, value_name = "TIME", default_value = "5m", value_parser = values::time)]
    pub jwks_max_age: Duration,
    /// The issuer (iss claim) that a token must have
    #[arg(long, value_name = "TEXT")]
    pub jwt_issuer: Option<String>,
    /// The audience (aud claim) that a token must have
    #[arg(long, value_name = "TEXT")]
    pub jwt_audience: Option<String>,
    /// The claim that limits a token to one session, by holding the session's name (its topic)
    #[arg(long, value_name = "NAME", default_value = "hub.topic")]
    pub jwt_topic_claim: String,
    /// Serve FHIRcast beyond loopback without tokens
    #[arg(long)]
    pub allow_anonymous: bool,
    /// Limit every gRPC caller to these scopes, such as "fhircast/*.read fhircast/DiagnosticReport-update.write"
    #[arg(long, value_name = "SCOPES", value_parser = values::scopes)]
    pub grpc_scopes: Vec<String>,
    /// Require bearer tokens on the gRPC side too
    #[arg(long)]
    pub grpc_tokens: bool,
    /// Accept FHIRcast requests only if their Host header has this name; repeatable
    #[arg(long, value_name = "HOST", value_delimiter = ',', value_parser = values::host)]
    pub allowed_host: Vec<String>,
    /// Serve gRPC beyond loopback without client certificates or tokens
    #[arg(long)]
    pub allow_anonymous_grpc: bool,
    /// A web origin whose pages may use the hub; repeatable
    #[arg(long, value_name = "ORIGIN", value_delimiter = ',', value_parser = values::origin)]
    pub cors_origin: Vec<String>,
    /// Serve FHIRcast over TLS with this PEM certificate chain
    #[arg(long, value_name = "FILE")]
    pub http_tls_cert: Option<PathBuf>,
    /// The PEM key of --http-tls-cert
    #[arg(long, value_name = "FILE")]
    pub http_tls_key: Option<PathBuf>,
    /// Serve gRPC over TLS with this PEM certificate chain
    #[arg(long, value_name = "FILE")]
    pub grpc_tls_cert: Option<PathBuf>,
    /// The PEM key of --grpc-tls-cert
    #[arg(long, value_name = "FILE")]
    pub grpc_tls_key: Option<PathBuf>,
    /// Require gRPC clients to show a certificate from this CA, as PEM
    #[arg(long, value_name = "FILE")]
    pub grpc_client_ca: Option<PathBuf>,
}

impl Access {
    pub fn checks_tokens(&self) -> bool {
        self.jwks_url.is_some() || self.jwks_file.is_some()
    }
}

#[derive(Args)]
pub struct Limits {
    /// The largest event
    #[arg(long, value_name = "SIZE", default_value = "8MiB", value_parser = values::size)]
    pub max_event_bytes: usize,
    /// How deep an event's JSON may nest
    #[arg(long, value_name = "COUNT", default_value = "100", value_parser = values::depth)]
    pub max_json_depth: usize,
    /// The most resources that one update may add, replace or delete
    #[arg(long, value_name = "COUNT", default_value = "10000", value_parser = values::count)]
    pub max_bundle_entries: usize,
    /// The most data that one session may hold
    #[arg(long, value_name = "SIZE", default_value = "32MiB", value_parser = values::size)]
    pub max_session_bytes: usize,
    /// The most contexts (patients, studies, reports and so on) open in one session
    #[arg(long, value_name = "COUNT", default_value = "256", value_parser = values::count)]
    pub max_session_contexts: usize,
    /// The most subscriptions in one session
    #[arg(long, value_name = "COUNT", default_value = "256", value_parser = values::count)]
    pub max_session_subscriptions: usize,
    /// The most requests a second that one session accepts
    #[arg(long, value_name = "COUNT", default_value = "10000", value_parser = values::count)]
    pub max_session_rate: usize,
    /// The most sessions
    #[arg(long, value_name = "COUNT", default_value = "100000", value_parser = values::count)]
    pub max_sessions: usize,
    /// The most unsent data that may wait for one subscriber before it is disconnected
    #[arg(long, value_name = "SIZE", default_value = "32MiB", value_parser = values::size)]
    pub max_queue_bytes: usize,
    /// The most memory that all sessions, queues and requests may use together
    #[arg(long, value_name = "SIZE", default_value = "512MiB", value_parser = values::size)]
    pub max_total_bytes: usize,
    /// The most data that one hub's WorkService tasks may hold [default: a quarter of --max-total-bytes]
    #[arg(long, value_name = "SIZE", value_parser = values::size)]
    pub max_work_bytes: Option<usize>,
    /// The most work groups (services that call Work) on one hub
    #[arg(long, value_name = "COUNT", default_value = "32", value_parser = values::count)]
    pub max_work_groups: usize,
    /// How long an unfinished task is kept, and a work group that has no worker
    #[arg(long, value_name = "TIME", default_value = "24h", value_parser = values::time)]
    pub work_retention: Duration,
    /// The most connections on each listener
    #[arg(long, value_name = "COUNT", default_value = "50000", value_parser = values::count)]
    pub max_connections: usize,
    /// How long a connection has for its handshake, and for the headers of its first request
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = values::time)]
    pub header_timeout: Duration,
    /// How long an idle HTTP connection is kept open; set it above your load balancer's idle timeout
    #[arg(long, value_name = "TIME", default_value = "620s", value_parser = values::time)]
    pub keep_alive_timeout: Duration,
    /// How long a request has to send its body
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = values::time)]
    pub body_timeout: Duration,
    /// How long an application has to connect its WebSocket after it subscribes
    #[arg(long, value_name = "TIME", default_value = "5m", value_parser = values::time)]
    pub connect_timeout: Duration,
    /// How long a session lasts with no connected subscriber and no event
    #[arg(long, value_name = "TIME", default_value = "24h", value_parser = values::time)]
    pub idle_timeout: Duration,
    /// How long a session with no subscription and nothing open is kept, so that a retried request still gets its first
    /// answer
    #[arg(long, value_name = "TIME", default_value = "1m", value_parser = values::time)]
    pub retry_window: Duration,
}

#[derive(Args)]
pub struct Operation {
    /// An HTTP proxy for upstream hubs, token endpoints and keys, as http://[USER:PASSWORD@]HOST:PORT
    #[arg(long, value_name = "URL", value_parser = values::proxy_url)]
    pub proxy: Option<Url>,
    /// A host, domain or network that is reached without the proxy; repeatable
    #[arg(long, value_name = "HOST", value_delimiter = ',')]
    pub no_proxy: Vec<String>,
    /// How the log is written
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    pub log_format: LogFormat,
    /// How much is logged; audit lines are at info
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    pub log_level: LogLevel,
    /// How many threads serve requests; a single thread uses the least CPU per event
    #[arg(long, value_name = "COUNT", default_value = "1", value_parser = values::threads)]
    pub threads: usize,
    /// How long a shutdown may take
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = values::time)]
    pub shutdown_timeout: Duration,
}

impl Operation {
    pub fn proxy(&self) -> Option<Proxy> {
        Some(Proxy { url: self.proxy.clone()?, except: self.no_proxy.join(",") })
    }
}
