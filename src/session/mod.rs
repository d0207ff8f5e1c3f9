//! The rules of a FHIRcast session, with no sockets, tasks, clock or randomness.
//!
//! A session changes in two steps. [`Session::decide`] checks a [`Command`] against the state and
//! returns the [`Change`]s that follow from it, changing nothing. [`Session::apply`] folds a change
//! into the state and cannot fail. Whoever orders events sits between the two.
//!
//! A session holds its open [`Context`]s, each with its [`Content`]; its [`Subscriber`]s, which outlive
//! their connections; the [`replay`] for those who join; and the answers to [`retries`]. [`checks`]
//! has the guards. [`mirror`], [`hearsay`] and [`forwarding`] are for a session that another hub
//! decides, and [`stored`] is for one that is kept in NATS.

mod apply;
mod attributes;
mod checks;
mod command;
mod content;
mod context;
mod decide;
mod findings;
mod forwarding;
mod hearsay;
mod identity;
mod milestone;
mod mirror;
#[cfg(test)]
mod model_test;
mod open;
mod replay;
mod retries;
mod revisions;
mod rules;
mod second_results;
mod shown;
pub mod stored;
mod subscriber;
mod subscribing;
mod version;
mod whereabouts;

use std::{collections::BTreeMap, sync::Arc, time::SystemTime};

pub use apply::{Applied, Effect};
pub use command::{Accepted, Answer, Change, Command, Decision, Departure, Environment};
pub use content::Content;
pub use context::{Context, Unseen};
use foldhash::fast::RandomState;
pub use forwarding::{Footing, Suspension};
use hearsay::Hearsay;
use indexmap::IndexMap;
pub use milestone::{Milestone, MilestoneKind};
pub use mirror::Fit;
pub use open::{IMPLIED, Open};
use replay::Replay;
pub use replay::Replayed;
use retries::Retries;
use revisions::Revisions;
pub use rules::Rules;
pub use shown::Shown;
pub use subscriber::{Channel, ConnectionId, Subscriber, SubscriberId, Terms};
pub use version::{cannot_be_of_another_opening, opening_mark};
use whereabouts::Whereabouts;

use crate::{
    fhir::{RawJson, Reference, Systems},
    protocol::{Event, RetryKey, timestamp},
};

/// Everything that is known about one topic.
#[derive(Clone, Debug)]
pub struct Session {
    topic: Arc<str>,
    /// All replicas of a hub must have the same.
    systems: Arc<Systems>,
    /// In the order in which they were last opened.
    contexts: IndexMap<Reference, Arc<Context>, RandomState>,
    /// The sum of the contexts' sizes.
    context_bytes: usize,
    current: Option<Reference>,
    replay: Replay,
    latest_open_time: Option<jiff::Timestamp>,
    latest_ending_time: Option<jiff::Timestamp>,
    latest_switch: Option<Switch>,
    /// Nothing was opened since a logout.
    logged_out: bool,
    subscribers: IndexMap<SubscriberId, Subscriber, RandomState>,
    /// The closes and logouts that some subscriber may have missed, by position.
    endings: BTreeMap<u64, Event>,
    retries: Retries,
    position: u64,
    last_active: SystemTime,
    /// Only in the copy of a session that another hub decides.
    hearsay: Option<Box<Hearsay>>,
    /// Until they are taken. They are not stored.
    milestones: Vec<Milestone>,
}

/// An open or close, which its sender may resend once a SyncError has named it.
#[derive(Clone, Debug)]
struct Switch {
    event: Event,
    key: Option<RetryKey>,
    disputed: bool,
}

/// What is open in a session at one moment. It shares the contexts, so taking one is cheap.
#[derive(Clone, Debug)]
pub struct Snapshot {
    pub topic: Arc<str>,
    pub contexts: Vec<Arc<Context>>,
    pub current: Option<Reference>,
}

impl Session {
    pub fn new(topic: Arc<str>, systems: Arc<Systems>) -> Self {
        Self {
            topic,
            systems,
            contexts: IndexMap::default(),
            context_bytes: 0,
            current: None,
            replay: Replay::default(),
            latest_open_time: None,
            latest_ending_time: None,
            latest_switch: None,
            logged_out: false,
            subscribers: IndexMap::default(),
            endings: BTreeMap::new(),
            retries: Retries::default(),
            position: 0,
            last_active: SystemTime::UNIX_EPOCH,
            hearsay: None,
            milestones: Vec::new(),
        }
    }

