//! A call's request: decided against our copy of the session, and posted only if that accepts it.

use std::{sync::Arc, time::SystemTime};

use super::{client::HubClient, echo::update_fingerprint, posting::post, refusal::Refusal, subscription::Subscription};
use crate::{
    hub::new_id,
    protocol::{Action, Error, Event, Fingerprint, Origin, Profile, Reason, Request, RetryKey, SyncError},
    session::{Accepted, Answer, Change, Footing, Session, Unseen, cannot_be_of_another_opening},
};

pub struct Publisher {
    pub client: Arc<HubClient>,
    pub subscription: Arc<Subscription>,
}

/// What the copy makes of a request.
enum Verdict {
    Post(Event, Footing),
    /// It is a retry.
    Answered(Answer),
}

impl Publisher {
    pub async fn publish(&self, request: &Request) -> Result<Answer, Error> {
        let key = RetryKey { by_value: update_fingerprint(&request.event), ..request.key };
        let (request, echoes) = (&Request { key, ..request.clone() }, &self.subscription.echoes);
        self.subscription.until_live().await?;
        // Some hubs accept two updates of one version if they come together, and lose one.
        let _alone = self.subscription.writing.lock().await;
        let mut refused: Option<(Event, Refusal)> = None;
        loop {
            let connection = self.subscription.until_live().await?;
            let posting = match echoes.find(key.exact) {
                Some(unsettled) => unsettled,
                None => match self.decide(request, refused.as_ref().map(|(event, _)| event)).await? {
                    Verdict::Answered(answer) => return Ok(answer),
                    // Only a merge that has lost a race has anything new to post.
                    Verdict::Post(mut event, footing) => {
                        // IHE has a sender take a new id after an error.
                        if refused.is_some() && self.client.settings.profile == Profile::Ira {
                            event.id = new_id();
                        }
                        match refused.take_if(|(posted, _)| posted.version == event.version) {
                            Some((_, refusal)) => return Err(self.explain(refusal.error, request)),
                            None => echoes.expect(event, footing, key.exact, connection)?,
                        }
                    }
                },
            };
            let event = posting.event.clone();
            match post(&self.client, &self.subscription, posting).await? {
                Ok(answer) => return Ok(answer),
                Err(refusal) if refusal.may_be_stale && event.version.is_some() => refused = Some((event, refusal)),
                Err(refusal) if refusal.remembers_requests => return Err(self.explain(refusal.error, request)),
                Err(refusal) => return Err(refusal.error),
            }
        }
    }

    /// Tells the hub's subscribers of a fault here, or if that fails only this sidecar's streams.
    pub async fn report(&self, failure: &SyncError) {
        let handle = &self.subscription.handle;
        let event = failure.hub_event(new_id(), SystemTime::now(), handle.address.topic.clone(), Default::default());
        let key = RetryKey { exact: Fingerprint::of(event.id.as_bytes()), by_value: None };
        let request = Request { event, key, origin: Origin::Grpc, merge: false, findings: None };
        if !matches!(tokio::time::timeout(self.client.settings.timeout, self.publish(&request)).await, Ok(Ok(_))) {
            handle.apply(&[Change::Event(Accepted::new(request.event))], SystemTime::now());
        }
    }

    /// The copy may be behind, so it catches up before it refuses, or posts again what was `refused`.
    async fn decide(&self, request: &Request, refused: Option<&Event>) -> Result<Verdict, Error> {
        let is_sure = |verdict: &Result<Verdict, Error>| match verdict {
            Ok(Verdict::Post(event, _)) => refused.is_none_or(|it| it.version != event.version),
            Ok(Verdict::Answered(_)) => true,
            Err(_) => false,
        };
        // A hub of our kind checks again, but for a close, whose resources come from the copy.
        let is_close = matches!(request.event.action(), Action::Close(_));
        if !is_close && self.subscription.handle.read(Session::is_on_a_hub_of_our_kind) {
            let verdict = self.judge(request);
            if is_sure(&verdict) {
                return verdict;
            }
        }
        self.subscription.catch_up().await?;
        let verdict = self.judge(request);
        // Get-context adds nothing to a conflict with a version that was seen to pass.
        if is_sure(&verdict) || verdict.as_ref().is_err_and(|it| it.current_version.is_some()) {
            return verdict;
        }
        match self.subscription.refetch().await {
            Err(error) if error.reason == Reason::HubUnavailable => Err(error),
            _ => self.judge(request),
        }
    }

