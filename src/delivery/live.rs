//! A session with the connections that follow it in this process.

use std::time::{Instant, SystemTime};

use super::{AllTopicsStream, Ending, Environment, Link, Message, News, Socket, TopicStream, View, news::Published};
use crate::{
    protocol::{Error, SyncError},
    session::{
        Accepted, Applied, Change, Command, ConnectionId, Departure, Effect, Milestone, Rules, Session, SubscriberId,
    },
};

const MAX_DEFERRED_REFUSALS: usize = 16;

/// What is to be sent, in order.
pub type Outgoing = Vec<(ConnectionId, Message)>;

pub enum Connection {
    Socket(Socket),
    TopicStream(TopicStream),
    AllTopics(AllTopicsStream),
}

pub struct LiveSession {
    session: Session,
    link: Link,
    link_since: Instant,
    slots: Vec<Slot>,
    /// Those whose SyncErrors could not be published yet, oldest first.
    refusals: Vec<(SubscriberId, SyncError)>,
}

struct Slot {
    id: ConnectionId,
    connection: Connection,
    /// Set from when the connection is gone until the session has learnt of that.
    departure: Option<Box<Departure>>,
}

impl LiveSession {
    pub fn new(session: Session, now: Instant) -> Self {
        Self { session, link: Link::Live, link_since: now, slots: Vec::new(), refusals: Vec::new() }
    }

    pub fn session(&self) -> &Session {
        &self.session
    }

    pub fn take_milestones(&mut self) -> Vec<Milestone> {
        self.session.take_milestones()
    }

    /// Folds in changes that were decided at `at`.
    pub fn apply(&mut self, changes: &[Change], at: SystemTime, env: &Environment) -> Outgoing {
        let mut outgoing = Vec::new();
        for (change, next) in changes.iter().zip(1..) {
            for effect in self.session.apply(change, at) {
                match effect {
                    Effect::Broadcast(mut applied) => {
                        if self.slots.iter().all(|slot| matches!(slot.connection, Connection::Socket(_))) {
                            // Only streams are sent content, and sharing it would make the next update copy it.
                            applied.context = None;
                        }
                        outgoing.reserve(self.slots.len());
                        self.tell(None, &News::Event(&Published::new(applied)), env, &mut outgoing);
                    }
                    // One snapshot will do for a run of them.
                    Effect::Discarded if matches!(changes.get(next), Some(Change::Evicted(_))) => {}
                    Effect::Discarded => self.tell(None, &News::Discarded, env, &mut outgoing),
                    Effect::Subscriber(id) => self.tell(None, &News::Subscription(&id, change), env, &mut outgoing),
                }
            }
        }
        outgoing
    }

    /// Sends a SyncError that has no place in the session's order. It still puts its event in doubt, which does no
    /// harm if other replicas never hear of it.
    pub fn pass_on(&mut self, Accepted { event, except, .. }: &Accepted, env: &Environment) -> Outgoing {
        self.session.dispute(&SyncError::read(event), except.as_ref());
        let applied = Applied { except: except.clone(), ..self.session.applied(event.clone()) };
        self.announce(None, &News::Event(&Published::new(applied)), env)
    }

    /// For when the events that led to a state cannot be had. `rewrite` says whether it made a difference.
    pub fn replace(&mut self, rewrite: impl FnOnce(&mut Session) -> bool, env: &Environment) -> Outgoing {
        if rewrite(&mut self.session) { self.announce(None, &News::Gap, env) } else { Vec::new() }
    }

    pub fn set_link(&mut self, link: Link, env: &Environment) -> Outgoing {
        if std::mem::replace(&mut self.link, link).is_live() == self.link.is_live() {
            return Vec::new();
        }
        self.link_since = env.instant;
        self.announce(None, &News::Link, env)
    }

    pub fn tick(&mut self, env: &Environment) -> Outgoing {
        self.announce(None, &News::Tick(env.instant.saturating_duration_since(self.link_since)), env)
    }

    /// A connection is added before its request is decided, so that it misses nothing after that.
    pub fn add(&mut self, id: ConnectionId, connection: Connection) {
        self.slots.reserve_exact(1);
        self.slots.push(Slot { id, connection, departure: None });
    }

    /// Tells a connection that its request has been answered.
    pub fn start(&mut self, id: ConnectionId, env: &Environment) -> Outgoing {
        self.announce(Some(id), &News::Started, env)
    }

    /// Notes that a socket did not follow an event, even if its SyncError cannot be published.
    pub fn note_refusal(&mut self, id: ConnectionId, event_id: &str, env: &Environment) -> Outgoing {
        self.announce(Some(id), &News::Refused(event_id), env)
    }

    /// Makes a refusal one of the [`Self::due_commands`].
    pub fn defer_refusal(&mut self, subscriber: SubscriberId, failure: SyncError) {
        if self.refusals.len() < MAX_DEFERRED_REFUSALS {
            self.refusals.push((subscriber, failure));
        }
    }

