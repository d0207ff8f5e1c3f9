//! One session's lock, which is never held across I/O, and the clock and queues around it.

use std::{
    cell::RefCell,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    time::{Instant, SystemTime},
};

use parking_lot::Mutex;

use super::{Address, Delivery, Shared, new_id, queue::Queue, queues::Queues, rate::Rate};
use crate::{
    delivery::{self, Connection, Link, LiveSession, Outgoing},
    history::History,
    protocol::{Error, Reason},
    session::{
        Accepted, Answer, Change, Command, ConnectionId, Decision, Environment, Milestone, MilestoneKind, Session,
    },
    telemetry::GaugeShare,
};

pub struct SessionHandle {
    pub address: Address,
    pub shared: Arc<Shared>,
    pub history: Arc<History>,
    /// How many [`SessionGuard`](super::SessionGuard)s it has.
    pub(super) users: AtomicUsize,
    pub(super) last_used: Mutex<Instant>,
    /// Held while its due commands are being committed.
    pub(super) maintaining: tokio::sync::Mutex<()>,
    /// Whether all-topics streams and work groups have it.
    pub(super) is_covered: AtomicBool,
    changed: tokio::sync::Notify,
    state: Mutex<State>,
}

struct State {
    live: LiveSession,
    queues: Queues,
    rate: RefCell<Rate>,
    memory: GaugeShare,
    known: GaugeShare,
    subscriptions: GaugeShare,
}

/// What an [`Order`](super::Order) can do.
impl SessionHandle {
    pub fn read<T>(&self, look: impl FnOnce(&Session) -> T) -> T {
        look(self.state.lock().live.session())
    }

    pub fn decide(&self, command: &Command, now: SystemTime) -> Result<Decision, Error> {
        self.decide_in(&self.state.lock(), command, now)
    }

    /// Applies changes that were decided at `at`, and sends connections what follows from them.
    pub fn apply(&self, changes: &[Change], at: SystemTime) {
        self.apply_in(&mut self.state.lock(), changes, at, &self.shared.environment());
    }

    /// Both under one hold of the lock, for a command that needs no other order.
    pub fn decide_and_apply(&self, command: &Command) -> Result<Answer, Error> {
        let mut state = self.state.lock();
        let env = self.shared.environment();
        let Decision { changes, answer } = self.decide_in(&state, command, env.now)?;
        self.apply_in(&mut state, &changes, env.now, &env);
        Ok(answer)
    }

    /// For when the events that led to a state cannot be had. `rewrite` says whether it made a
    /// difference, and connections are then brought up to date.
    pub fn replace(&self, rewrite: impl FnOnce(&mut Session) -> bool) {
        self.deliver(|live, env| live.replace(rewrite, env));
    }

    /// Sends connections a SyncError that has no place in the session's order.
    pub fn announce(&self, accepted: &Accepted) {
        self.shared.metrics.count_event(&accepted.event.name);
        let change = [Change::Event(accepted.clone())];
        self.read(|session| self.remember(Self::entries_of(&change, session, SystemTime::now()), &Vec::new(), session));
        self.deliver(|live, env| live.pass_on(accepted, env));
    }

    /// Tells connections, if this takes the link up or down.
    pub fn set_link(&self, link: Link) {
        self.deliver(|live, env| live.set_link(link, env));
    }

    /// Ends every connection, once it has read what waits for it.
    pub fn end_connections(&self, error: &Error) {
        self.state.lock().queues.fail_all(error);
    }
}

/// What concerns the hub's [`Observer`](super::Observer).
impl SessionHandle {
    pub fn is_covered(&self) -> bool {
        self.is_covered.load(SeqCst)
    }

    pub async fn until(&self, holds: impl Fn(&Session) -> bool) {
        loop {
            let changed = self.changed.notified();
            if self.read(&holds) {
                return;
            }
            changed.await;
        }
    }

    pub fn note_open_contexts(&self, at: SystemTime) {
        self.read(|session| self.report(session.milestones_of_all(MilestoneKind::Opened, at)));
    }

    /// For changes that are decided and about to be stored, so that their tasks can be stored meanwhile.
    pub fn foresee(&self, changes: &[Change]) {
        let Some(observer) = self.shared.observer() else { return };
        self.read(|session| {
            let opens = changes.iter().filter_map(|change| session.opening_by(change));
            opens.for_each(|open| observer.foresee(self.address.key, open, session.position() + 1));
        });
    }

    /// For before the records that led to its state can go.
    pub async fn settle_milestones(&self) -> Result<(), Error> {
        let Some(observer) = self.shared.observer() else { return Ok(()) };
        observer.settle(self.address.key).await
    }

    fn report(&self, milestones: Vec<Milestone>) {
        if !milestones.is_empty()
            && let Some(observer) = self.shared.observer()
        {
            observer.note(self, milestones);
        }
    }
}

