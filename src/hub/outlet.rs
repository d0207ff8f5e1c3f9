//! One connection's place in one session: what it is sent, and when.

use std::{
    cell::LazyCell,
    sync::Arc,
    time::{Instant, SystemTime},
};

use super::{
    Broadcast, Delivery, Ending, Link, Shared, new_id,
    queue::{Overflow, Queue},
};
use crate::{
    protocol::{Event, EventFilter, EventName, SyncError, frame},
    session::{
        Applied, Change, Channel, Command, ConnectionId, Departure, Follower, Session, Subscriber, SubscriberId, Terms,
    },
};

/// A gRPC stream that follows every session, and is a subscriber of none.
#[derive(Clone)]
pub struct Watcher {
    pub connection: ConnectionId,
    pub events: EventFilter,
    pub queue: Arc<Queue>,
}

pub enum Role {
    Socket(SubscriberId),
    /// It keeps its terms, to join once the hub is within reach.
    Stream(SubscriberId, Box<Terms>),
    Watcher,
}

pub enum Phase {
    /// Its request has not been answered.
    Pending,
    /// A stream that has had no snapshot, since the link is down.
    Waiting,
    Flowing,
    /// Its connection is gone, which the session has yet to learn.
    Departed(Box<Departure>),
    /// The hub has ended it.
    Ended,
}

pub struct Outlet {
    pub connection: ConnectionId,
    pub role: Role,
    pub phase: Phase,
    pub queue: Arc<Queue>,
    follower: Follower,
    last_heartbeat: Instant,
}

impl Outlet {
    pub fn new(connection: ConnectionId, role: Role, events: EventFilter, queue: Arc<Queue>) -> Self {
        let phase = if matches!(role, Role::Watcher) { Phase::Flowing } else { Phase::Pending };
        Self { connection, role, phase, queue, follower: Follower::new(events), last_heartbeat: Instant::now() }
    }

    pub fn subscriber(&self) -> Option<&SubscriberId> {
        match &self.role {
            Role::Socket(subscriber) | Role::Stream(subscriber, _) => Some(subscriber),
            Role::Watcher => None,
        }
    }

    pub fn is_socket(&self) -> bool {
        matches!(self.role, Role::Socket(_))
    }

    pub fn is_flowing(&self) -> bool {
        matches!(self.phase, Phase::Flowing)
    }

    /// Sends the event if it was asked for, or else the opens that it implies.
    pub fn offer(
        &mut self,
        event: &Arc<Broadcast>,
        implied: &LazyCell<Vec<Arc<Broadcast>>, impl FnOnce() -> Vec<Arc<Broadcast>>>,
    ) {
        let Applied { event: source, except, .. } = &event.applied;
        if !self.is_flowing() || (except.is_some() && except.as_ref() == self.subscriber()) {
            return;
        }
        if self.follower.receives(source) {
            self.send(event.clone());
        } else if source.name.switches_context() && self.follower.takes_implied_opens() {
            for open in implied.iter() {
                if self.follower.receives_implied(&open.applied.event) {
                    self.send(open.clone());
                }
            }
        }
    }

    /// Follows a change to the subscription of a socket.
    pub fn follow_subscriber(&mut self, change: Option<&Change>, session: &Session, shared: &Shared) {
        let Role::Socket(id) = &self.role else { return };
        let Some(subscriber) = session.subscriber(id) else {
            let reason = match change {
                Some(Change::Unsubscribed { reason, .. }) => reason,
                _ => "the subscription has ended",
            };
            return self.end(Ending::Denied(frame::denial(session.topic(), &self.follower.events, reason)));
        };
        let is_ours = subscriber.connection == Some(self.connection);
        if matches!(self.phase, Phase::Pending) && is_ours {
            self.phase = Phase::Flowing;
            self.confirm(subscriber, session);
            self.bring_up_to_date(session, shared);
        } else if self.is_flowing() && !is_ours && subscriber.connection.is_some() {
            self.end(Ending::Replaced);
        } else if self.is_flowing() && matches!(change, Some(Change::Subscribed { .. })) {
            let earlier = std::mem::replace(&mut self.follower.events, subscriber.terms.events.clone());
            self.confirm(subscriber, session);
            self.replay(session, shared, |name| earlier.wants(name));
        }
    }

    /// Sends a socket the closes that it may have missed, and then what is open.
    pub fn bring_up_to_date(&mut self, session: &Session, shared: &Shared) {
        let Some(subscriber) = self.subscriber().and_then(|id| session.subscriber(id)) else { return };
        self.follower = Follower::new(subscriber.terms.events.clone());
        for (position, ending) in session.missed_by(subscriber) {
            if self.follower.events.wants(&ending.name) {
                self.send(Broadcast::new(Applied { position, ..session.applied(ending.clone()) }, false, shared));
            }
        }
        self.replay(session, shared, |_| false);
    }

