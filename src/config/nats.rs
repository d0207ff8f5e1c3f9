//! The settings of replicas on NATS.

use std::{path::PathBuf, time::Duration};

use async_nats::ServerAddr;
use clap::Args;
use percent_encoding::percent_decode_str;
use url::Url;

use super::{identity, layers::Problems, values};
use crate::{
    cluster::{Login, NatsSettings},
    files::{self, Followed},
    net::tls,
};

#[derive(Args)]
pub struct NatsFlags {
    /// Keep sessions on this NATS server, so that all replicas that use it act as one hub; with --upstream, share only
    /// work groups and joins; repeatable
    #[arg(long, value_name = "URL", value_delimiter = ',', value_parser = url)]
    pub nats_url: Vec<Url>,
    /// The name of the JetStream stream, and the first token of every NATS subject
    #[arg(long, value_name = "NAME", default_value = "fhircast", value_parser = prefix)]
    nats_prefix: String,
    /// How many NATS servers hold the stream; by default 3 in a cluster, and else 1
    #[arg(long, value_name = "COUNT", value_parser = copies)]
    nats_replicas: Option<usize>,
    /// The max_bytes of the stream, if the sidecar creates it; by default none, unless the account requires one
    #[arg(long, value_name = "SIZE", value_parser = values::size)]
    nats_max_bytes: Option<usize>,
    /// How long a replica may be out of touch and still catch up event by event
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = values::time)]
    pub nats_catch_up_window: Duration,
    /// A NATS .creds file
    #[arg(long, value_name = "FILE")]
    nats_credentials_file: Option<PathBuf>,
    /// A file with an NKey seed
    #[arg(long, value_name = "FILE")]
    nats_nkey_file: Option<PathBuf>,
    /// A file with a NATS token
    #[arg(long, value_name = "FILE")]
    nats_token_file: Option<PathBuf>,
    /// A NATS user
    #[arg(long, value_name = "TEXT")]
    nats_user: Option<String>,
    /// A file with the password of --nats-user
    #[arg(long, value_name = "FILE")]
    nats_password_file: Option<PathBuf>,
    /// A private CA to trust beside the system's, as PEM; TLS is then required
    #[arg(long, value_name = "FILE")]
    nats_ca: Option<PathBuf>,
    /// A PEM client certificate to show NATS
    #[arg(long, value_name = "FILE")]
    nats_tls_cert: Option<PathBuf>,
    /// The PEM key of --nats-tls-cert
    #[arg(long, value_name = "FILE")]
    nats_tls_key: Option<PathBuf>,
}

impl NatsFlags {
    pub fn check(&self, idle_timeout: Duration, problems: &mut Problems) -> Option<NatsSettings> {
        let (login, identity) =
            (self.login(problems), identity("--nats-tls", &self.nats_tls_cert, &self.nats_tls_key, problems));
        let servers = self.nats_url.iter().map(|url| ServerAddr::from_url(without_login(url)));
        let servers = servers.collect::<Result<Vec<_>, _>>().map_err(|_| "is not a NATS URL".into());
        let servers = problems.check("--nats-url", servers).filter(|it| !it.is_empty())?;
        let tls = tls::client_config(self.nats_ca.as_deref(), identity.as_ref());
        Some(NatsSettings {
            tls: problems.check("--nats-ca or --nats-tls-cert", tls)?,
            requires_tls: self.nats_ca.is_some() || identity.is_some() || servers.iter().any(ServerAddr::tls_required),
            servers,
            login: login?.into(),
            max_bytes: self.nats_max_bytes,
            prefix: self.nats_prefix.clone(),
            copies: self.nats_replicas,
            catch_up_window: self.nats_catch_up_window,
            idle_timeout,
        })
    }

    fn login(&self, problems: &mut Problems) -> Option<Followed<Login>> {
        if self.nats_user.is_some() != self.nats_password_file.is_some() {
            problems.add("--nats-user", "and --nats-password-file must be given together");
        }
        let user = self.nats_user.clone().unwrap_or_default();
        let by_password = move |text: &str| Ok(Login::Password { user: user.clone(), password: text.into() });
        let fixed = |login: Login| Followed::new([], move || Ok(login.clone()));
        let logins = [
            ("--nats-credentials-file", follow(&self.nats_credentials_file, Login::by_credentials)),
            ("--nats-nkey-file", follow(&self.nats_nkey_file, Login::by_seed)),
            ("--nats-token-file", follow(&self.nats_token_file, |text| Ok(Login::Token(text.into())))),
            ("--nats-password-file", follow(&self.nats_password_file, by_password)),
            ("--nats-url", self.nats_url.iter().find_map(login_in).map(fixed)),
        ];
        let mut given: Vec<_> = logins.into_iter().filter_map(|(flag, it)| Some(problems.check(flag, it?))).collect();
        if given.len() > 1 {
            problems.add("--nats-url", "takes one login: credentials, an NKey, a token or a user");
        }
        given.pop().unwrap_or_else(|| fixed(Login::None).ok())
    }
}

fn follow(
    file: &Option<PathBuf>,
    read: impl Fn(&str) -> Result<Login, String> + Send + Sync + 'static,
) -> Option<Result<Followed<Login>, String>> {
    Some(Followed::of(file.as_ref()?, move |path| read(&files::read_secret(path)?)))
}

/// `nats://TOKEN@host` or `nats://USER:PASSWORD@host`, as other NATS clients read them.
fn login_in(url: &Url) -> Option<Login> {
    let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
    match (url.username(), url.password()) {
        ("", None) => None,
        (token, None) => Some(Login::Token(decode(token))),
        (user, Some(password)) => Some(Login::Password { user: decode(user), password: decode(password) }),
    }
}

/// So that no error can quote it.
fn without_login(url: &Url) -> Url {
    let mut url = url.clone();
    let _ = (url.set_username(""), url.set_password(None));
    url
}

fn url(text: &str) -> Result<Url, &'static str> {
    let text = if text.contains("://") { text.trim().into() } else { format!("nats://{}", text.trim()) };
    let url = Url::parse(&text).ok().filter(|it| ["nats", "tls"].contains(&it.scheme()) && it.has_host());
    url.ok_or("must be a URL such as nats://HOST:4222 or tls://HOST:4222")
}

fn prefix(text: &str) -> Result<String, &'static str> {
    let is_plain = text.len() <= 64 && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    is_plain.then(|| text.into()).ok_or("must be at most 64 letters, digits, - and _")
}

fn copies(text: &str) -> Result<usize, &'static str> {
    values::count(text).ok().filter(|it| *it <= 5).ok_or("must be a whole number from 1 to 5")
}
