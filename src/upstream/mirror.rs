//! Keeps our copy of a session like the hub's, from its events and from get-context.

use std::{collections::VecDeque, sync::Arc, time::SystemTime};

use super::{
    client::HubClient,
    echo::{Outcome, Posting},
    subscription::{State, Subscription},
};
use crate::{
    protocol::{Action, Current, Error, Event, EventName, Fingerprint, Notice, Reason, Verb},
    session::{Fit, Session, Snapshot},
};

const RECENT_EVENTS: usize = 256;

/// Why the context is fetched.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// With the connection's number. Nothing from before is trusted.
    Joined(u64),
    /// Something was missed.
    Gap,
    /// Something may have been missed.
    Doubt,
    /// An open may resume content, or a patient, from before we joined.
    Opened,
    /// Nothing is amiss.
    Renewed,
}

pub struct Mirror {
    subscription: Arc<Subscription>,
    client: Arc<HubClient>,
    recent: VecDeque<Fingerprint>,
}

impl Mirror {
    pub fn new(subscription: Arc<Subscription>, client: Arc<HubClient>) -> Self {
        Self { subscription, client, recent: VecDeque::new() }
    }

    /// Applies events in turn, until one calls for a fetch.
    pub fn follow(&mut self, inbox: &mut VecDeque<Notice>) -> Result<Option<Cause>, Error> {
        let mut cause = None;
        while let Some(notice) = inbox.pop_front() {
            match self.pass_on(notice) {
                Ok(doubt) => cause = if cause == Some(Cause::Doubt) { cause } else { doubt.or(cause) },
                Err(unfit) => {
                    let is_unknown = matches!(*unfit, Notice::Unreadable { name: None, .. });
                    cause = Some(if is_unknown { Cause::Doubt } else { Cause::Gap });
                    inbox.push_front(*unfit);
                    break;
                }
            }
        }
        let shared = &self.subscription.handle.shared;
        let size = self.subscription.handle.read(Session::size);
        if size > shared.settings.rules.max_bytes * 2 || (size > 1 << 20 && shared.budget.is_overdrawn()) {
            return Err(Reason::LimitReached.because("the hub's session is larger than the sidecar may hold"));
        }
        Ok(cause)
    }

    /// Places what get-context said among the events that arrived around it. Those before it go
    /// into a snapshot, and those after it stay in the inbox, so none is lost or doubled.
    pub fn reconcile(
        &mut self,
        cause: Cause,
        current: Option<Current>,
        inbox: &mut VecDeque<Notice>,
        arrived_before: usize,
    ) {
        let place = current.as_ref().and_then(|it| place_by_version(it, inbox)).unwrap_or(arrived_before);
        let mut earlier: VecDeque<_> = inbox.drain(..place.min(inbox.len())).collect();
        let mut is_stale = matches!(cause, Cause::Joined(_) | Cause::Gap);
        let mut is_only_opened = cause == Cause::Opened;
        while !is_stale && let Some(notice) = earlier.pop_front() {
            match self.pass_on(notice) {
                Ok(doubt) => is_only_opened &= doubt != Some(Cause::Doubt),
                Err(unfit) if matches!(*unfit, Notice::Unreadable { name: None, .. }) => {
                    is_only_opened = false;
                    // It may have been an update.
                    self.subscription.handle.replace(|session| {
                        session.doubt_versions();
                        false
                    });
                }
                Err(unfit) => {
                    is_stale = true;
                    earlier.push_front(*unfit);
                }
            }
        }
        // A snapshot cannot stand in for an event that changes no state.
        let (stateless, folded): (Vec<_>, Vec<_>) =
            earlier.into_iter().partition(|it| matches!(it, Notice::Event(event) if is_stateless(event)));
        stateless.into_iter().rev().for_each(|notice| inbox.push_front(notice));

        let mut outcomes = Vec::new();
        self.subscription.handle.clone().replace(|session| {
            if let Cause::Joined(_) = cause {
                session.forget_contexts(SystemTime::now());
            }
            outcomes.extend(folded.into_iter().filter_map(|notice| self.fold(notice, session)));
            if is_stale {
                session.doubt_versions();
            }
            let differs = current.is_some_and(|it| self.adopt(&it, is_only_opened && !is_stale, session));
            differs || is_stale
        });
        if let Cause::Joined(connection) = cause {
            self.subscription.set(State::Live(connection));
        }
        outcomes.into_iter().for_each(give);
    }

    /// Puts what an old socket carried before what its successor has, leaving out repeats.
    /// Returns whether the successor has an open of its own, which may be a replay.
    pub fn merge(&self, mut carried: VecDeque<Notice>, inbox: &mut VecDeque<Notice>) -> bool {
        let known: Vec<_> = events(&carried).map(identity).chain(self.recent.iter().copied()).collect();
        let is_open_here = |event: &Event| {
            self.subscription
                .handle
                .read(|session| Some(session.context(event.action().anchor()?)?.opened().id == event.id))
                .unwrap_or(false)
        };
        inbox.retain(
            |notice| !matches!(notice, Notice::Event(event) if known.contains(&identity(event)) || is_open_here(event)),
        );
        let has_news = events(inbox).any(|event| event.name.switches_context());
        carried.append(inbox);
        *inbox = carried;
        has_news
    }

    /// For what arrived just before the link was lost. A close among it still gives its task, and a call gets its echo.
    /// Streams are told nothing, since they get a snapshot when the link is back.
    pub fn salvage(&mut self, inbox: VecDeque<Notice>) {
        let (was_live, mut outcomes) = (self.subscription.connection().is_some(), Vec::new());
        self.subscription.handle.clone().replace(|session| {
            if !was_live && !inbox.is_empty() {
                session.forget_contexts(SystemTime::now());
            }
            outcomes.extend(inbox.into_iter().filter_map(|notice| self.fold(notice, session)));
            false
        });
        outcomes.into_iter().for_each(give);
    }

