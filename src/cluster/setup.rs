//! The sessions' stream: what it must be like, and making it so. Settings that no promise needs are left alone.

use std::time::Duration;

use async_nats::{
    Client,
    jetstream::{
        ErrorCode,
        stream::{Config, DiscardPolicy, Republish, StorageType},
    },
};
use serde_json::{Value, json};

use super::{
    client::NatsSettings,
    reserve,
    store::{Kind, code},
    streams::{self, USUAL_COPIES, ask},
};

/// What an account that requires a size is asked for first.
const USUAL_BYTES: i64 = 512 << 20;
/// A record of a subscription must fit.
const LEAST_MESSAGE_BYTES: i64 = 4096;

impl NatsSettings {
    /// A session's base is renewed at this age, so that the stream's `max_age` takes only idle sessions.
    pub(super) fn renewal_age(&self) -> Duration {
        self.idle_timeout / 4
    }

    fn max_age(&self) -> Duration {
        (self.idle_timeout + 2 * self.renewal_age()).max(2 * self.catch_up_window).max(Duration::from_secs(10))
    }

    /// JetStream's `STREAM.INFO` of a stream that is fit for use. `may_add_copies` is cleared once that has been tried.
    pub(super) async fn prepare(&self, client: &Client, may_add_copies: &mut bool) -> Result<Value, String> {
        let (name, with_reserve) = (&self.prefix, json!({"subjects_filter": reserve::subject(&self.prefix)}));
        let look = async || ask(client, &format!("STREAM.INFO.{name}"), &with_reserve).await;
        let info = match look().await? {
            Err(error) if error.error_code() == ErrorCode::STREAM_NOT_FOUND => {
                let created = streams::create(client, self.stream(), self.copies, USUAL_BYTES).await?;
                created.map_err(|error| format!("cannot create the stream `{name}`: {error}"))?;
                look().await?
            }
            found => found,
        };
        let info = info.map_err(|error| error.to_string())?;
        let config = info.get("config").unwrap_or(&Value::Null);
        let faults = self.faults_in(config).join("; ");
        if !faults.is_empty() {
            return Err(format!("the stream `{name}` is unfit: {faults}; change it, or choose another --nats-prefix"));
        }
        let age = i64::try_from(self.max_age().as_nanos()).unwrap_or(i64::MAX);
        if (1..age).contains(&number(config, "max_age")) {
            let hint = humantime::format_duration(self.max_age());
            streams::raise(client, config, "max_age", age)
                .await
                .map_err(|it| format!("{it}; it must be {hint} or more"))?;
            return look().await?.map_err(|error| error.to_string());
        }
        let copies = self.copies.unwrap_or(USUAL_COPIES) as i64;
        if number(config, "num_replicas") < copies && (self.copies.is_some() || std::mem::take(may_add_copies)) {
            match streams::raise(client, config, "num_replicas", copies).await {
                Err(problem) if self.copies.is_some() => return Err(problem),
                Err(problem) if !problem.contains(&code::NO_CLUSTER.0.to_string()) => tracing::warn!("{problem}"),
                _ => {}
            }
        }
        Ok(info)
    }

    fn stream(&self) -> Config {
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
            max_bytes: self.max_bytes.map_or(0, |it| it as i64),
            ..Config::default()
        }
    }

    /// Each setting that would break a promise, with what it must be.
    fn faults_in(&self, config: &Value) -> Vec<String> {
        let [log, state, live] = [Kind::Log, Kind::State, Kind::Live].map(|kind| kind.subject(&self.prefix, ">"));
        let is = |pointer: &str, value: &str| config.pointer(pointer).is_some_and(|it| it == value);
        let is_set = |pointer: &str| config.pointer(pointer).is_some_and(|it| !it.is_null() && *it != false);
        let subjects = config.get("subjects").and_then(Value::as_array).map_or(&[][..], Vec::as_slice);
        let takes = |all: &str| subjects.iter().any(|it| it == all || *it == all.replace('>', "*"));
        let republishes =
            is("/republish/src", &log) && is("/republish/dest", &live) && !is_set("/republish/headers_only");
        let is_limited = number(config, "max_bytes") > 0 || number(config, "max_msgs") > 0;
        let rules = [
            (takes(&log) && takes(&state), format!("subjects must include {log} and {state}")),
            (republishes, format!("republish must be from {log} to {live}, with the bodies")),
            (is("/storage", "file"), "storage must be file".into()),
            (is("/retention", "limits"), "retention must be limits".into()),
            (is("/discard", "new") || !is_limited, "discard must be new".into()),
            (!is("/persist_mode", "async"), "persist_mode must not be async".into()),
            (!(1..LEAST_MESSAGE_BYTES).contains(&number(config, "max_msg_size")), "max_msg_size is too small".into()),
        ];
        let switches =
            ["deny_purge", "sealed", "no_ack", "allow_msg_counter", "mirror", "sources", "subject_transform"];
        let counts = ["max_msgs_per_subject", "subject_delete_marker_ttl"];
        let unwanted = (switches.into_iter().filter(|it| is_set(&format!("/{it}"))))
            .chain(counts.into_iter().filter(|it| number(config, it) > 0));
        let broken = rules.into_iter().filter(|(holds, _)| !holds).map(|(_, rule)| rule);
        broken.chain(unwanted.map(|setting| format!("{setting} must not be set"))).collect()
    }
}

fn number(config: &Value, setting: &str) -> i64 {
    config.get(setting).and_then(Value::as_i64).unwrap_or(0)
}
