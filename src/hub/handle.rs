//! One session and the connections that follow it, under one lock that is never held across I/O.

use std::{
    cell::{LazyCell, RefCell},
    sync::{Arc, atomic::AtomicUsize},
    time::{Duration, Instant, SystemTime},
};

use parking_lot::Mutex;

use super::{
    Address, Broadcast, Delivery, Ending, Link, Shared, new_id,
    outlet::{Outlet, Phase, Role, Watcher},
    rate::Rate,
};
use crate::{
    protocol::{Error, Reason},
    session::{Answer, Applied, Change, Command, ConnectionId, Decision, Effect, Environment, Session},
    telemetry::GaugeShare,
};

/// When memory is short, a subscriber that has left an event waiting this long is dropped.
const STALL: Duration = Duration::from_secs(2);

pub struct SessionHandle {
    pub address: Address,
    pub shared: Arc<Shared>,
    pub(super) users: AtomicUsize,
    /// Held while its due_commands are being done.
    pub(super) maintaining: tokio::sync::Mutex<()>,
    state: Mutex<State>,
}

struct State {
    session: Session,
    outlets: Vec<Outlet>,
    link: Link,
    link_since: Instant,
    last_used: Instant,
    rate: RefCell<Rate>,
    memory: GaugeShare,
    known: GaugeShare,
    subscriptions: GaugeShare,
}

impl SessionHandle {
    pub(super) fn new(address: Address, shared: Arc<Shared>, link: Link) -> Self {
        let state = State {
            session: Session::new(address.topic.clone()),
            outlets: Vec::new(),
            link,
            link_since: Instant::now(),
            last_used: Instant::now(),
            rate: Rate::new(shared.settings.max_rate).into(),
            memory: GaugeShare::new(&shared.metrics.session_bytes, 0),
            known: GaugeShare::new(&shared.metrics.sessions, 0),
            subscriptions: GaugeShare::new(&shared.metrics.subscriptions, 0),
        };
        Self { address, shared, users: AtomicUsize::new(0), maintaining: Default::default(), state: Mutex::new(state) }
    }

    pub fn read<T>(&self, look: impl FnOnce(&Session) -> T) -> T {
        look(&self.state.lock().session)
    }

    /// Decides and applies in one step.
    pub fn commit_locally(&self, command: &Command) -> Result<Answer, Error> {
        let mut state = self.state.lock();
        let now = SystemTime::now();
        let Decision { changes, answer } = state.decide(command, now, &self.shared)?;
        state.apply(&changes, now, &self.shared);
        self.settle(&mut state);
        Ok(answer)
    }

    pub fn decide(&self, command: &Command, now: SystemTime) -> Result<Decision, Error> {
        self.state.lock().decide(command, now, &self.shared)
    }

    /// Applies changes that were decided at `at`, and sends subscribers what follows from them.
    pub fn apply(&self, changes: &[Change], at: SystemTime) {
        self.change(|state| state.apply(changes, at, &self.shared));
    }

    /// Changes the session and tells nobody. [`Self::resynchronise`] must follow.
    pub fn rewrite<T>(&self, rewrite: impl FnOnce(&mut Session) -> T) -> T {
        self.change(|state| rewrite(&mut state.session))
    }

    /// Brings subscribers to the session's state when the events that led there cannot be had.
    pub fn resynchronise(&self) {
        self.change(|State { session, outlets, link, .. }| {
            for outlet in outlets {
                let had_events = outlet.is_flowing();
                outlet.follow_subscriber(None, session, &self.shared);
                if outlet.is_socket() && had_events && outlet.is_flowing() {
                    outlet.warn("events were missed; get the current context again", session, &self.shared);
                    outlet.bring_up_to_date(session, &self.shared);
                } else if *link == Link::Live || outlet.subscriber().is_none() {
                    // A stream on a link that is down has a snapshot to come.
                    outlet.send_snapshot(session);
                }
            }
        });
    }

    /// Tells subscribers, if this takes the link up or down.
    pub fn set_link(&self, new: Link) {
        self.change(|State { session, outlets, link, link_since, .. }| {
            let was_live = std::mem::replace(link, new) == Link::Live;
            if was_live == (*link == Link::Live) {
                return;
            }
            *link_since = Instant::now();
            for outlet in outlets.iter_mut().filter(|it| matches!(it.phase, Phase::Waiting | Phase::Flowing)) {
                match (&outlet.role, &*link) {
                    (Role::Socket(_), Link::Down(why)) => outlet.warn(why, session, &self.shared),
                    (Role::Stream(..), _) => outlet.report_link(link, session),
                    // A watcher hears of its hub's link.
                    _ => {}
                }
            }
        });
    }

    /// Ends every socket and stream of this session, once each has read what waits for it.
    pub fn end_connections(&self, error: &Error) {
        for outlet in &self.state.lock().outlets {
            outlet.queue.end(Ending::Failed(error.clone()));
        }
    }

    /// Once the link has been down this long, closes the sockets that no SyncError has told of it.
    pub fn close_unwarned_after(&self, patience: Duration) {
        let State { outlets, link, link_since, .. } = &*self.state.lock();
        if let Link::Down(why) = link
            && link_since.elapsed() >= patience
        {
            let unwarned = outlets.iter().filter(|outlet| outlet.cannot_be_warned());
            unwarned.for_each(|outlet| outlet.queue.end(Ending::Failed(Error::unavailable(&**why))));
        }
    }

    /// How long it is since anyone used it.
    pub fn idle_for(&self) -> Duration {
        self.state.lock().last_used.elapsed()
    }

    pub fn has_connection(&self, connection: ConnectionId) -> bool {
        self.state.lock().outlets.iter().any(|outlet| outlet.connection == connection)
    }

