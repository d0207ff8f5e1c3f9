//! The hub's HTTP side. What its replies mean is decided here.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use hyper::{StatusCode, header};
use reqwest::RequestBuilder;
use url::Url;

use super::UpstreamSettings;
use crate::{
    fhir::Json,
    hub::{Address, new_id},
    net,
    protocol::{
        Current, DISCOVERY_PATH, ERROR_HEADER, Error, EventFilter, EventName, REPEAT_HEADER, Reason, VERSION_HEADER,
        Verb, read_json,
    },
};

type Reply = hyper::Response<Vec<u8>>;

const MAX_SMALL_REPLY: usize = 1 << 20;
const MAX_QUOTED_CHARS: usize = 300;

/// What came of posting an event.
pub enum Posted {
    Accepted,
    /// The hub had applied it before, which made this version.
    Repeat(Option<Arc<str>>),
    Refused(Refusal),
    /// It may or may not have been applied.
    Unanswered,
}

pub struct Refusal {
    pub error: Error,
    /// Hubs say 400, 409 or 412 for a stale version, and for much else.
    pub may_be_stale: bool,
    /// The hub is one of our kind: had it applied this request before, it would have said so.
    pub remembers_requests: bool,
}

pub struct HubClient {
    pub settings: UpstreamSettings,
    assigns_versions: AtomicBool,
}

impl HubClient {
    pub fn new(settings: UpstreamSettings) -> Self {
        Self { settings, assigns_versions: AtomicBool::new(false) }
    }

    /// Whether it has shown a version, or lists an update event.
    pub fn seems_to_assign_versions(&self) -> bool {
        self.assigns_versions.load(Relaxed)
    }

    pub fn saw_a_version(&self) {
        self.assigns_versions.store(true, Relaxed);
    }

    /// Short enough for a call to make several attempts.
    pub fn step_timeout(&self) -> Duration {
        self.settings.timeout * 3 / 10
    }

    /// The events of the settings, or else of the well-known document, or else the catalog.
    pub async fn usual_events(&self) -> Result<Vec<EventName>, Error> {
        let url = format!("{}/{DISCOVERY_PATH}", self.settings.url.as_str().trim_end_matches('/'));
        let reply = net::fetch(self.settings.http.get(url).timeout(self.step_timeout()), MAX_SMALL_REPLY)
            .await
            .map_err(out_of_reach)?;
        let document = read_json(reply.body()).ok().filter(|_| reply.status().is_success());
        let listed =
            document.as_ref().and_then(|it| it.view().object()?.get("eventsSupported")?.array()).unwrap_or_default();
        let listed =
            listed.into_iter().filter_map(Json::string).filter(|it| !it.contains(['*', ',']) && !it.trim().is_empty());
        let listed: Vec<_> = listed.map(|it| EventName::parse(&it)).filter(|it| *it != EventName::Heartbeat).collect();
        if listed.iter().any(|name| matches!(name, EventName::Anchored(_, Verb::Update))) {
            self.saw_a_version();
        }
        let choices = [self.settings.events.names().cloned().collect(), listed];
        Ok(choices.into_iter().find(|it| !it.is_empty()).unwrap_or_else(EventName::catalog))
    }

    /// Subscribes, or renews `endpoint`. Returns the endpoint as the hub wrote it.
    pub async fn subscribe(
        &self,
        address: &Address,
        events: &EventFilter,
        endpoint: Option<&str>,
    ) -> Result<String, Error> {
        let (events, lease) = (events.spellings().join(","), self.settings.lease.as_secs().max(1).to_string());
        let mut form = vec![
            ("hub.events", &*events),
            ("hub.lease_seconds", &lease),
            ("subscriber.name", &self.settings.subscriber_name),
        ];
        form.extend(endpoint.map(|it| ("hub.channel.endpoint", it)));
        let reply = self.post_form(address, "subscribe", form).await?;
        if !reply.status().is_success() {
            let is_passing = is_passing(reply.status());
            let mut error = self.refusal(&reply, address, endpoint).error;
            error.reason = if is_passing && !reply.headers().contains_key(ERROR_HEADER) {
                Reason::HubUnavailable
            } else {
                error.reason
            };
            return Err(error);
        }
        let stated = read_json(reply.body())
            .ok()
            .and_then(|it| Some(it.view().object()?.string("hub.channel.endpoint")?.into_owned()));
        let stated = stated.or_else(|| header_text(&reply, "content-location").or(endpoint).map(String::from));
        stated.ok_or_else(|| {
            Reason::UnsupportedByHub.because("the hub's reply has no hub.channel.endpoint; check the upstream URL")
        })
    }