    fn judge(&self, request: &Request) -> Result<Verdict, Error> {
        let (event, habits) = (&request.event, self.client.habits.lock().clone());
        let unsupported = |why: &str| Err(Reason::UnsupportedByHub.because(format!("{why}; nothing was sent")));
        let (is_echoed, handle) = (self.subscription.hears(&event.name), &self.subscription.handle);
        handle.read(|session| {
            if let Some(answer) = session.settled_answer(request) {
                return Ok(Verdict::Answered(answer));
            }
            let context = event.action().anchor().and_then(|anchor| session.context(anchor));
            let is_versioned = context.map_or(habits.seems_to_assign_versions(), |it| it.opened().version.is_some());
            let needs_versions = matches!(event.action(), Action::Update(..)) || event.version.is_some();
            if needs_versions && !is_versioned {
                return unsupported("the hub assigns no versions here, so version_id cannot be checked");
            } else if habits.only_relays(&event.name) {
                return unsupported(
                    "the hub does not support content updates for this type of anchor, so version_id cannot be checked",
                );
            } else if needs_versions && event.version.is_none() {
                return Err(Error::version_missing(request.origin));
            } else if !is_echoed {
                return unsupported(
                    "the hub does not send this event to the sidecar, so its outcome could not be known",
                );
            }
            let (rules, footing) = (&handle.shared.settings.rules, session.footing_of(event));
            let request = &*session.with_findings(request, handle.shared.release())?;
            match session.to_forward(request, rules, habits.suspension) {
                Err(error)
                    if error.reason == Reason::VersionConflict && session.may_be_remembered_by_the_hub(request) =>
                {
                    Ok(Verdict::Post(session.in_time(request.event.clone()), footing))
                }
                outcome => outcome.map(|event| Verdict::Post(event, footing)),
            }
        })
    }

    /// A refusal that the copy would not have given, with the reason that our own hub would give.
    fn explain(&self, error: Error, request: &Request) -> Error {
        let (Action::Update(anchor, _) | Action::Select(anchor, _)) = request.event.action() else { return error };
        let version = request.event.version.as_deref().unwrap_or_default();
        let (unseen, current) =
            self.subscription.handle.read(|it| (it.context(anchor).map(|it| it.unseen), it.current().cloned()));
        let is_out_of_sight =
            unseen.is_none_or(|it| it == Unseen::Updates) && current.as_ref().is_none_or(|it| it.anchor != *anchor);
        let ours = match error.reason {
            Reason::WrongContext => return Error::wrong_context(request.origin),
            Reason::VersionConflict if request.merge && is_out_of_sight => {
                return Error::not_current(request.origin, "on this hub merge works only in the current context");
            }
            Reason::VersionConflict => {
                return Error::version_conflict(
                    request.origin,
                    error.current_version.filter(|it| cannot_be_of_another_opening(version, it)),
                );
            }
            Reason::RejectedByHub if version.is_empty() || current.is_some_and(|it| it.anchor == *anchor) => {
                return error;
            }
            Reason::RejectedByHub if unseen.is_some() => {
                Error::not_current(request.origin, "the hub refused the request")
            }
            Reason::RejectedByHub => Error::not_open(request.origin),
            _ => return error,
        };
        ours.reason.because(format!("{}; {}", ours.message, error.message))
    }
}