impl SessionHandle {
    pub(super) fn new(address: Address, shared: Arc<Shared>, history: Arc<History>) -> Self {
        let state = State {
            live: LiveSession::new(
                Session::new(address.topic.clone(), shared.settings.systems.clone()),
                Instant::now(),
            ),
            queues: Queues::default(),
            rate: Rate::new(shared.settings.max_rate).into(),
            memory: GaugeShare::new(&shared.metrics.session_bytes, 0),
            known: GaugeShare::new(&shared.metrics.sessions, 0),
            subscriptions: GaugeShare::new(&shared.metrics.subscriptions, 0),
        };
        let (users, last_used) = (AtomicUsize::new(0), Instant::now().into());
        let (is_covered, changed) = (AtomicBool::new(!shared.settings.is_upstream), Default::default());
        Self {
            address,
            shared,
            history,
            users,
            last_used,
            maintaining: Default::default(),
            is_covered,
            changed,
            state: Mutex::new(state),
        }
    }

    pub(super) fn inspect<T>(&self, look: impl FnOnce(&LiveSession) -> T) -> T {
        look(&self.state.lock().live)
    }

    /// Takes one step in the session, and queues what that returns.
    pub(super) fn deliver(&self, step: impl FnOnce(&mut LiveSession, &delivery::Environment) -> Outgoing) {
        let mut state = self.state.lock();
        let env = self.shared.environment();
        let outgoing = step(&mut state.live, &env);
        self.send(&mut state, outgoing, &env);
    }

    /// Takes a step that sends nothing.
    pub(super) fn update(&self, step: impl FnOnce(&mut LiveSession)) {
        self.deliver(|live, _| {
            step(live);
            Vec::new()
        });
    }

    pub(super) fn add(&self, id: ConnectionId, connection: Connection, queue: Arc<Queue>) {
        let State { live, queues, .. } = &mut *self.state.lock();
        live.add(id, connection);
        queues.insert(id, queue);
    }

    /// Adds and starts a connection, unless it is there. Returns what must precede all that it is now sent.
    pub(super) fn add_started(&self, id: ConnectionId, connection: Connection, queue: Arc<Queue>) -> Vec<Delivery> {
        let State { live, queues, .. } = &mut *self.state.lock();
        if live.has(id) {
            return Vec::new();
        }
        live.add(id, connection);
        queues.insert(id, queue);
        let env = self.shared.environment();
        Queues::share(live.start(id, &env), &env, &self.shared.metrics).map(|(_, delivery)| delivery).collect()
    }

    /// Adds and starts a connection whose queue is being read already, unless it is there.
    pub(super) fn add_running(&self, id: ConnectionId, connection: Connection, queue: Arc<Queue>) {
        let mut state = self.state.lock();
        if !state.live.has(id) {
            state.live.add(id, connection);
            state.queues.insert(id, queue);
            let env = self.shared.environment();
            let outgoing = state.live.start(id, &env);
            self.send(&mut state, outgoing, &env);
        }
    }

    /// Sends what is due, and sheds stalled subscribers if `memory_is_tight`.
    pub(super) fn tick(&self, memory_is_tight: bool) {
        let State { live, queues, .. } = &mut *self.state.lock();
        let env = self.shared.environment();
        queues.send(live.tick(&env), live, &env, &self.shared.metrics);
        if memory_is_tight {
            queues.shed_stalled(live, env.instant);
        }
    }

    fn decide_in(&self, state: &State, command: &Command, now: SystemTime) -> Result<Decision, Error> {
        let (Shared { settings, budget, metrics, .. }, session) = (&*self.shared, state.live.session());
        let admit = |bytes| {
            let max = settings.max_sessions;
            if !session.is_known() && metrics.sessions.get() >= max as i64 {
                return Err(Reason::LimitReached.because(format!(
                    "the hub already has {max} sessions, the limit of --max-sessions; try again later"
                )));
            }
            budget.require(bytes)?;
            state.rate.borrow_mut().take(Instant::now())
        };
        session.decide(command, &Environment { rules: &settings.rules, now, new_id: &new_id, admit: &admit })
    }

    fn apply_in(&self, state: &mut State, changes: &[Change], at: SystemTime, env: &delivery::Environment) {
        if changes.is_empty() {
            return;
        }
        for event in changes.iter().filter_map(|change| state.live.session().event_of(change)) {
            self.shared.metrics.count_event(&event.name);
        }
        let entries = Self::entries_of(changes, state.live.session(), at);
        let outgoing = state.live.apply(changes, at, env);
        self.remember(entries, &outgoing, state.live.session());
        self.send(state, outgoing, env);
    }

    fn send(&self, state: &mut State, outgoing: Outgoing, env: &delivery::Environment) {
        self.warn_of_private_ones(&outgoing, state.live.session());
        state.queues.send(outgoing, &mut state.live, env, &self.shared.metrics);
        let milestones = state.live.take_milestones();
        self.report(milestones);
        self.changed.notify_waiters();
        let session = state.live.session();
        state.memory.set(if session.is_blank() { 0 } else { session.size() });
        state.known.set(session.is_known().into());
        state.subscriptions.set(session.subscribers().count());
        if state.live.has_departures_to_record() {
            let _ = self.shared.maintain_soon.send(self.address.key);
        }
    }
}
