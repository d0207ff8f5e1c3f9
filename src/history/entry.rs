//! One request to a session, and what each subscriber made of it. Replicas send these to one another.

use std::{sync::Arc, time::SystemTime};

use indexmap::{IndexMap, map};
use serde::{Deserialize, Serialize};

use crate::session::Subscriber;

/// Text that callers chose is cut to this many characters.
const MAX_DETAIL: usize = 1024;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Entry {
    pub time: SystemTime,
    /// The event's place in its session, if it is an open that may imply others.
    pub open_at: Option<u64>,
    pub event_id: Option<Arc<str>>,
    pub name: String,
    pub anchor: String,
    /// As the audit log names them. Only the process that took the request knows.
    pub sender: Option<Arc<str>>,
    /// The name of the subscriber that sent it, or that it is about.
    pub subscriber: Option<Arc<str>>,
    /// The id of the subscriber that it is about, since names may repeat.
    pub subscription: Option<Arc<str>>,
    pub refusal: String,
    pub detail: String,
    pub receipts: Vec<Receipt>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Receipt {
    pub subscriber: Arc<str>,
    pub name: Option<Arc<str>>,
    pub state: State,
    pub status: u16,
}

/// Of two replicas' accounts, the later one here is the better informed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    NotSubscribed,
    NotConnected,
    Sent,
    Followed,
    Refused,
    TimedOut,
}

impl Entry {
    pub const SUBSCRIPTION_STEPS: [&str; 5] = ["subscribe", "renew", "connect", "disconnect", "unsubscribe"];

    pub(super) fn new(time: SystemTime, name: String) -> Self {
        let (open_at, event_id, anchor, sender, subscriber, subscription, refusal, detail, receipts) =
            Default::default();
        Self { time, open_at, event_id, name, anchor, sender, subscriber, subscription, refusal, detail, receipts }
    }

    pub fn is_about_a_subscription(&self) -> bool {
        self.event_id.is_none() && Self::SUBSCRIPTION_STEPS.contains(&&*self.name)
    }

    pub(super) fn with_detail(self, detail: &str) -> Self {
        Self { detail: detail.chars().take(MAX_DETAIL).collect(), ..self }
    }

    /// Equal on every replica that has applied its change.
    pub(super) fn identity(&self) -> (SystemTime, &str, Option<&Arc<str>>) {
        (self.time, &self.name, self.event_id.as_ref().or(self.subscription.as_ref()))
    }

    /// An estimate of the memory that it takes.
    pub(super) fn size(&self) -> usize {
        let texts = self.name.len() + self.anchor.len() + self.detail.len();
        size_of::<Self>()
            + 128
            + self.receipts.len() * size_of::<Receipt>()
            + texts
            + self.event_id.as_ref().map_or(0, |it| it.len())
    }

    pub(super) fn note(&mut self, receipt: Receipt) {
        match self.receipts.iter_mut().find(|it| it.subscriber == receipt.subscriber) {
            Some(known) if (known.state, known.status) < (receipt.state, receipt.status) => *known = receipt,
            Some(_) => {}
            None => self.receipts.push(receipt),
        }
    }
}

impl Receipt {
    pub fn of(subscriber: &Subscriber, state: State, status: u16) -> Self {
        Self { subscriber: subscriber.id.0.clone(), name: subscriber.terms.name.clone(), state, status }
    }

    pub fn subscriber_name(&self) -> &str {
        self.name.as_deref().unwrap_or(Subscriber::UNNAMED)
    }
}

/// What several processes know, as one history. Oldest first.
pub fn merged(entries: Vec<Entry>) -> Vec<Entry> {
    let mut all = IndexMap::new();
    for entry in &entries {
        match all.entry(entry.identity()) {
            map::Entry::Vacant(place) => drop(place.insert(entry.clone())),
            map::Entry::Occupied(place) => {
                let known: &mut Entry = place.into_mut();
                known.sender = known.sender.take().or(entry.sender.clone());
                known.subscriber = known.subscriber.take().or(entry.subscriber.clone());
                entry.receipts.iter().for_each(|receipt| known.note(receipt.clone()));
            }
        }
    }
    let mut all: Vec<_> = all.into_values().collect();
    all.sort_by_key(|entry| entry.time);
    all.split_off(all.len().saturating_sub(super::LENGTH))
}
