//! Folds changes into a session.

use std::{collections::VecDeque, sync::Arc, time::SystemTime};

use super::{
    Accepted, Change, Channel, Context, Replayed, Session, Subscriber, SubscriberId, Switch, Terms,
    identity::are_other_patients,
};
use crate::{
    fhir::{Reference, ResourceType},
    protocol::{Action, Event, EventName, SyncError, timestamp},
};

/// What a change means for the session's subscribers.
#[derive(Debug)]
pub enum Effect {
    Broadcast(Applied),
    /// Contexts went away without an event.
    Discarded,
    /// The subscription of this subscriber began, changed, moved to another connection or ended.
    Subscriber(SubscriberId),
}

/// An event, with what the session knew once it was applied.
#[derive(Debug)]
pub struct Applied {
    pub event: Event,
    pub position: u64,
    pub current: Option<Reference>,
    /// For an open, the context with the content that it resumes.
    pub opened: Option<Arc<Context>>,
    /// For an update, what its DELETEs named.
    pub deleted: Vec<Reference>,
    pub except: Option<SubscriberId>,
    /// The hub derived it from an open that its receivers did not ask for.
    pub implied: bool,
}

impl Session {
    /// Folds in a change that was decided at `at`, and says what follows from it, in order.
    pub fn apply(&mut self, change: &Change, at: SystemTime) -> impl Iterator<Item = Effect> + use<> {
        let effect = match change {
            Change::Event(accepted) => Some(Effect::Broadcast(self.apply_event(accepted))),
            Change::Resent => self.latest_switch.as_ref().map(|it| Effect::Broadcast(self.applied(it.event.clone()))),
            Change::Evicted(anchor) => {
                self.remove_context(anchor);
                Some(Effect::Discarded)
            }
            Change::Expired => {
                let had_contexts = !self.contexts.is_empty();
                *self = Self::new(self.topic.clone());
                had_contexts.then_some(Effect::Discarded)
            }
            Change::Subscribed { subscriber, terms, channel } => {
                self.enrol(subscriber, terms, *channel, at);
                Some(Effect::Subscriber(subscriber.clone()))
            }
            Change::Connected { subscriber, connection } => {
                self.edit_subscriber(subscriber, |it| (it.connection, it.waiting_since) = (Some(*connection), None));
                Some(Effect::Subscriber(subscriber.clone()))
            }
            Change::Confirmed { subscriber, position, acknowledges } => {
                self.edit_subscriber(subscriber, |it| {
                    it.acknowledges |= acknowledges;
                    it.unconfirmed.retain(|ending| ending > position);
                });
                self.prune_endings();
                None
            }
            Change::Disconnected { subscriber } => {
                self.edit_subscriber(subscriber, |it| it.connection = None);
                Some(Effect::Subscriber(subscriber.clone()))
            }
            Change::Unsubscribed { subscriber, .. } => {
                let left = self.subscribers.shift_remove(subscriber);
                self.prune_endings();
                if left.is_none_or(|it| it.connection.is_none()) {
                    // A subscription that lapses unattended is no sign of life.
                    return [Some(Effect::Subscriber(subscriber.clone())), None].into_iter().flatten();
                }
                Some(Effect::Subscriber(subscriber.clone()))
            }
        };
        self.last_active = at;
        let abandoned = self.logged_out && !self.contexts.is_empty() && !self.has_connected_subscriber();
        if abandoned {
            self.discard_contexts();
        }
        [effect, abandoned.then_some(Effect::Discarded)].into_iter().flatten()
    }

    /// `event` as it stands in the session now.
    pub fn applied(&self, event: Event) -> Applied {
        let opened = match event.action() {
            Action::Open(anchor) => self.context(anchor).cloned(),
            _ => None,
        };
        Applied {
            event,
            position: self.position,
            current: self.current.clone(),
            opened,
            deleted: Vec::new(),
            except: None,
            implied: false,
        }
    }

    fn apply_event(&mut self, accepted: &Accepted) -> Applied {
        let event = &accepted.event;
        self.position = self.position.saturating_add(1);
        let mut deleted = Vec::new();
        match (event.action(), &event.name) {
            (Action::Open(anchor), _) => self.open_context(anchor, event),
            (Action::Close(anchor), _) => self.close_context(anchor),
            (Action::Update(anchor, update), _) => {
                self.edit_context(anchor, |it| deleted = it.update(update, event.version.clone()));
            }
            (Action::Select(anchor, selection), _) => {
                self.edit_context(anchor, |it| it.selection.clone_from(selection))
            }
            (Action::Notify, EventName::HomeOpen) => self.make_current(None, event),
            (Action::Notify, EventName::UserLogout) => self.log_out(),
            (Action::Notify, EventName::SyncError) => self.dispute(&SyncError::read(event).event_id),
            (Action::Notify, _) => {}
        }
        if event.name.switches_context() {
            self.latest_switch =
                Some(Switch { event: event.clone(), fingerprint: accepted.fingerprint, disputed: false });
        }
        if event.name.is_ending() {
            self.keep_until_confirmed(event);
        }
        if let Some(fingerprint) = accepted.fingerprint {
            self.retries.remember(fingerprint, accepted.answer());
        }
        Applied { deleted, except: accepted.except.clone(), ..self.applied(event.clone()) }
    }

