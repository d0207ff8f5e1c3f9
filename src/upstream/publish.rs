//! One call's event, from posting it to knowing what became of it.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use super::{
    client::{HubClient, Posted, Refusal},
    echo::{Outcome, Posting, is_unchecked},
    subscription::Subscription,
};
use crate::{
    protocol::{Action, Error, Event, Origin, Reason, Request},
    session::Answer,
};

const RETRY_PAUSE: Duration = Duration::from_millis(200);

/// Succeeds only once the hub has echoed the event: a 202 may still be followed by a SyncError.
pub async fn publish(client: &HubClient, subscription: &Subscription, request: &Request) -> Result<Answer, Error> {
    let connection = subscription.until_live().await?;
    let earlier = subscription.echoes.find(request.key.exact);
    let call = Call {
        posting: match earlier {
            Some(posting) => posting,
            None => {
                let event = prepare(client, subscription, request).await?;
                if let Some(answer) = subscription.handle.read(|session| session.settled_answer(request)) {
                    return Ok(answer);
                }
                subscription.echoes.expect(event, request.key.exact, connection)?
            }
        },
        client,
        subscription,
    };
    let posting = call.posting.clone();
    let outcome = call.run().await;
    if !outcome.as_ref().is_err_and(|error| error.reason == Reason::HubUnavailable) {
        subscription.echoes.forget(&posting);
    }
    outcome
}

/// The event to post, unless the hub could not check it or would never echo it.
async fn prepare(client: &HubClient, subscription: &Subscription, request: &Request) -> Result<Event, Error> {
    let event = &request.event;
    let is_versioned = || {
        let context =
            subscription.handle.read(|session| Some(session.context(event.action().anchor()?)?.version.is_some()));
        context.unwrap_or_else(|| client.seems_to_assign_versions())
    };
    let needs_versions = matches!(event.action(), Action::Update(..)) || event.version.is_some();
    if !subscription.hears(&event.name)
        || matches!(event.action(), Action::Close(_))
        || (needs_versions && !is_versioned())
    {
        subscription.catch_up().await?;
    }
    if needs_versions && !is_versioned() {
        return Err(Reason::UnsupportedByHub
            .because("the hub assigns no versions here, so version_id cannot be checked; nothing was sent"));
    } else if needs_versions && event.version.is_none() {
        return Err(Error::version_missing(request.origin));
    } else if !subscription.hears(&event.name) {
        return Err(Reason::UnsupportedByHub
            .because("the hub does not send this event to the sidecar, so its outcome could not be known"));
    }
    subscription.handle.read(|session| match session.resend_of(request) {
        // As it was first posted: a hub knows a resend by its bytes.
        Some(echo) => {
            let mut resend = echo.clone();
            resend.version = None;
            Ok(resend)
        }
        None => Ok(session.in_time(session.completed(request)?)),
    })
}

struct Call<'a> {
    client: &'a HubClient,
    subscription: &'a Subscription,
    posting: Arc<Posting>,
}

