//! Brings a socket to where it would be had it been there all along.

use std::sync::Arc;

use super::{Message, View, recipient::Recipient};
use crate::{
    protocol::{Event, EventName},
    session::{Replayed, Subscriber},
};

const LEFT_BEHIND: &str = "a change of patient was missed; get the current context again";

/// The closes and logouts that it may have missed and the opens that still hold, as they happened.
/// If those may leave it on an earlier patient, a SyncError follows.
pub fn from_the_start(recipient: &mut Recipient, subscriber: &Subscriber, view: &View) -> Vec<Message> {
    let session = view.session;
    recipient.events = subscriber.terms.events.clone();
    let mut events: Vec<_> = session.missed_by(subscriber).map(|(position, it)| (position, it.clone())).collect();
    events.extend(replay(recipient, &session.replay_for(subscriber)));
    events.sort_by_key(|(position, _)| *position);
    events.extend(warning(subscriber, view));
    // Only the receipt for the last of them shows that it has caught up.
    let numbered = events.iter().zip(1..);
    numbered
        .map(|((_, it), number)| recipient.message(Arc::new(session.applied(it.clone())), number == events.len()))
        .collect()
}

/// The opens of the events that it has just added. One that it had comes again only to undo a step back.
pub fn on_new_events(recipient: &mut Recipient, subscriber: &Subscriber, view: &View) -> Vec<Message> {
    let earlier = std::mem::replace(&mut recipient.events, subscriber.terms.events.clone());
    let mut due: Vec<&Replayed> = Vec::new();
    for next in view.session.replay_for(subscriber) {
        let leads_away =
            |it: &&Replayed| it.name() == EventName::HomeOpen || it.open.is_about_another_patient_than(&next.open);
        let is_back_home = next.name() == EventName::HomeOpen && !due.is_empty();
        if !earlier.wants(&next.name()) || due.iter().any(leads_away) || is_back_home {
            due.push(next);
        }
    }
    if due.is_empty() {
        return Vec::new();
    }
    let events = replay(recipient, &due).into_iter().chain(warning(subscriber, view));
    events.map(|(_, it)| recipient.message(Arc::new(view.session.applied(it)), false)).collect()
}

/// It goes to a socket whether or not that takes SyncErrors, since nothing else can tell it.
fn warning(subscriber: &Subscriber, view: &View) -> Option<(u64, Event)> {
    let session = view.session;
    session
        .is_left_behind(subscriber)
        .then(|| (session.position(), session.in_time(view.fault_of_the_hub(LEFT_BEHIND))))
}

/// An application may ignore an open that is older than its context, so one that is in doubt stays so.
fn replay(recipient: &mut Recipient, opens: &[&Replayed]) -> Vec<(u64, Event)> {
    recipient.screen.forget();
    let mut events = Vec::new();
    for (replayed, event) in opens.iter().filter_map(|it| Some((it, it.event()?))) {
        if let Some(shown) = replayed.shown.as_ref().filter(|_| !replayed.is_doubted) {
            recipient.screen.show(&replayed.open, shown.resource_type, &event.id);
        }
        events.push((replayed.position, event));
    }
    events
}
