//! Events that were posted to the hub, and that it has yet to send back.

use std::{
    sync::{Arc, atomic::AtomicUsize},
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::sync::watch;

use crate::{
    fhir::Reference,
    protocol::{Action, Error, Event, EventName, Fingerprint, Reason, SyncError},
    session::{Accepted, Answer},
};

const MAX_OWED: usize = 1024;

#[derive(Clone, Debug)]
pub enum Verdict {
    Echoed(Answer),
    /// A SyncError named the event first. These are its diagnostics.
    Disputed(String),
}

/// One posted event. A retry of its request finds it again, and posts the very same bytes.
pub struct Owed {
    pub event: Event,
    /// The connection that was live when it was first posted.
    pub connection: u64,
    pub posts: AtomicUsize,
    pub verdict: watch::Sender<Option<Verdict>>,
    fingerprint: Fingerprint,
    posted: Instant,
}

pub struct Echoes {
    owed: Mutex<Vec<Arc<Owed>>>,
    /// How long an event whose outcome is unknown is remembered.
    patience: Duration,
}

impl Echoes {
    pub fn new(patience: Duration) -> Self {
        Self { owed: Mutex::default(), patience }
    }

    /// The entry of an earlier attempt whose outcome is unknown.
    pub fn find(&self, fingerprint: Fingerprint) -> Option<Arc<Owed>> {
        self.owed.lock().iter().find(|it| it.fingerprint == fingerprint).cloned()
    }

    pub fn expect(&self, event: Event, fingerprint: Fingerprint, connection: u64) -> Result<Arc<Owed>, Error> {
        let mut owed = self.pruned();
        if let Some(twin) = owed.iter().find(|it| it.fingerprint == fingerprint) {
            return Ok(twin.clone());
        } else if owed.len() >= MAX_OWED {
            return Err(
                Reason::LimitReached.because(format!("the hub has yet to answer {MAX_OWED} events of this session"))
            );
        }
        let new = Arc::new(Owed {
            event,
            connection,
            posts: AtomicUsize::new(0),
            verdict: watch::Sender::new(None),
            fingerprint,
            posted: Instant::now(),
        });
        owed.push(new.clone());
        Ok(new)
    }

    pub fn forget(&self, settled: &Arc<Owed>) {
        self.owed.lock().retain(|it| !Arc::ptr_eq(it, settled));
    }

    pub fn is_any_owed(&self) -> bool {
        !self.pruned().is_empty()
    }

    /// `event` as the session is to record it, and the verdict to give once that is done.
    pub fn recognise(&self, event: Event) -> (Accepted, Option<(Arc<Owed>, Verdict)>) {
        let mut accepted = Accepted::new(event);
        let mut owed = self.owed.lock();
        if let Some(index) = owed.iter().position(|it| is_echo(&accepted.event, &it.event)) {
            let echoed = owed.remove(index);
            accepted.dropped = dropped(&echoed.event, &accepted.event);
            // A mere relay of an update is no answer to repeat.
            accepted.fingerprint =
                Some(echoed.fingerprint).filter(|_| !is_unchecked(&echoed.event, &accepted.answer()));
            let verdict = Verdict::Echoed(accepted.answer());
            return (accepted, Some((echoed, verdict)));
        }
        let failure = (accepted.event.name == EventName::SyncError).then(|| SyncError::read(&accepted.event));
        let disputed = failure.and_then(|failure| {
            let named = owed.iter().find(|it| *it.event.id == *failure.event_id)?;
            Some((named.clone(), Verdict::Disputed(failure.diagnostics)))
        });
        (accepted, disputed)
    }

    fn pruned(&self) -> parking_lot::MutexGuard<'_, Vec<Arc<Owed>>> {
        let mut owed = self.owed.lock();
        owed.retain(|it| it.posted.elapsed() < self.patience || Arc::strong_count(it) > 1);
        owed
    }
}

/// Whether the hub sent an update back without giving it a new version.
pub fn is_unchecked(sent: &Event, echo: &Answer) -> bool {
    matches!(sent.action(), Action::Update(..)) && (echo.version.is_none() || echo.version == sent.version)
}

/// Two callers may use one id, and the loser of their race must not take the winner's echo for its own.
fn is_echo(event: &Event, sent: &Event) -> bool {
    let bundle_id =
        |event: &Event| Some(event.entry("updates")?.resource.as_ref()?.view().object()?.string("id")?.into_owned());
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