    fn open_context(&mut self, anchor: &Reference, event: &Event) {
        let context = match self.remove_context(anchor) {
            Some(mut resumed) => {
                Arc::make_mut(&mut resumed).reopen(event.clone());
                resumed
            }
            None => Arc::new(Context::new(anchor.clone(), event.clone())),
        };
        self.context_bytes += context.size();
        self.contexts.insert(anchor.clone(), context);
        self.make_current(Some(anchor), event);
    }

    fn make_current(&mut self, anchor: Option<&Reference>, open: &Event) {
        self.current = anchor.cloned();
        self.logged_out = false;
        self.replay.retain(|replayed| replayed.event.name != open.name);
        self.replay.push(Replayed { event: open.clone(), closed: Vec::new(), overtaken_by: Default::default() });
        self.latest_open_time = timestamp::read(&open.timestamp).or(self.latest_open_time);
    }

    fn close_context(&mut self, anchor: &Reference) {
        if let Some(index) = self.replay.iter().position(|it| it.event.action().anchor() == Some(anchor))
            && let Some([earlier @ .., closed]) = self.replay.get_mut(..=index)
            && closed.event.entry_for(ResourceType::PATIENT).is_some()
        {
            for overtaken in earlier.iter_mut().filter(|it| are_other_patients(&it.event, &closed.event)) {
                overtaken.overtaken_by.insert(closed.event.name.to_string());
            }
        }
        self.remove_context(anchor);
        for replayed in &mut self.replay {
            if replayed.event.entry_naming(anchor).is_some() && !replayed.closed.contains(anchor) {
                replayed.closed.push(anchor.clone());
            }
        }
    }

    fn remove_context(&mut self, anchor: &Reference) -> Option<Arc<Context>> {
        let removed = self.contexts.shift_remove(anchor)?;
        self.context_bytes = self.context_bytes.saturating_sub(removed.size());
        self.current.take_if(|current| current == anchor);
        self.replay.retain(|replayed| replayed.event.action().anchor() != Some(anchor));
        Some(removed)
    }

    pub(super) fn edit_context(&mut self, anchor: &Reference, edit: impl FnOnce(&mut Context)) {
        if let Some(context) = self.contexts.get_mut(anchor) {
            let others = self.context_bytes.saturating_sub(context.size());
            edit(Arc::make_mut(context));
            self.context_bytes = others + context.size();
        }
    }

    fn log_out(&mut self) {
        self.logged_out = true;
        self.current = None;
        self.latest_switch = None;
        self.replay.clear();
    }

    pub(super) fn discard_contexts(&mut self) {
        self.log_out();
        self.contexts.clear();
        self.context_bytes = 0;
    }

    fn dispute(&mut self, event_id: &str) {
        if let Some(switch) = &mut self.latest_switch {
            switch.disputed |= *switch.event.id == *event_id;
        }
    }

    fn enrol(&mut self, id: &SubscriberId, terms: &Terms, channel: Channel, at: SystemTime) {
        let new = || Subscriber {
            id: id.clone(),
            terms: terms.clone(),
            channel,
            connection: None,
            acknowledges: false,
            waiting_since: Some(at),
            unconfirmed: VecDeque::new(),
        };
        self.subscribers.entry(id.clone()).and_modify(|it| it.terms = terms.clone()).or_insert_with(new);
    }

    fn edit_subscriber(&mut self, id: &SubscriberId, edit: impl FnOnce(&mut Subscriber)) {
        self.subscribers.get_mut(id).map(edit);
    }

    /// A socket may be dead without anyone knowing yet, so connected subscribers are owed it too.
    fn keep_until_confirmed(&mut self, ending: &Event) {
        for subscriber in self.subscribers.values_mut() {
            let has_connected = subscriber.channel == Channel::Websocket && subscriber.waiting_since.is_none();
            if has_connected && subscriber.terms.events.wants(&ending.name) {
                if subscriber.unconfirmed.len() >= Subscriber::MAX_UNCONFIRMED {
                    subscriber.unconfirmed.pop_front();
                }
                subscriber.unconfirmed.push_back(self.position);
            }
        }
        self.endings.insert(self.position, ending.clone());
        self.prune_endings();
    }

    fn prune_endings(&mut self) {
        let subscribers = &self.subscribers;
        self.endings.retain(|position, _| subscribers.values().any(|it| it.unconfirmed.contains(position)));
    }
}
