//! The requests that the sidecar makes of the hub.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use hyper::{StatusCode, header};
use indexmap::IndexSet;
use parking_lot::Mutex;
use reqwest::RequestBuilder;
use url::Url;

use super::{
    UpstreamSettings,
    habits::Habits,
    refusal::{Refusal, Reply, SentToken, header_text, is_transient, out_of_reach, try_later},
};
use crate::{
    fhir::ResourceType,
    hub::{Address, new_id},
    net,
    protocol::{
        Current, DISCOVERY_PATH, ERROR_HEADER, Error, EventFilter, EventName, NoEvidence, Profile, REPEAT_HEADER,
        Reason, TRACE_HEADER, Verb, read_json,
    },
};

const MAX_SMALL_REPLY: usize = 1 << 20;

/// What came of posting an event.
pub enum Posted {
    Accepted,
    /// The hub had applied it before, which made this version.
    Repeat(Option<Arc<str>>),
    Refused(Refusal),
    /// It may or may not have been applied.
    Unanswered,
    /// The same, but the hub or what stands before it has answered with an error.
    Failed(Error),
}

/// What came of get-context.
pub enum Fetch {
    Shown(Current),
    /// The hub has none, or its reply does not say what it is.
    NotOffered,
    /// That is no evidence that nothing is open, or that nothing has changed.
    Refused(Error),
}

pub struct HubClient {
    pub settings: UpstreamSettings,
    pub habits: Mutex<Habits>,
}

impl HubClient {
    pub fn new(settings: UpstreamSettings) -> Self {
        Self { settings, habits: Mutex::default() }
    }

    /// Short enough for a call to make several attempts.
    pub fn step_timeout(&self) -> Duration {
        self.settings.timeout * 3 / 10
    }

    /// The events of the settings, or else of the well-known document, or else the catalog, and those
    /// that every subscriber must take.
    pub async fn usual_events(&self) -> Result<IndexSet<EventName>, Error> {
        let url = format!("{}/{DISCOVERY_PATH}", self.settings.url.as_str().trim_end_matches('/'));
        let reply = net::fetch(self.settings.net.http.get(url).timeout(self.step_timeout()), MAX_SMALL_REPLY)
            .await
            .map_err(out_of_reach)?;
        if is_transient(reply.status()) && reply.headers().contains_key(header::RETRY_AFTER) {
            return Err(try_later("its well-known document", &reply));
        }
        let document = read_json(reply.body()).ok().filter(|_| reply.status().is_success());
        let mut habits = self.habits.lock();
        // A document that was there before is not taken to be gone.
        if document.is_some() || habits.listed.is_empty() {
            habits.read_document(
                &document.as_ref().and_then(|it| it.view().object()).unwrap_or_default(),
                &self.settings,
            );
        }
        let choices = [self.settings.events.names().cloned().collect(), habits.listed.to_vec()];
        let events = choices.into_iter().find(|it| !it.is_empty()).unwrap_or_else(EventName::catalog);
        let reporting = [Verb::Open, Verb::Close, Verb::Update, Verb::Select]
            .map(|it| EventName::Anchored(ResourceType::REPORT, it));
        let required =
            reporting.into_iter().filter(|_| self.settings.profile == Profile::Ira).chain([EventName::SyncError]);
        Ok(events.into_iter().chain(required).collect())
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
            let is_transient = is_transient(reply.status());
            let mut error = Refusal::of(&reply, address, endpoint).error;
            error.reason = if is_transient && !reply.headers().contains_key(ERROR_HEADER) {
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

    /// If this fails, or would deny the others too, the subscription ends with its socket or its lease.
    pub async fn unsubscribe(&self, address: &Address, events: &EventFilter, endpoint: &str) {
        if self.habits.lock().shares_endpoints {
            return;
        }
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

    /// The error is one that takes the link down.
    pub async fn current(&self, address: &Address, max_bytes: usize) -> Result<Fetch, Error> {
        let request = || self.settings.net.http.get(self.topic_url(address)).timeout(self.settings.timeout);
        let reply = self.send(address, request, max_bytes).await?;
        let status = reply.status();
        let found = match status.as_u16() {
            401 => return Err(Refusal::of(&reply, address, None).error),
            404 | 405 | 501 => Err(NoEvidence::Unstated),
            _ if is_transient(status) => return Err(try_later("get-context", &reply)),
            _ if !status.is_success() => {
                let Error { reason, message, .. } = Refusal::of(&reply, address, None).error;
                let reason = if reason == Reason::Forbidden { reason } else { Reason::RejectedByHub };
                return Ok(Fetch::Refused(
                    reason.because(format!("get-context (the request for the current context) failed: {message}")),
                ));
            }
            _ if reply.body().trim_ascii().is_empty() => Err(NoEvidence::Unstated),
            _ => {
                let outline = read_json(reply.body()).ok().filter(|it| it.shape.depth <= 1000);
                let read = |outline| Current::read(&outline, &address.topic, new_id, SystemTime::now());
                outline.ok_or(NoEvidence::Unreadable).and_then(read)
            }
        };
        Ok(match found {
            Ok(current) => Fetch::Shown(current),
            Err(NoEvidence::Unstated) => Fetch::NotOffered,
            Err(NoEvidence::Unreadable) => Fetch::Refused(Reason::RejectedByHub.because(format!(
                "get-context answered {status} with something that is not a FHIRcast context; \
                 is a login page in the way?"
            ))),
        })
    }

    pub async fn publish(&self, address: &Address, event: Bytes, traceparent: Option<&str>) -> Result<Posted, Error> {
        let url = if self.settings.publish_to_topic { self.topic_url(address) } else { self.settings.url.clone() };
        let request = || {
            let post = self.settings.net.http.post(url.clone()).timeout(self.step_timeout());
            let post = traceparent.iter().fold(post, |post, it| post.header(TRACE_HEADER, *it));
            // sandbox.js drops application/fhir+json.
            post.header(header::CONTENT_TYPE, "application/json").body(event.clone())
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
            _ if is_transient(reply.status()) && reply.status() != StatusCode::TOO_MANY_REQUESTS => {
                Posted::Failed(try_later("it", &reply))
            }
            _ => Posted::Refused(Refusal::of(&reply, address, None)),
        })
    }

    async fn post_form(&self, address: &Address, mode: &str, fields: Vec<(&str, &str)>) -> Result<Reply, Error> {
        let form = [vec![("hub.channel.type", "websocket"), ("hub.mode", mode), ("hub.topic", &address.topic)], fields]
            .concat();
        self.send(
            address,
            || self.settings.net.http.post(self.settings.url.clone()).form(&form).timeout(self.step_timeout()),
            MAX_SMALL_REPLY,
        )
        .await
    }

    /// Sends with a token, and on a 401 once more if there is a newer one.
    pub async fn send(
        &self,
        address: &Address,
        request: impl Fn() -> RequestBuilder,
        max_bytes: usize,
    ) -> Result<Reply, Error> {
        let authorization =
            async |refused| self.settings.credentials.authorization(&self.settings.net.http, address, refused).await;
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

    pub fn topic_url(&self, address: &Address) -> Url {
        let mut url = self.settings.url.clone();
        if let Ok(mut path) = url.path_segments_mut() {
            path.pop_if_empty().push(&address.topic);
        }
        url
    }
}
