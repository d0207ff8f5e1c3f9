//! Events that were posted to the hub, and that it has yet to send back.

use std::{
    borrow::Cow,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::sync::watch;

use crate::{
    fhir::Reference,
    protocol::{Action, Error, Event, EventName, Fingerprint, Reason, RetryKey, SyncError, Update},
    session::{Accepted, Answer, Footing},
};

const MAX_POSTINGS: usize = 1024;

#[derive(Clone, Debug)]
pub enum Outcome {
    Echoed(Answer),
    /// A SyncError named the event first. These are its diagnostics.
    Disputed(String),
}

/// One posted event. A retry of its request finds it again, and posts the very same bytes.
pub struct Posting {
    pub event: Event,
    /// The connection that was live when it was first posted.
    pub connection: u64,
    pub footing: Footing,
    pub posts: AtomicUsize,
    pub outcome: watch::Sender<Option<Outcome>>,
    fingerprint: Fingerprint,
    posted: Instant,
}

pub struct Echoes {
    posting: Mutex<Vec<Arc<Posting>>>,
    /// How long an event whose outcome is unknown is remembered.
    patience: Duration,
}

impl Echoes {
    pub fn new(patience: Duration) -> Self {
        Self { posting: Mutex::default(), patience }
    }

    /// The entry of an earlier attempt whose outcome is unknown. One that was never posted must be decided anew.
    pub fn find(&self, fingerprint: Fingerprint) -> Option<Arc<Posting>> {
        let mut posting = self.posting.lock();
        posting.retain(|it| it.fingerprint != fingerprint || it.posts.load(Relaxed) > 0);
        posting.iter().find(|it| it.fingerprint == fingerprint).cloned()
    }

    pub fn expect(
        &self,
        event: Event,
        footing: Footing,
        fingerprint: Fingerprint,
        connection: u64,
    ) -> Result<Arc<Posting>, Error> {
        let mut posting = self.pruned();
        if posting.len() >= MAX_POSTINGS {
            return Err(Reason::LimitReached
                .because(format!("the hub has yet to answer {MAX_POSTINGS} events of this session; try again later")));
        }
        let new = Arc::new(Posting {
            event,
            connection,
            footing,
            posts: AtomicUsize::new(0),
            outcome: watch::Sender::new(None),
            fingerprint,
            posted: Instant::now(),
        });
        posting.push(new.clone());
        Ok(new)
    }

    pub fn forget(&self, settled: &Arc<Posting>) {
        self.posting.lock().retain(|it| !Arc::ptr_eq(it, settled));
    }

    pub fn is_any_awaited(&self) -> bool {
        !self.pruned().is_empty()
    }

    /// `event` as the session is to record it, and the outcome to give once that is done.
    pub fn recognise(&self, event: Event) -> (Accepted, Option<(Arc<Posting>, Outcome)>) {
        let mut accepted = Accepted::new(event);
        let mut posting = self.posting.lock();
        if let Some(index) = posting.iter().position(|it| is_echo(&accepted.event, &it.event)) {
            let echoed = posting.remove(index);
            accepted.event.traceparent.clone_from(&echoed.event.traceparent);
            accepted.dropped = dropped(&echoed.event, &accepted.event);
            // A mere relay of an update is no answer to repeat.
            accepted.key = Some(RetryKey { exact: echoed.fingerprint, by_value: None })
                .filter(|_| !is_unchecked(&echoed.event, &accepted.answer()));
            let outcome = Outcome::Echoed(accepted.answer());
            return (accepted, Some((echoed, outcome)));
        }
        // It may be a service's, through another bridge, and be retried through this one.
        let checked = update_fingerprint(&accepted.event).filter(|_| accepted.event.prior_version.is_some());
        accepted.key = checked.map(|exact| RetryKey { exact, by_value: None });
        let failure = (accepted.event.name == EventName::SyncError).then(|| SyncError::read(&accepted.event));
        let disputed = failure.and_then(|failure| {
            let named = posting.iter().find(|it| *it.event.id == *failure.event_id)?;
            Some((named.clone(), Outcome::Disputed(failure.diagnostics)))
        });
        (accepted, disputed)
    }

    fn pruned(&self) -> parking_lot::MutexGuard<'_, Vec<Arc<Posting>>> {
        let mut posting = self.posting.lock();
        posting.retain(|it| it.posted.elapsed() < self.patience || Arc::strong_count(it) > 1);
        posting
    }
}

/// Whether the hub sent an update back without giving it a new version.
pub fn is_unchecked(sent: &Event, echo: &Answer) -> bool {
    matches!(sent.action(), Action::Update(..)) && (echo.version.is_none() || echo.version == sent.version)
}

/// The same for a service's update and its broadcast, since the Bundle's id is made from the request.
pub fn update_fingerprint(event: &Event) -> Option<Fingerprint> {
    Some(Fingerprint::of(bundle_id(event)?.as_bytes()).and(event.id.as_bytes()))
}

fn bundle_id(event: &Event) -> Option<Cow<'_, str>> {
    event.entry(Update::key_among(event.entries()))?.resource.as_ref()?.view().object()?.string("id")
}

/// Two callers may use one id, and the loser of their race must not take the winner's echo for its own.
fn is_echo(event: &Event, sent: &Event) -> bool {
    let first_put = |event: &Event| match event.action() {
        Action::Update(_, update) => update.puts().next().map(|put| put.resource.clone()),
        _ => None,
    };
    // A hub may give the Bundle an id of its own.
    let has_same_edits = || {
        bundle_id(event) == bundle_id(sent)
            || first_put(event).zip(first_put(sent)).is_some_and(|(a, b)| a.view().same_as(b.view()))
    };
    event.id == sent.id
        && event.name == sent.name
        && event.action().anchor() == sent.action().anchor()
        && has_same_edits()
}

fn dropped(sent: &Event, echo: &Event) -> Vec<Reference> {
    let (Action::Select(_, asked), Action::Select(_, kept)) = (sent.action(), echo.action()) else { return Vec::new() };
    let kept: std::collections::HashSet<_> = kept.iter().collect();
    asked.iter().filter(|it| !kept.contains(it)).cloned().collect()
}