    /// If this fails, the subscription ends with its lease.
    pub async fn unsubscribe(&self, address: &Address, events: &EventFilter, endpoint: &str) {
        // sandbox.js also closes the socket of everyone who has the name given here.
        let (events, name) = (events.spellings().join(","), format!("{} {}", self.settings.subscriber_name, new_id()));
        let form = vec![
            ("hub.channel.endpoint", endpoint),
            ("endpoint", endpoint),
            ("hub.events", &events),
            ("subscriber.name", &name),
        ];
        let _ = self.post_form(address, "unsubscribe", form).await;
    }

    /// `None` if the hub has no get-context, or its reply does not say what it is.
    pub async fn current(&self, address: &Address, max_bytes: usize) -> Result<Option<Current>, Error> {
        let request = || self.settings.http.get(self.topic_url(address)).timeout(self.settings.timeout);
        let reply = self.send(address, request, max_bytes).await?;
        match reply.status() {
            StatusCode::UNAUTHORIZED => Err(self.refusal(&reply, address, None).error),
            status if is_passing(status) => Err(out_of_reach(format!("get-context answered {status}"))),
            status => {
                let json = read_json(reply.body()).ok().filter(|_| status.is_success());
                let outline = json.as_ref().map(|json| json.outline()).filter(|it| it.depth <= 1000);
                Ok(outline.and_then(|outline| Current::read(&outline, &address.topic, new_id, SystemTime::now())))
            }
        }
    }

    pub async fn publish(&self, address: &Address, event: Bytes) -> Result<Posted, Error> {
        let url = if self.settings.publish_to_topic { self.topic_url(address) } else { self.settings.url.clone() };
        // sandbox.js drops application/fhir+json.
        let request = || {
            self.settings
                .http
                .post(url.clone())
                .header(header::CONTENT_TYPE, "application/json")
                .body(event.clone())
                .timeout(self.step_timeout())
        };
        let reply = match self.send(address, request, MAX_SMALL_REPLY).await {
            Err(error) if error.reason == Reason::HubUnavailable => return Ok(Posted::Unanswered),
            reply => reply?,
        };
        Ok(match header_text(&reply, REPEAT_HEADER) {
            Some(version) if reply.status().is_success() => {
                Posted::Repeat((!version.is_empty()).then(|| version.into()))
            }
            _ if reply.status().is_success() => Posted::Accepted,
            _ if is_passing(reply.status()) && reply.status() != StatusCode::TOO_MANY_REQUESTS => Posted::Unanswered,
            _ => Posted::Refused(self.refusal(&reply, address, None)),
        })
    }

    /// A refusal that came as a SyncError.
    pub fn dispute(&self, words: &str, address: &Address) -> Refusal {
        let error =
            Reason::RejectedByHub.because(format!("the hub sent a SyncError: {}", quote(words, &[&address.topic])));
        Refusal { error, may_be_stale: true, remembers_requests: false }
    }

