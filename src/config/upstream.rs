//! The settings of one upstream hub: `--upstream` and its flags, or a table `[upstreams.NAME]`.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use clap::Args;
use url::Url;

use super::{
    identity,
    layers::{Given, Problems, Variables},
    values,
};
use crate::{
    files,
    hub::HubSettings,
    net::{Client, Proxy, tls},
    protocol::{EventFilter, Profile, checked_name},
    upstream::{ClientAuth, Credentials, OAuthClient, Secret, UpstreamSettings},
};

/// What logs and metrics call the hub of `--upstream`.
pub const DEFAULT_HUB_NAME: &str = "default";

#[derive(Args)]
pub struct UpstreamFlags {
    /// Be a bridge: join sessions on the hub at this URL (its hub.url), instead of being a hub
    #[arg(long, value_name = "URL", value_parser = values::base_url)]
    pub upstream: Option<Url>,
    /// A file with the bearer token for that hub, read again when it changes
    #[arg(long, value_name = "FILE")]
    upstream_token_file: Option<PathBuf>,
    /// Send each gRPC caller's own authorization metadata to the hub
    #[arg(long)]
    upstream_forward_authorization: bool,
    /// Get tokens from this OAuth endpoint, with client credentials
    #[arg(long, value_name = "URL", value_parser = values::web_url)]
    upstream_token_url: Option<Url>,
    /// The OAuth client id
    #[arg(long, value_name = "TEXT")]
    upstream_client_id: Option<String>,
    /// A file with the OAuth client secret
    #[arg(long, value_name = "FILE")]
    upstream_client_secret_file: Option<PathBuf>,
    /// The name of an environment variable that holds the OAuth client secret
    #[arg(long, value_name = "NAME")]
    upstream_client_secret_env: Option<String>,
    /// A PEM key that signs a JWT assertion in place of a secret, as in SMART Backend Services
    #[arg(long, value_name = "FILE")]
    upstream_client_key_file: Option<PathBuf>,
    /// The key id (kid) to put in that assertion
    #[arg(long, value_name = "TEXT")]
    upstream_client_key_id: Option<String>,
    /// The OAuth scope to ask for
    #[arg(long, value_name = "TEXT")]
    upstream_scope: Option<String>,
    /// The OAuth audience to ask for
    #[arg(long, value_name = "TEXT")]
    upstream_audience: Option<String>,
    /// A private CA to trust beside the system's, as PEM
    #[arg(long, value_name = "FILE")]
    upstream_ca: Option<PathBuf>,
    /// A PEM client certificate to show the hub
    #[arg(long, value_name = "FILE")]
    upstream_tls_cert: Option<PathBuf>,
    /// The PEM key of --upstream-tls-cert
    #[arg(long, value_name = "FILE")]
    upstream_tls_key: Option<PathBuf>,
    /// Post events to hub.url/{topic} and not to hub.url
    #[arg(long)]
    upstream_publish_to_topic: bool,
    /// Which rules the hub follows, so that events are written to suit it; by default the same as --profile
    #[arg(long, value_name = "NAME")]
    upstream_profile: Option<Profile>,
    /// Set this if the hub applies every update or close to its current context, whichever context the event names;
    /// detected for Medplum
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true")]
    upstream_single_context: Option<bool>,
    /// The events to subscribe to; by default those that the hub lists, or else the standard events of FHIRcast 3.0.0
    #[arg(long, value_name = "EVENTS", value_delimiter = ',')]
    upstream_events: Vec<String>,
    /// The name (topic) of a session to stay joined to, for work groups and all_topics streams; repeatable
    #[arg(long, value_name = "TOPIC", value_delimiter = ',')]
    upstream_topic: Vec<String>,
    /// The subscriber.name that the hub knows the sidecar by
    #[arg(long, value_name = "TEXT", default_value = "fhircast-sidecar")]
    upstream_subscriber_name: String,
    /// How long a subscription to ask the hub for; the sidecar renews it
    #[arg(long, value_name = "TIME", default_value = "2h", value_parser = values::time)]
    upstream_lease: Duration,
    /// How long a call may take, with its retries
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = values::time)]
    upstream_timeout: Duration,
}

/// An upstream hub, by the name in a request's `hub` field.
pub struct NamedUpstream {
    pub name: String,
    pub upstream: UpstreamSettings,
    pub hub: HubSettings,
    pub topics: Vec<Arc<str>>,
}

/// What an upstream's settings are checked with.
pub struct Checker<'a> {
    pub hub: &'a HubSettings,
    pub ping_interval: Duration,
    pub proxy: Option<Proxy>,
    pub variable: Variables<'a>,
    pub problems: &'a mut Problems,
}