    /// Tells a stream the state of its link, after a snapshot if that is live.
    pub fn report_link(&mut self, link: &Link, session: &Session) {
        if *link == Link::Live {
            self.phase = Phase::Flowing;
            self.send_snapshot(session);
        }
        self.push(Delivery::Status(link.clone()));
    }

    pub fn send_snapshot(&mut self, session: &Session) {
        if self.is_flowing() && !self.is_socket() {
            self.push(Delivery::Snapshot(Box::new(session.snapshot())));
        }
    }

    /// Sends a SyncError to this connection alone.
    pub fn tell(&mut self, failure: &SyncError, session: &Session, shared: &Shared) {
        let event =
            failure.hub_event(new_id(), SystemTime::now(), session.topic().clone(), shared.settings.rules.profile);
        self.send_own(event, session, shared);
    }

    /// Tells a socket that takes SyncErrors of a fault of the hub's.
    pub fn warn(&mut self, diagnostics: &str, session: &Session, shared: &Shared) {
        if self.is_socket() && self.is_flowing() && self.follower.events.wants(&EventName::SyncError) {
            self.tell(&SyncError::without_event(&new_id(), "hub", diagnostics.into()), session, shared);
        }
    }

    /// Whether it is a socket that only a close can tell of a fault.
    pub fn cannot_be_warned(&self) -> bool {
        self.is_socket() && !self.follower.events.wants(&EventName::SyncError)
    }

    pub fn beat(&mut self, now: Instant, session: &Session, shared: &Shared) {
        let period = shared.settings.heartbeat_interval;
        if now >= self.last_heartbeat + period && self.is_flowing() && self.follower.events.wants(&EventName::Heartbeat)
        {
            // Counted from when it was due, so that ticks do not stretch the period.
            self.last_heartbeat = (self.last_heartbeat + period).max(now.checked_sub(period).unwrap_or(now));
            self.send_own(
                frame::heartbeat(new_id(), SystemTime::now(), session.topic().clone(), period),
                session,
                shared,
            );
        }
    }

    /// What the session has yet to learn about this connection.
    pub fn due(&self, session: &Session) -> Option<Command> {
        let connection = self.connection;
        match (&self.phase, &self.role) {
            (Phase::Departed(departure), _) => {
                Some(Command::Disconnect { connection, departure: (**departure).clone() })
            }
            (Phase::Flowing, Role::Stream(subscriber, terms)) if session.subscriber(subscriber).is_none() => {
                Some(Command::Subscribe {
                    subscriber: subscriber.clone(),
                    terms: (**terms).clone(),
                    channel: Channel::Grpc,
                    connection: Some(connection),
                })
            }
            // Other replicas took this one for dead.
            (Phase::Flowing, Role::Socket(subscriber)) if session.subscriber(subscriber)?.connection.is_none() => {
                Some(Command::Restore { subscriber: subscriber.clone(), connection })
            }
            _ => None,
        }
    }

    pub fn depart(&mut self, departure: Departure) {
        match (&self.phase, &self.role) {
            (Phase::Departed(_) | Phase::Ended, _) => {}
            (_, Role::Watcher) => self.phase = Phase::Ended,
            _ => self.phase = Phase::Departed(Box::new(departure)),
        }
    }

    pub fn depart_on(&mut self, outcome: Result<(), Overflow>) {
        if outcome.is_err() {
            self.depart(Departure::Abnormal("fell too far behind and was disconnected"));
        }
    }

    pub fn end(&mut self, ending: Ending) {
        self.queue.end(ending);
        self.phase = Phase::Ended;
    }

    fn confirm(&mut self, subscriber: &Subscriber, session: &Session) {
        let lease = subscriber.terms.lease_end.and_then(|end| end.duration_since(SystemTime::now()).ok());
        let seconds = lease.unwrap_or_default().as_secs_f64().round().max(1.0) as u64;
        self.push(Delivery::Confirmation(frame::confirmation(session.topic(), &subscriber.terms.events, seconds)));
    }

    fn replay(&mut self, session: &Session, shared: &Shared, had: impl Fn(&EventName) -> bool) {
        for open in self.follower.catch_up(session, had) {
            self.send(Broadcast::new(Applied { opened: None, ..session.applied(open) }, false, shared));
        }
    }

    fn send_own(&mut self, event: Event, session: &Session, shared: &Shared) {
        self.send(Broadcast::new(session.applied(session.in_time(event)), false, shared));
    }

    fn send(&mut self, event: Arc<Broadcast>) {
        let spelling = self.follower.events.spelling(&event.applied.event.name).cloned();
        self.push(Delivery::Event(event, spelling));
    }

    fn push(&mut self, delivery: Delivery) {
        self.depart_on(self.queue.push(delivery));
    }
}