    fn refusal(&self, reply: &Reply, address: &Address, endpoint: Option<&str>) -> Refusal {
        // That is no fault of the caller's request, whatever reason the hub gives.
        let is_misdirected = reply.status() == StatusCode::NOT_FOUND;
        let stated = header_text(reply, ERROR_HEADER).filter(|_| !is_misdirected);
        let stated = stated.and_then(|name| Reason::ALL.into_iter().find(|it| it.name() == name));
        let reason = stated.unwrap_or(match reply.status() {
            StatusCode::UNAUTHORIZED => Reason::Unauthenticated,
            StatusCode::FORBIDDEN => Reason::Forbidden,
            _ => Reason::RejectedByHub,
        });
        let token = reply.extensions().get::<SentToken>().and_then(|it| it.0.rsplit(' ').next());
        let words = quote(
            &String::from_utf8_lossy(reply.body()),
            &[endpoint.unwrap_or_default(), token.unwrap_or_default(), &address.topic],
        );
        let advice = if is_misdirected { " (check the upstream's URL)" } else { "" };
        let mut error = reason.because(format!("the hub answered {}{advice}: {words}", reply.status().as_u16()));
        error.current_version = header_text(reply, VERSION_HEADER).map(Arc::from);
        let may_be_stale =
            stated.map_or([400, 409, 412].contains(&reply.status().as_u16()), |it| it == Reason::VersionConflict);
        Refusal { error, may_be_stale, remembers_requests: stated.is_some_and(Reason::is_checked_after_retries) }
    }

    async fn post_form(&self, address: &Address, mode: &str, fields: Vec<(&str, &str)>) -> Result<Reply, Error> {
        let form = [vec![("hub.channel.type", "websocket"), ("hub.mode", mode), ("hub.topic", &address.topic)], fields]
            .concat();
        self.send(
            address,
            || self.settings.http.post(self.settings.url.clone()).form(&form).timeout(self.step_timeout()),
            MAX_SMALL_REPLY,
        )
        .await
    }

    /// Sends with a token, and on a 401 once more if there is a newer one.
    async fn send(
        &self,
        address: &Address,
        request: impl Fn() -> RequestBuilder,
        max_bytes: usize,
    ) -> Result<Reply, Error> {
        let authorization =
            async |refused| self.settings.credentials.authorization(&self.settings.http, address, refused).await;
        let attempt = async |token: Option<Arc<str>>| {
            let request =
                token.iter().fold(request(), |request, token| request.header(header::AUTHORIZATION, &**token));
            let mut reply = net::fetch(request, max_bytes).await.map_err(out_of_reach)?;
            reply.extensions_mut().insert(SentToken(token.unwrap_or_default()));
            Ok(reply)
        };
        let first = authorization(None).await?;
        let reply = attempt(first.clone()).await?;
        if reply.status() != StatusCode::UNAUTHORIZED {
            return Ok(reply);
        }
        match authorization(first.clone()).await? {
            second if second != first => attempt(second).await,
            _ => Ok(reply),
        }
    }

    fn topic_url(&self, address: &Address) -> Url {
        let mut url = self.settings.url.clone();
        if let Ok(mut path) = url.path_segments_mut() {
            path.pop_if_empty().push(&address.topic);
        }
        url
    }
}

/// Kept with a reply, so that it can be left out when the hub's words are quoted.
#[derive(Clone)]
struct SentToken(Arc<str>);

pub fn out_of_reach(cause: impl std::fmt::Display) -> Error {
    Error::unavailable(format!("the hub is out of reach: {cause}"))
}

/// The hub's words, short and without the secrets that it may repeat.
pub fn quote(words: &str, secrets: &[&str]) -> String {
    // A very short topic would only blot out letters of other words.
    let told = secrets
        .iter()
        .filter(|it| it.len() >= 4)
        .fold(words.trim().to_owned(), |words, secret| words.replace(secret, "[withheld]"));
    format!("{:?}", told.chars().take(MAX_QUOTED_CHARS).collect::<String>())
}

/// Whether trying again may help.
fn is_passing(status: StatusCode) -> bool {
    (status.is_server_error() && status != StatusCode::NOT_IMPLEMENTED) || [408, 429].contains(&status.as_u16())
}

fn header_text<'a>(reply: &'a Reply, name: &str) -> Option<&'a str> {
    reply.headers().get(name)?.to_str().ok()
}