    pub fn topic(&self) -> &Arc<str> {
        &self.topic
    }

    /// The same session with nothing in it.
    pub fn blank(&self) -> Self {
        Self {
            hearsay: self.hearsay.as_ref().map(|_| Box::default()),
            ..Self::new(self.topic.clone(), self.systems.clone())
        }
    }

    pub fn context(&self, anchor: &Reference) -> Option<&Arc<Context>> {
        self.contexts.get(anchor)
    }

    pub fn anchors(&self) -> impl ExactSizeIterator<Item = &Reference> {
        self.contexts.keys()
    }

    pub fn current(&self) -> Option<&Arc<Context>> {
        self.context(self.current.as_ref()?)
    }

    pub fn subscriber(&self, id: &SubscriberId) -> Option<&Subscriber> {
        self.subscribers.get(id)
    }

    pub fn subscribers(&self) -> impl Iterator<Item = &Subscriber> {
        self.subscribers.values()
    }

    /// How many events there have been.
    pub fn position(&self) -> u64 {
        self.position
    }

    /// The event that `change` would broadcast.
    pub fn event_of<'a>(&'a self, change: &'a Change) -> Option<&'a Event> {
        match change {
            Change::Event(accepted) => Some(&accepted.event),
            Change::Resent => self.latest_switch.as_ref().map(|it| &it.event),
            _ => None,
        }
    }

    pub fn snapshot(&self) -> Snapshot {
        Snapshot {
            topic: self.topic.clone(),
            contexts: self.contexts.values().cloned().collect(),
            current: self.current.clone(),
        }
    }

    /// The closes and logouts that `subscriber` takes and has not confirmed, with their positions.
    pub fn missed_by<'a>(&'a self, subscriber: &'a Subscriber) -> impl Iterator<Item = (u64, &'a Event)> {
        let missed =
            subscriber.unconfirmed.iter().filter_map(|position| Some((*position, self.endings.get(position)?)));
        missed.filter(|(_, ending)| subscriber.terms.events.wants(&ending.name))
    }

    /// Whether it has a subscription or a context.
    pub fn is_known(&self) -> bool {
        !self.subscribers.is_empty() || !self.contexts.is_empty()
    }

    /// Whether nothing would be lost by forgetting it.
    pub fn is_blank(&self) -> bool {
        !self.is_known()
            && self.retries.is_empty()
            && self.replay.is_empty()
            && self.hearsay.as_ref().is_none_or(|it| it.is_empty())
    }

    /// An estimate of the memory that it takes.
    pub fn size(&self) -> usize {
        const BOOKKEEPING: usize = 1024;
        let subscribers: usize = self.subscribers().map(Subscriber::size).sum();
        let endings: usize = self.endings.values().map(Event::size).sum();
        // An open is counted with its context.
        let switch = self.latest_switch.iter().filter(|it| it.event.name.is_ending());
        let switch: usize = switch.map(|it| it.event.size()).sum();
        let hearsay = self.hearsay.as_ref().map_or(0, |it| it.size());
        BOOKKEEPING
            + hearsay
            + self.context_bytes
            + subscribers
            + endings
            + switch
            + self.replay.size()
            + self.retries.size()
    }

    /// Subscribers ignore an event that is older than their context, so a sender's slow clock would
    /// leave them on the old patient. Such an event is moved to just after the latest open, and an
    /// open past the latest close or logout as well.
    pub fn in_time(&self, mut event: Event) -> Event {
        let earliest = self.latest_open_time.max(self.latest_ending_time.filter(|_| event.name.is_open()));
        let is_later = |earliest: &jiff::Timestamp| timestamp::read(&event.timestamp).is_some_and(|it| it < *earliest);
        let moved: Option<RawJson> = earliest.filter(is_later).map(timestamp::just_after);
        event.timestamp = moved.unwrap_or(event.timestamp);
        event
    }

    pub fn has_connected_subscriber(&self) -> bool {
        self.subscribers().any(|subscriber| subscriber.connection.is_some())
    }
}
