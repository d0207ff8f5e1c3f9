//! What a caller may do, and how much of a context it is shown.

use std::{sync::Arc, time::SystemTime};

use futures_util::{Stream, StreamExt, future::pending, stream};

use crate::{
    auth::Authenticator,
    fhir::Reference,
    protocol::{Error, EventFilter, Grant, Origin, Reason, Scopes, Verb},
    session::Context,
};

pub struct Guard {
    /// The most that any caller may do.
    pub scopes: Scopes,
    /// Set if each call needs a token.
    pub authenticator: Option<Arc<Authenticator>>,
}

impl Guard {
    pub async fn grant(&self, peer: Arc<str>, authorization: Option<&str>) -> Result<Grant, Error> {
        let Some(authenticator) = &self.authenticator else {
            return Ok(Grant { subject: peer, scopes: self.scopes.clone(), topic: None, expires: None });
        };
        let grant = Box::pin(authenticator.grant(authorization)).await?;
        Ok(Grant { scopes: grant.scopes.within(&self.scopes), ..grant })
    }
}

/// Which parts of a context go with it. Its anchor and version always do.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Parts {
    pub resources: bool,
    pub selection: bool,
    pub content: bool,
    /// The content was asked for, and may not be shown.
    pub is_withheld: bool,
}

impl Parts {
    pub fn of(anchor: &Reference, scopes: &Scopes, wants_content: bool) -> Self {
        let [resources, selection, content] =
            [Verb::Open, Verb::Select, Verb::Update].map(|it| scopes.show(anchor, it));
        Self { resources, selection, content: content && wants_content, is_withheld: wants_content && !content }
    }
}

#[derive(Clone)]
pub struct Shown {
    pub context: Arc<Context>,
    pub parts: Parts,
}

impl Shown {
    pub fn new(context: Arc<Context>, scopes: &Scopes, wants_content: bool) -> Self {
        Self { parts: Parts::of(&context.anchor, scopes, wants_content), context }
    }
}

/// An anchor is named only to those who may read its open.
pub fn if_visible<'a>(anchor: Option<&'a Reference>, scopes: &Scopes) -> Option<&'a Reference> {
    anchor.filter(|it| scopes.show(it, Verb::Open))
}

/// The events of `wanted` that may be read, where none stands for all.
pub fn require_reading(grant: &Grant, wanted: &EventFilter) -> Result<EventFilter, Error> {
    let refusal =
        || Reason::Forbidden.because("none of these events may be read; this needs a scope fhircast/EVENT.read");
    grant.scopes.readable(wanted).ok_or_else(refusal)
}

/// For the methods that span sessions.
pub fn require_every_topic(grant: &Grant) -> Result<(), Error> {
    if grant.topic.is_some() {
        return Err(Reason::Forbidden.because("this method needs a token that is not bound to one topic"));
    }
    require_reading(grant, &EventFilter::default()).map(drop)
}

/// A version is the key to writing into its context, so it is told only to those who could have read it.
pub fn redacted(error: Error, anchor: Option<&Reference>, scopes: &Scopes) -> Error {
    let may_read = anchor.is_some_and(|it| scopes.show(it, Verb::Open) || scopes.show(it, Verb::Update));
    match error.reason {
        _ if may_read => error,
        Reason::VersionConflict => Error::version_conflict(Origin::Grpc, None),
        _ if error.current_version.is_some() => error.reason.because("the context has changed since version_id"),
        _ => error,
    }
}

/// `messages`, until the token's time is up.
pub fn until_expiry<T, S: Stream<Item = Result<T, Error>>>(
    messages: S,
    expires: Option<SystemTime>,
) -> impl Stream<Item = Result<T, Error>> {
    let expiry = async move {
        let Some(end) = expires else { return pending().await };
        while let Ok(left) = end.duration_since(SystemTime::now()) {
            tokio::time::sleep(left).await;
        }
    };
    let has_expired = move || expires.is_some_and(|it| it <= SystemTime::now());
    let refusal = || Err(Reason::Unauthenticated.because("the bearer token has expired; call again with a new one"));
    messages.take_until(expiry).chain(stream::iter(std::iter::once_with(move || has_expired().then(refusal)).flatten()))
}