impl Checker<'_> {
    /// A table's keys are the flags without `--upstream-`, and `url`.
    pub fn table(&mut self, name: &str, table: toml::Value) -> Option<NamedUpstream> {
        let place = format!("[upstreams.{name}]");
        let is_plain = !name.is_empty() && name.bytes().all(|it| it.is_ascii_alphanumeric() || b"-_.".contains(&it));
        let (toml::Value::Table(table), true) = (table, is_plain && name != DEFAULT_HUB_NAME) else {
            self.problems.add(&place, "must be a table with a name of letters, digits and -_. that is not `default`");
            return None;
        };
        if !table.contains_key("url") {
            self.problems.add(&place, "needs a url");
        }
        let mut given = Given::default();
        let flag = |key: &str| if key == "url" { "upstream".into() } else { format!("upstream-{key}") };
        given.add_table(table, |key| (flag(key), format!("`{key}` in {place}")), self.problems);
        let flags = given.take_flags(self.problems).ok()?;
        self.check(name, &flags, &format!("{place} "))
    }

    /// `prefix` comes before a key's name in errors.
    pub fn check(&mut self, name: &str, flags: &UpstreamFlags, prefix: &str) -> Option<NamedUpstream> {
        let credentials = self.credentials(flags, prefix);
        let events =
            EventFilter::parse("it", flags.upstream_events.iter().map(String::as_str)).map_err(|error| error.message);
        let events = self.problems.check(&format!("{prefix}events"), events);
        let identity =
            identity(&format!("{prefix}tls"), &flags.upstream_tls_cert, &flags.upstream_tls_key, self.problems);
        let topics = match flags.upstream_topic.as_slice() {
            [_, ..] if flags.upstream.is_none() => {
                Err("needs an upstream hub; on the sidecar's own hub, no session has to be joined".into())
            }
            [_, ..] if flags.upstream_forward_authorization => Err("cannot be used with forward-authorization".into()),
            topics => topics.iter().map(|it| checked_name("it", it.trim()).map_err(|error| error.message)).collect(),
        };
        let topics = self.problems.check(&format!("{prefix}topic"), topics);
        let url = flags.upstream.clone()?;
        let tls = tls::client_config(flags.upstream_ca.as_deref(), identity.as_ref());
        let net = tls.and_then(|tls| Client::new(tls, self.proxy.as_ref()));
        let net = self.problems.check(&format!("{prefix}ca or tls-cert"), net)?;
        let mut hub = HubSettings {
            takes_caller_credentials: flags.upstream_forward_authorization,
            is_upstream: true,
            ..self.hub.clone()
        };
        hub.rules.profile = flags.upstream_profile.unwrap_or(hub.rules.profile);
        let upstream = UpstreamSettings {
            name: if name.is_empty() { DEFAULT_HUB_NAME } else { name }.into(),
            url,
            credentials: credentials?,
            net,
            publish_to_topic: flags.upstream_publish_to_topic,
            profile: hub.rules.profile,
            single_context: flags.upstream_single_context,
            events: events?,
            subscriber_name: flags.upstream_subscriber_name.clone(),
            lease: flags.upstream_lease,
            timeout: flags.upstream_timeout,
            ping_interval: self.ping_interval,
        };
        Some(NamedUpstream { name: name.into(), upstream, hub, topics: topics? })
    }

    fn credentials(&mut self, flags: &UpstreamFlags, prefix: &str) -> Option<Credentials> {
        let mut fail = |key: &str, problem: &str| self.problems.check(&format!("{prefix}{key}"), Err(problem.into()));
        match (&flags.upstream_token_file, &flags.upstream_token_url, flags.upstream_forward_authorization) {
            (_, None, _) if flags.upstream_client_id.is_some() => fail("client-id", "needs token-url"),
            (None, None, false) => Some(Credentials::None),
            (Some(path), None, false) => self.secret_file(&format!("{prefix}token-file"), path).map(Credentials::Token),
            (None, None, true) => Some(Credentials::Caller),
            (None, Some(token_url), false) => {
                let client_id = flags.upstream_client_id.clone().ok_or("is required with token-url".into());
                let (client_id, auth) =
                    (self.problems.check(&format!("{prefix}client-id"), client_id), self.client_auth(flags, prefix));
                Some(Credentials::OAuth(Box::new(OAuthClient {
                    token_url: token_url.clone(),
                    client_id: client_id?,
                    auth: auth?,
                    scope: flags.upstream_scope.clone(),
                    audience: flags.upstream_audience.clone(),
                    cached: Default::default(),
                })))
            }
            _ => fail("token-file", "only one of token-file, token-url and forward-authorization may be set"),
        }
    }

    fn client_auth(&mut self, flags: &UpstreamFlags, prefix: &str) -> Option<ClientAuth> {
        match (&flags.upstream_client_secret_file, &flags.upstream_client_secret_env, &flags.upstream_client_key_file) {
            (Some(path), None, None) => {
                self.secret_file(&format!("{prefix}client-secret-file"), path).map(ClientAuth::Secret)
            }
            (None, Some(name), None) => {
                let value = (self.variable)(name)
                    .and_then(|it| it.into_string().ok())
                    .ok_or("names a variable that is not set".into());
                self.problems
                    .check(&format!("{prefix}client-secret-env"), value)
                    .map(|it| ClientAuth::Secret(Secret::Value(it)))
            }
            (None, None, Some(path)) => {
                let auth = ClientAuth::assertion(path, flags.upstream_client_key_id.clone());
                self.problems.check(&format!("{prefix}client-key-file"), auth)
            }
            _ => {
                let problem = "needs exactly one of client-secret-file, client-secret-env and client-key-file";
                self.problems.check(&format!("{prefix}token-url"), Err(problem.into()))
            }
        }
    }

    fn secret_file(&mut self, setting: &str, path: &Path) -> Option<Secret> {
        self.problems.check(setting, files::read_text(path)).map(|_| Secret::File(path.into()))
    }
}
