//! What a hub's refusal means, and its words as they may be passed on.

use std::{sync::Arc, time::Duration};

use hyper::StatusCode;

use crate::{
    hub::Address,
    protocol::{ERROR_HEADER, Error, Reason, VERSION_HEADER, read_json},
};

pub type Reply = hyper::Response<Vec<u8>>;

const MAX_QUOTED_CHARS: usize = 300;
const MAX_RETRY_AFTER: Duration = Duration::from_secs(300);

/// Kept with a reply, so that it can be left out when the hub's words are quoted.
#[derive(Clone)]
pub struct SentToken(pub Arc<str>);

pub struct Refusal {
    pub error: Error,
    /// Hubs say 400, 409 or 412 for a stale version, and for much else.
    pub may_be_stale: bool,
    /// The hub is one of our kind: had it applied this request before, it would have said so.
    pub remembers_requests: bool,
}

impl Refusal {
    pub fn of(reply: &Reply, address: &Address, endpoint: Option<&str>) -> Self {
        // That is no fault of the caller's request, whatever reason the hub gives.
        let is_misdirected = reply.status() == StatusCode::NOT_FOUND;
        let stated = header_text(reply, ERROR_HEADER).filter(|_| !is_misdirected);
        let stated = stated.and_then(|name| Reason::ALL.into_iter().find(|it| it.name() == name));
        let reason = stated.unwrap_or(match reply.status() {
            StatusCode::UNAUTHORIZED => Reason::Unauthenticated,
            StatusCode::FORBIDDEN => Reason::Forbidden,
            StatusCode::PAYLOAD_TOO_LARGE => Reason::TooLarge,
            StatusCode::TOO_MANY_REQUESTS => Reason::LimitReached,
            _ => Reason::RejectedByHub,
        });
        let token = reply.extensions().get::<SentToken>().and_then(|it| it.0.rsplit(' ').next());
        let words = quote(&words_in(reply), &[endpoint.unwrap_or_default(), token.unwrap_or_default(), &address.topic]);
        let advice = if is_misdirected { " (check the upstream's URL)" } else { "" };
        let error = Error {
            current_version: header_text(reply, VERSION_HEADER).map(Arc::from),
            retry_after: retry_after(reply),
            ..reason.because(format!("the hub answered {}{advice}: {words}", reply.status().as_u16()))
        };
        let may_be_stale =
            stated.map_or([400, 409, 412].contains(&reply.status().as_u16()), |it| it == Reason::VersionConflict);
        Self { error, may_be_stale, remembers_requests: stated.is_some_and(Reason::is_checked_after_retries) }
    }

    /// One that came as a SyncError.
    pub fn disputed(words: &str, address: &Address) -> Self {
        let error =
            Reason::RejectedByHub.because(format!("the hub sent a SyncError: {}", quote(words, &[&address.topic])));
        Self { error, may_be_stale: true, remembers_requests: false }
    }
}

pub fn out_of_reach(cause: impl std::fmt::Display) -> Error {
    Error::unavailable(format!("the hub is out of reach: {cause}"))
}

/// For a reply whose status [`is_transient`].
pub fn try_later(what: &str, reply: &Reply) -> Error {
    Error { retry_after: retry_after(reply), ..out_of_reach(format!("{what} answered {}", reply.status())) }
}

/// Whether trying again may help.
pub fn is_transient(status: StatusCode) -> bool {
    (status.is_server_error() && status != StatusCode::NOT_IMPLEMENTED) || [408, 429].contains(&status.as_u16())
}

/// The hub's words, short and without the secrets that it may repeat.
pub fn quote(words: &str, secrets: &[&str]) -> String {
    // A very short topic would only blot out letters of other words.
    let secrets = secrets.iter().filter(|it| it.len() >= 4);
    let told = secrets.fold(words.trim().to_owned(), |words, secret| words.replace(secret, "[withheld]"));
    format!("{:?}", told.chars().take(MAX_QUOTED_CHARS).collect::<String>())
}

/// What may be logged of an error: all but the hub's words.
pub fn without_quotation(error: &Error) -> &str {
    error.message.split_once(": \"").map_or(error.message.as_str(), |(ours, _)| ours)
}

pub fn header_text<'a>(reply: &'a Reply, name: &str) -> Option<&'a str> {
    reply.headers().get(name)?.to_str().ok()
}

/// The texts of an OperationOutcome, or else the whole body.
fn words_in(reply: &Reply) -> String {
    let outcome = read_json(reply.body()).ok();
    let issues = outcome.as_ref().and_then(|it| it.view().object()).unwrap_or_default().objects("issue");
    let texts =
        issues.filter_map(|it| it.object("details").and_then(|it| it.string("text")).or(it.string("diagnostics")));
    let texts: Vec<_> = texts.collect();
    if texts.is_empty() { String::from_utf8_lossy(reply.body()).into() } else { texts.join("; ") }
}

/// In seconds, or as a date.
pub fn retry_after(reply: &Reply) -> Option<Duration> {
    let text = header_text(reply, "retry-after")?.trim();
    let until_date =
        || jiff::Timestamp::now().duration_until(jiff::fmt::rfc2822::parse(text).ok()?.timestamp()).try_into().ok();
    text.parse().ok().map(Duration::from_secs).or_else(until_date).map(|it| it.min(MAX_RETRY_AFTER))
}
