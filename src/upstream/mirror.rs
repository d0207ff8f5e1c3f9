//! Keeps our copy of a session like the hub's, from its events and from get-context.

use std::{collections::VecDeque, sync::Arc, time::SystemTime};

use super::{
    client::HubClient,
    echo::{Outcome, Posting},
    subscription::{State, Subscription},
};
use crate::{
    protocol::{Action, Current, Error, Event, EventName, Fingerprint, Notice, Reason},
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
    /// An open may resume content from before we joined.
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
            let is_versioned_open =
                matches!(&notice, Notice::Event(it) if matches!(it.action(), Action::Open(_)) && it.version.is_some());
            if let Err(unfit) = self.pass_on(notice) {
                cause = Some(if matches!(*unfit, Notice::Unreadable { name: None, .. }) {
                    Cause::Doubt
                } else {
                    Cause::Gap
                });
                inbox.push_front(*unfit);
                break;
            } else if is_versioned_open {
                cause = Some(Cause::Opened);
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
        while !is_stale && let Some(notice) = earlier.pop_front() {
            if let Err(unfit) = self.pass_on(notice) {
                is_stale = !matches!(*unfit, Notice::Unreadable { name: None, .. });
                earlier.extend(is_stale.then_some(*unfit));
                earlier.rotate_right(is_stale.into());
            }
        }
        // A snapshot cannot stand in for an event that changes no state.
        let (stateless, folded): (Vec<_>, Vec<_>) =
            earlier.into_iter().partition(|it| matches!(it, Notice::Event(event) if is_stateless(event)));
        stateless.into_iter().rev().for_each(|notice| inbox.push_front(notice));

        let mut outcomes = Vec::new();
        self.subscription.handle.clone().replace(|session| {
            if let Cause::Joined(_) = cause {
                session.forget_contexts();
            }
            outcomes.extend(folded.into_iter().filter_map(|notice| self.fold(notice, session)));
            let differs = current.is_some_and(|it| self.adopt(&it, cause == Cause::Opened && !is_stale, session));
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

    /// Tells the calls whose echoes arrived just before their socket was lost.
    pub fn settle_echoes(&self, inbox: VecDeque<Notice>) {
        events(&inbox).filter_map(|event| self.subscription.echoes.recognise(event.clone()).1).for_each(give);
    }

    /// Applies an event and sends it to streams. It comes back if it does not fit.
    fn pass_on(&mut self, notice: Notice) -> Result<(), Box<Notice>> {
        let handle = self.subscription.handle.clone();
        let event = match notice {
            Notice::Event(event) => event,
            Notice::Unreadable {
                name: None | Some(EventName::Anchored(..) | EventName::HomeOpen | EventName::UserLogout),
                ..
            } => return Err(notice.into()),
            _ => return Ok(()),
        };
        let fit = handle.read(|session| session.fit(&event));
        if fit == Fit::Gap {
            return Err(Notice::Event(event).into());
        }
        self.remember(&event);
        let (accepted, outcome) = self.subscription.echoes.recognise(event);
        if fit == Fit::Next {
            handle.apply(
                &handle.read(|session| session.mirrored(accepted, handle.shared.settings.rules.max_contexts)),
                SystemTime::now(),
            );
        }
        outcome.into_iter().for_each(give);
        Ok(())
    }

    /// Applies an event and tells nobody.
    fn fold(&mut self, notice: Notice, session: &mut Session) -> Option<(Arc<Posting>, Outcome)> {
        let event = match notice {
            Notice::Event(event) => event,
            Notice::Unreadable { name: Some(name), .. } if name.switches_context() || name.is_ending() => {
                session.doubt_current();
                return None;
            }
            _ => return None,
        };
        self.remember(&event);
        let (accepted, outcome) = self.subscription.echoes.recognise(event);
        for change in session.mirrored(accepted, self.subscription.handle.shared.settings.rules.max_contexts) {
            session.apply(&change, SystemTime::now()).for_each(drop);
        }
        outcome
    }

    /// Returns whether streams would see a difference.
    fn adopt(&self, current: &Current, only_content: bool, session: &mut Session) -> bool {
        if current.contexts.iter().any(|it| it.opened.version.is_some()) {
            self.client.saw_a_version();
        }
        let lacking: Vec<_> = current.contexts.iter().filter(|it| session.lacks_content_of(it)).collect();
        if only_content {
            lacking.iter().for_each(|fetched| session.adopt_content(fetched));
            return !lacking.is_empty();
        }
        let outline = |Snapshot { contexts, current, .. }| {
            (current, contexts.iter().map(|it| (it.anchor.clone(), it.version.clone())).collect::<Vec<_>>())
        };
        let before = outline(session.snapshot());
        session.adopt(current, SystemTime::now());
        !lacking.is_empty() || outline(session.snapshot()) != before
    }

    fn remember(&mut self, event: &Event) {
        if matches!(event.action(), Action::Open(_)) && event.version.is_some() {
            self.client.saw_a_version();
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