    /// Sends a SyncError to one socket alone.
    pub fn send_sync_error(&self, id: ConnectionId, failure: &SyncError, env: &Environment) -> Outgoing {
        let Some(Connection::Socket(socket)) = self.slots.iter().find(|it| it.id == id).map(|it| &it.connection) else {
            return Vec::new();
        };
        vec![(id, socket.sync_error(failure, &View { session: &self.session, link: &self.link, env }))]
    }

    /// Notes that a connection is gone. [`Self::due_commands`] then tells the session.
    pub fn depart(&mut self, id: ConnectionId, departure: Departure) {
        self.slots.retain(|slot| slot.id != id || slot.is_subscriber());
        if let Some(slot) = self.slots.iter_mut().find(|slot| slot.id == id) {
            slot.departure.get_or_insert_with(|| Box::new(departure));
        }
    }

    /// What the session has yet to learn from the passing of time and from its connections.
    pub fn due_commands(&self, now: SystemTime, rules: &Rules) -> impl Iterator<Item = Command> {
        let expire = self.session.has_expired_parts(now, rules).then_some(Command::Expire);
        let refusals =
            self.refusals.iter().cloned().map(|(subscriber, failure)| Command::Refuse { subscriber, failure });
        expire.into_iter().chain(refusals).chain(self.slots.iter().filter_map(|slot| slot.due_command(&self.session)))
    }

    /// Takes the outcome of a due command, which is then due no more.
    pub fn settle(&mut self, command: &Command, refusal: Option<Error>) -> Outgoing {
        let (id, ending) = match (command, refusal) {
            (Command::Disconnect { connection, .. }, _) => (*connection, Ending::Replaced),
            (Command::Subscribe { connection: Some(connection), .. }, Some(error)) => {
                (*connection, Ending::Failed(error))
            }
            (Command::Refuse { .. }, _) if !self.refusals.is_empty() => {
                self.refusals.remove(0);
                return Vec::new();
            }
            _ => return Vec::new(),
        };
        self.slots.extract_if(.., |slot| slot.id == id).map(|_| (id, Message::end(ending.clone()))).collect()
    }

    /// The departures of connections that `process` is listed with and does not have. On NATS, a
    /// connection's record may be stored after its request has given up.
    pub fn stray_connections(&self, process: u64) -> impl Iterator<Item = Command> {
        let listed = self.session.subscribers().filter_map(|it| it.connection);
        let stray = listed.filter(move |id| id.process == process && !self.has(*id));
        stray.map(|connection| Command::Disconnect { connection, departure: Departure::Normal })
    }

    pub fn has(&self, id: ConnectionId) -> bool {
        self.slots.iter().any(|slot| slot.id == id)
    }

    pub fn connection_count(&self) -> usize {
        self.slots.len()
    }

    pub fn has_subscribers_here(&self) -> bool {
        self.slots.iter().any(Slot::is_subscriber)
    }

    pub fn has_departures_to_record(&self) -> bool {
        self.link.is_live() && self.slots.iter().any(|slot| slot.departure.is_some())
    }

    fn announce(&mut self, only: Option<ConnectionId>, news: &News, env: &Environment) -> Outgoing {
        let mut outgoing = Vec::new();
        self.tell(only, news, env, &mut outgoing);
        outgoing
    }

    fn tell(&mut self, only: Option<ConnectionId>, news: &News, env: &Environment, outgoing: &mut Outgoing) {
        let view = View { session: &self.session, link: &self.link, env };
        self.slots.retain_mut(|slot| {
            let messages = if only.is_none_or(|id| id == slot.id) { slot.hear(news, &view) } else { Vec::new() };
            // A connection that fails is still listed in the session, until it has departed.
            let is_over = matches!(messages.last(), Some(Message::End(end)) if !matches!(**end, Ending::Failed(_)));
            outgoing.extend(messages.into_iter().map(|message| (slot.id, message)));
            !is_over
        });
    }
}

impl Slot {
    fn hear(&mut self, news: &News, view: &View) -> Vec<Message> {
        match (&mut self.connection, &self.departure) {
            (Connection::Socket(socket), None) => socket.hear(news, view),
            (Connection::TopicStream(stream), None) => stream.hear(news, view),
            (Connection::AllTopics(stream), None) => stream.hear(news, view),
            // One that was given up on for its silence may still be reading.
            (Connection::Socket(socket), Some(_)) => socket.denial(news, view).into_iter().collect(),
            (_, Some(_)) => Vec::new(),
        }
    }

    fn due_command(&self, session: &Session) -> Option<Command> {
        match (&self.connection, &self.departure) {
            (_, Some(how)) => Some(Command::Disconnect { connection: self.id, departure: (**how).clone() }),
            (Connection::Socket(socket), None) => socket.due_command(session),
            (Connection::TopicStream(stream), None) => stream.due_command(session),
            (Connection::AllTopics(_), None) => None,
        }
    }

    fn is_subscriber(&self) -> bool {
        !matches!(self.connection, Connection::AllTopics(_))
    }
}
