//! One event, from posting it to knowing what became of it.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use super::{
    client::{HubClient, Posted},
    echo::{Outcome, Posting, is_unchecked},
    refusal::Refusal,
    subscription::Subscription,
};
use crate::{
    protocol::{Action, Error, Profile, Reason},
    session::Answer,
};

const RETRY_PAUSE: Duration = Duration::from_millis(200);

/// The outer error is one that the hub has not given.
type Ended = Result<Result<Answer, Refusal>, Error>;

/// Succeeds only once the hub has echoed the event: a 202 may still be followed by a SyncError.
pub async fn post(client: &HubClient, subscription: &Subscription, posting: Arc<Posting>) -> Ended {
    let ended = Call { client, subscription, posting: posting.clone() }.run().await;
    if !ended.as_ref().is_err_and(|error| error.reason == Reason::HubUnavailable) {
        subscription.echoes.forget(&posting);
    }
    ended
}

struct Call<'a> {
    client: &'a HubClient,
    subscription: &'a Subscription,
    posting: Arc<Posting>,
}

impl Call<'_> {
    async fn run(self) -> Ended {
        let body = self.posting.event.to_json().into_bytes();
        let traceparent = self.posting.event.traceparent.as_deref();
        let mut was_accepted = false;
        loop {
            let connection = self.until_back().await?;
            let is_repeat = self.posting.posts.load(Relaxed) > 0;
            if is_repeat {
                let _ = self.subscription.catch_up().await;
            }
            if let Some(outcome) = self.outcome() {
                return self.conclude(outcome).await;
            } else if is_repeat && !self.may_post_again(was_accepted) {
                return Err(Error::unavailable(
                    "the outcome is unknown, and the session has moved on, \
                     so the event is not sent again; call GetContext to see whether it was applied",
                ));
            }
            self.posting.posts.fetch_add(1, Relaxed);
            let posted = self.client.publish(&self.subscription.handle.address, body.clone(), traceparent);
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
                // IHE has a sender try again only if it got no answer.
                Posted::Failed(error) if self.client.settings.profile == Profile::Ira => return Err(error),
                Posted::Failed(error) => {
                    tokio::time::sleep(RETRY_PAUSE.max(error.retry_after.unwrap_or_default())).await
                }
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

    fn may_post_again(&self, was_accepted: bool) -> bool {
        let (Posting { event, footing, .. }, hub) = (&*self.posting, self.client.habits.lock().suspension);
        self.subscription.handle.read(|session| session.may_post_again(event, footing, was_accepted, hub))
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

    async fn conclude(&self, outcome: Outcome) -> Ended {
        match outcome {
            Outcome::Echoed(answer) => self.answered(answer),
            Outcome::Disputed(words) => {
                self.refused(Refusal::disputed(&words, &self.subscription.handle.address)).await
            }
        }
    }

    fn answered(&self, answer: Answer) -> Ended {
        let event = &self.posting.event;
        if is_unchecked(event, &answer) {
            return Err(Reason::UnsupportedByHub
                .because("the hub passed the update on without checking or changing its version"));
        }
        let named = event.version.clone().filter(|_| matches!(event.action(), Action::Update(..)));
        Ok(Ok(Answer { prior_version: answer.prior_version.clone().or(named), ..answer }))
    }

    /// The hub says that it had applied this very request, and will not echo it again.
    async fn repeated(&self, version: Option<Arc<str>>) -> Ended {
        let _ = self.subscription.catch_up().await;
        match self.outcome() {
            Some(Outcome::Echoed(answer)) => self.answered(answer),
            _ => self.answered(Answer { version, repeated: true, ..Answer::default() }),
        }
    }

    async fn refused(&self, refusal: Refusal) -> Ended {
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
        Ok(Err(refusal))
    }
}

fn unknown_outcome() -> Error {
    Error::unavailable(
        "the link to the hub broke during the call, so the outcome is unknown; \
         call GetContext to see whether the event was applied",
    )
}