impl Call<'_> {
    async fn run(self) -> Result<Answer, Error> {
        let body = self.posting.event.to_json().into_bytes();
        let mut was_accepted = false;
        loop {
            let connection = self.until_back().await?;
            if let Some(outcome) = self.outcome() {
                return self.conclude(outcome).await;
            } else if was_accepted && self.would_switch_back() {
                return Err(unknown_outcome());
            }
            self.posting.posts.fetch_add(1, Relaxed);
            let posted = self.client.publish(&self.subscription.handle.address, body.clone());
            let mut posted = std::pin::pin!(posted);
            let posted = tokio::select! {
                posted = &mut posted => posted,
                outcome = self.until_outcome() => {
                    // Reading the reply keeps its connection for the next call.
                    let _ = tokio::time::timeout(RETRY_PAUSE, posted).await;
                    return self.conclude(outcome).await;
                }
            };
            match posted? {
                Posted::Accepted => tokio::select! {
                    outcome = self.until_outcome() => return self.conclude(outcome).await,
                    () = self.subscription.until_lost(connection) => was_accepted = true,
                },
                Posted::Repeat(version) => return self.repeated(version).await,
                Posted::Refused(refusal) => return self.refused(refusal).await,
                Posted::Unanswered => tokio::time::sleep(RETRY_PAUSE).await,
            }
        }
    }

    /// Nothing is posted while its echo could not be heard.
    async fn until_back(&self) -> Result<u64, Error> {
        loop {
            match self.subscription.until_live().await {
                Ok(connection) => return Ok(connection),
                Err(error) if self.posting.posts.load(Relaxed) == 0 => return Err(error),
                Err(_) if self.subscription.has_ended() => return Err(unknown_outcome()),
                Err(_) => {}
            }
        }
    }

    /// A hub that remembers no requests would take an open again, though the user has moved on since.
    fn would_switch_back(&self) -> bool {
        let Action::Open(anchor) = self.posting.event.action() else { return false };
        self.subscription.handle.read(|session| session.current().is_none_or(|current| current.anchor != *anchor))
    }

    fn outcome(&self) -> Option<Outcome> {
        self.posting.outcome.borrow().clone()
    }

    async fn until_outcome(&self) -> Outcome {
        let mut outcomes = self.posting.outcome.subscribe();
        loop {
            if let Some(outcome) = outcomes.borrow_and_update().clone() {
                return outcome;
            }
            let _ = outcomes.changed().await;
        }
    }

    async fn conclude(&self, outcome: Outcome) -> Result<Answer, Error> {
        match outcome {
            Outcome::Echoed(answer) => self.answered(answer),
            Outcome::Disputed(words) => {
                self.refused(self.client.dispute(&words, &self.subscription.handle.address)).await
            }
        }
    }

    fn answered(&self, answer: Answer) -> Result<Answer, Error> {
        let event = &self.posting.event;
        if is_unchecked(event, &answer) {
            return Err(Reason::UnsupportedByHub
                .because("the hub passed the update on without checking or changing its version"));
        }
        let named = event.version.clone().filter(|_| matches!(event.action(), Action::Update(..)));
        Ok(Answer { prior_version: answer.prior_version.clone().or(named), ..answer })
    }

    /// The hub says that it had applied this very request, and will not echo it again.
    async fn repeated(&self, version: Option<Arc<str>>) -> Result<Answer, Error> {
        let _ = self.subscription.catch_up().await;
        match self.outcome() {
            Some(Outcome::Echoed(answer)) => self.answered(answer),
            _ => self.answered(Answer { version, repeated: true, ..Answer::default() }),
        }
    }

    async fn refused(&self, refusal: Refusal) -> Result<Answer, Error> {
        // A hub that remembers no requests refuses the retry of an update that it has applied.
        if self.posting.posts.load(Relaxed) > 1 {
            let is_complete = self.subscription.catch_up().await.is_ok()
                && self.subscription.connection() == Some(self.posting.connection);
            if let Some(Outcome::Echoed(answer)) = self.outcome() {
                return self.answered(answer);
            } else if !is_complete && !refusal.remembers_requests {
                return Err(unknown_outcome());
            }
        }
        if refusal.error.reason == Reason::VersionConflict && refusal.error.current_version.is_some() {
            return Err(Error::version_conflict(Origin::Grpc, refusal.error.current_version));
        }
        if refusal.may_be_stale && self.posting.event.version.is_some() {
            let mut current = None;
            for refetch in [false, true] {
                let _ = if refetch { self.subscription.refetch().await } else { self.subscription.catch_up().await };
                current = self
                    .subscription
                    .handle
                    .read(|session| session.context(self.posting.event.action().anchor()?)?.version.clone());
                if current.is_some() && current != self.posting.event.version {
                    return Err(Error::version_conflict(Origin::Grpc, current));
                }
            }
            if current.is_none() && self.subscription.connection().is_none() {
                return Err(Error::unavailable("the hub refused, and was lost before it showed why; try again"));
            }
        }
        Err(refusal.error)
    }
}

fn unknown_outcome() -> Error {
    Error::unavailable("the link to the hub broke during the call, so the outcome is unknown; read the context to see")
}