    /// Applies an event and sends it to streams. Returns why it calls for a fetch, if it does.
    /// It comes back if it does not fit.
    fn pass_on(&mut self, notice: Notice) -> Result<Option<Cause>, Box<Notice>> {
        let handle = self.subscription.handle.clone();
        let event = match notice {
            Notice::Event(event) => event,
            Notice::Unreadable {
                name: None | Some(EventName::Anchored(..) | EventName::HomeOpen | EventName::UserLogout),
                ..
            } => return Err(notice.into()),
            _ => return Ok(None),
        };
        let (fit, is_late) = handle.read(|session| (session.fit(&event), session.is_behind_the_latest_open(&event)));
        if is_late && self.recent.contains(&identity(&event)) {
            // Applications ignore it, though the hub may have gone back to it.
            self.subscription.echoes.recognise(event).1.into_iter().for_each(give);
            return Ok(Some(Cause::Doubt));
        }
        let is_open = event.name.is_open();
        if fit == Fit::Gap {
            return Err(Notice::Event(event).into());
        }
        self.remember(&event);
        let (accepted, outcome) = self.subscription.echoes.recognise(event);
        if fit != Fit::Repeat {
            handle.apply(
                &handle.read(|session| session.mirrored(accepted, handle.shared.settings.rules.max_contexts)),
                SystemTime::now(),
            );
        }
        outcome.into_iter().for_each(give);
        let has_resumed = is_open && handle.read(Session::may_have_resumed_more);
        Ok(if fit == Fit::Doubtful { Some(Cause::Doubt) } else { has_resumed.then_some(Cause::Opened) })
    }

    /// Applies an event and tells nobody.
    fn fold(&mut self, notice: Notice, session: &mut Session) -> Option<(Arc<Posting>, Outcome)> {
        let event = match notice {
            Notice::Event(event) => event,
            Notice::Unreadable { name: Some(name), .. } if name.switches_context() || name.is_ending() => {
                session.doubt_current();
                return None;
            }
            Notice::Unreadable { name: None | Some(EventName::Anchored(_, Verb::Update)), .. } => {
                session.doubt_versions();
                return None;
            }
            _ => return None,
        };
        // A close may follow, and its content is then not known to be whole.
        if session.fit(&event) == Fit::Gap {
            session.doubt_versions();
        }
        self.remember(&event);
        let (accepted, outcome) = self.subscription.echoes.recognise(event);
        for change in session.mirrored(accepted, self.subscription.handle.shared.settings.rules.max_contexts) {
            session.apply(&change, SystemTime::now()).for_each(drop);
        }
        outcome
    }

    /// Returns whether streams would see a difference.
    fn adopt(&self, current: &Current, only_same_version: bool, session: &mut Session) -> bool {
        if current.contexts.iter().any(|it| it.opened.version.is_some()) {
            self.client.habits.lock().has_shown_a_version = true;
        }
        let differs = current.contexts.iter().any(|it| session.differs_from(it));
        let outline = |Snapshot { contexts, current, .. }| {
            let contexts = contexts.iter().map(|it| (it.anchor.clone(), it.version.clone(), it.opened().id.clone()));
            (current, contexts.collect::<Vec<_>>())
        };
        let before = outline(session.snapshot());
        if only_same_version {
            // Any other version is of an event that is on its way.
            let same: Vec<_> = current.contexts.iter().filter(|it| session.has_version_of(it)).collect();
            same.into_iter().for_each(|fetched| session.adopt_context(fetched, SystemTime::now()));
        } else {
            session.adopt(current, SystemTime::now());
        }
        differs || outline(session.snapshot()) != before
    }

    fn remember(&mut self, event: &Event) {
        if matches!(event.action(), Action::Open(_)) && event.version.is_some() {
            self.client.habits.lock().has_shown_a_version = true;
        }
        if self.recent.len() == RECENT_EVENTS {
            self.recent.pop_front();
        }
        self.recent.push_back(identity(event));
    }
}

/// How many of the inbox's notices the fetched state includes, if its version shows that.
fn place_by_version(current: &Current, inbox: &VecDeque<Notice>) -> Option<usize> {
    let fetched = current.contexts.last().filter(|it| it.opened.version.is_some())?;
    let rfind = |test: &dyn Fn(&Event) -> bool| {
        inbox.iter().rposition(
            |it| matches!(it, Notice::Event(event) if event.action().anchor() == Some(&fetched.anchor) && test(event)),
        )
    };
    let made_it = rfind(&|it| {
        matches!(it.action(), Action::Open(_) | Action::Update(..)) && it.version == fetched.opened.version
    });
    made_it.map(|index| index + 1).or_else(|| rfind(&|it| it.prior_version == fetched.opened.version))
}

fn is_stateless(event: &Event) -> bool {
    matches!(event.action(), Action::Notify) && !matches!(event.name, EventName::HomeOpen | EventName::UserLogout)
}

fn events(inbox: &VecDeque<Notice>) -> impl Iterator<Item = &Event> {
    inbox.iter().filter_map(|notice| if let Notice::Event(event) = notice { Some(event) } else { None })
}

fn identity(event: &Event) -> Fingerprint {
    Fingerprint::of(event.id.as_bytes()).and(event.name.kind().as_bytes()).and(event.timestamp.text().as_bytes())
}

fn give((posting, outcome): (Arc<Posting>, Outcome)) {
    posting.outcome.send_replace(Some(outcome));
}