    pub(super) fn has_subscribers_here(&self) -> bool {
        self.state.lock().outlets.iter().any(|outlet| outlet.subscriber().is_some())
    }

    pub(super) fn mark_used(&self) {
        self.state.lock().last_used = Instant::now();
    }

    pub(super) fn add_outlet(&self, outlet: Outlet) {
        let outlets = &mut self.state.lock().outlets;
        outlets.reserve_exact(1);
        outlets.push(outlet);
    }

    /// Returns the snapshot that must precede whatever the watcher is now sent.
    pub(super) fn add_watcher(&self, watcher: &Watcher) -> Option<Delivery> {
        let State { session, outlets, .. } = &mut *self.state.lock();
        if outlets.iter().any(|outlet| outlet.connection == watcher.connection) {
            return None;
        }
        outlets.push(Outlet::new(watcher.connection, Role::Watcher, watcher.events.clone(), watcher.queue.clone()));
        (session.anchors().len() > 0).then(|| Delivery::Snapshot(Box::new(session.snapshot())))
    }

    pub(super) fn refresh_watchers(&self) {
        self.change(|State { session, outlets, .. }| {
            let watchers = outlets.iter_mut().filter(|it| it.subscriber().is_none() && session.anchors().len() > 0);
            watchers.for_each(|watcher| watcher.send_snapshot(session));
        });
    }

    pub(super) fn with_outlet(&self, connection: ConnectionId, act: impl FnOnce(&mut Outlet, &Session, &Link)) {
        self.change(|State { session, outlets, link, .. }| {
            if let Some(outlet) = outlets.iter_mut().find(|outlet| outlet.connection == connection) {
                act(outlet, session, link);
            }
        });
    }

    pub(super) fn has_due_commands(&self, now: SystemTime) -> bool {
        self.state.lock().due_commands(now, &self.shared).next().is_some()
    }

    pub(super) fn due_commands(&self, now: SystemTime) -> Vec<Command> {
        self.state.lock().due_commands(now, &self.shared).collect()
    }

    /// Sends heartbeats that are due, and sheds stalled subscribers if `memory_is_tight`.
    pub(super) fn tick(&self, now: Instant, memory_is_tight: bool) {
        let State { session, outlets, link, .. } = &mut *self.state.lock();
        for outlet in outlets {
            if *link == Link::Live {
                outlet.beat(now, session, &self.shared);
            }
            if let Some(cutoff) = now.checked_sub(STALL).filter(|_| memory_is_tight) {
                outlet.depart_on(outlet.queue.shed_if_stalled(cutoff));
            }
        }
    }

    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        let result = change(&mut state);
        self.settle(&mut state);
        result
    }

    fn settle(&self, state: &mut State) {
        let session = &state.session;
        state.memory.set(if session.is_blank() { 0 } else { session.size() });
        state.known.set(session.is_known().into());
        state.subscriptions.set(session.subscribers().count());
        state.outlets.retain(|outlet| !matches!(outlet.phase, Phase::Ended));
        if state.link == Link::Live && state.outlets.iter().any(|outlet| matches!(outlet.phase, Phase::Departed(_))) {
            let _ = self.shared.maintain_soon.send(self.address.key);
        }
    }
}

impl State {
    fn decide(&self, command: &Command, now: SystemTime, shared: &Shared) -> Result<Decision, Error> {
        let admit = |bytes| {
            let max = shared.settings.max_sessions;
            if !self.session.is_known() && shared.metrics.sessions.get() >= max as i64 {
                return Err(Reason::LimitReached.because(format!("the hub has its {max} sessions; try again later")));
            }
            shared.budget.require(bytes)?;
            self.rate.borrow_mut().take(Instant::now())
        };
        self.session
            .decide(command, &Environment { rules: &shared.settings.rules, now, new_id: &new_id, admit: &admit })
    }

    fn apply(&mut self, changes: &[Change], at: SystemTime, shared: &Shared) {
        for change in changes {
            for effect in self.session.apply(change, at) {
                match effect {
                    Effect::Broadcast(applied) => self.fan_out(applied, shared),
                    Effect::Discarded => self.outlets.iter_mut().for_each(|it| it.send_snapshot(&self.session)),
                    Effect::Subscriber(id) => {
                        let of_subscriber = self.outlets.iter_mut().filter(|it| it.subscriber() == Some(&id));
                        of_subscriber.for_each(|it| it.follow_subscriber(Some(change), &self.session, shared));
                    }
                }
            }
        }
    }

    fn fan_out(&mut self, mut applied: Applied, shared: &Shared) {
        shared.metrics.count_event(&applied.event.name);
        if self.outlets.iter().all(Outlet::is_socket) {
            // Only streams are sent content, and sharing it would make the next update copy it.
            applied.opened = None;
        }
        let event = Broadcast::new(applied, false, shared);
        let implied = LazyCell::new(|| {
            let opens = self.session.implied_opens(&event.applied.event).into_iter();
            let unversioned =
                |open| Applied { opened: None, current: event.applied.current.clone(), ..self.session.applied(open) };
            opens.map(|open| Broadcast::new(unversioned(open), true, shared)).collect()
        });
        self.outlets.iter_mut().for_each(|outlet| outlet.offer(&event, &implied));
    }

    fn due_commands(&self, now: SystemTime, shared: &Shared) -> impl Iterator<Item = Command> {
        let expire = self.session.has_expired_parts(now, &shared.settings.rules).then_some(Command::Expire);
        expire.into_iter().chain(self.outlets.iter().filter_map(|outlet| outlet.due(&self.session)))
    }
}
