//! Folds changes into a session.

use std::{collections::VecDeque, sync::Arc, time::SystemTime};

use super::{
    Accepted, Change, Channel, Context, Open, Session, Subscriber, SubscriberId, Switch, Terms, Whereabouts,
    hearsay::Fate,
};
use crate::{
    fhir::Reference,
    protocol::{Action, Event, EventName, SyncError, timestamp},
};

/// What a change means for the session's subscribers.
#[derive(Debug)]
#[allow(clippy::large_enum_variant, reason = "most are broadcasts, and none is kept")]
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
    /// For an open that was published, whom it is about and what it implies.
    pub open: Option<Arc<Open>>,
    /// For an open, the context with the content that it resumes. For a close, the context as it ended.
    pub context: Option<Arc<Context>>,
    /// For an update, the latest open of its context.
    pub within: Option<Arc<Open>>,
    /// For an update, what its DELETEs named.
    pub deleted: Box<[Reference]>,
    pub except: Option<SubscriberId>,
    /// The hub derived it from an open that its receivers did not ask for.
    pub implied: bool,
    /// It is an open of a context that was open already.
    pub resumed: bool,
    /// The hub made it for one connection, and it has no place in the session.
    pub is_private: bool,
}

impl Session {
    /// Folds in a change that was decided at `at`, and says what follows from it, in order.
    pub fn apply(&mut self, change: &Change, at: SystemTime) -> impl Iterator<Item = Effect> + use<> {
        self.note_endings(change, at);
        let effect = match change {
            Change::Event(accepted) => Some(Effect::Broadcast(self.apply_event(accepted, at))),
            Change::Resent => self.latest_switch.as_ref().map(|it| Effect::Broadcast(self.published(it.event.clone()))),
            Change::Evicted(anchor) => {
                self.close_context(anchor, if self.logged_out { Fate::LoggedOut } else { Fate::Replaced });
                Some(Effect::Discarded)
            }
            Change::Expired => {
                let had_contexts = !self.contexts.is_empty();
                *self = Self { milestones: self.take_milestones(), ..self.blank() };
                had_contexts.then_some(Effect::Discarded)
            }
            Change::Subscribed { subscriber, terms, channel } => {
                let had = self.subscriber(subscriber).map(|it| it.terms.events.clone());
                self.enrol(subscriber, terms, *channel, at);
                had.inspect(|had| self.note_new_events(subscriber, had));
                self.note_replay(subscriber);
                Some(Effect::Subscriber(subscriber.clone()))
            }
            Change::Connected { subscriber, connection } => {
                self.edit_subscriber(subscriber, |it| (it.connection, it.waiting_since) = (Some(*connection), None));
                self.note_replay(subscriber);
                Some(Effect::Subscriber(subscriber.clone()))
            }
            Change::Confirmed { subscriber, position, acknowledges } => {
                self.edit_subscriber(subscriber, |it| {
                    it.acknowledges |= acknowledges;
                    it.unconfirmed.retain(|ending| ending > position);
                    it.whereabouts.moved_at.take_if(|moved_at| *moved_at <= *position);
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
            self.note_abandonment(at);
            self.discard_contexts();
        }
        [effect, abandoned.then_some(Effect::Discarded)].into_iter().flatten()
    }

    /// An event that is sent to one connection, as it stands in the session now.
    pub fn applied(&self, event: Event) -> Applied {
        Applied {
            event,
            position: self.position,
            current: self.current.clone(),
            open: None,
            context: None,
            within: None,
            deleted: Box::default(),
            except: None,
            implied: false,
            resumed: false,
            is_private: false,
        }
    }

    /// The session's latest event, or its latest open or close.
    fn published(&self, event: Event) -> Applied {
        let open = self.replay.latest().filter(|_| event.name.is_open()).cloned();
        let opened = open.as_ref().and_then(|it| self.context(it.event.action().anchor()?)).cloned();
        let resumed = opened.as_ref().is_some_and(|it| it.was_resumed());
        Applied { open, context: opened, resumed, ..self.applied(event) }
    }

    fn apply_event(&mut self, accepted: &Accepted, at: SystemTime) -> Applied {
        let event = &accepted.event;
        self.position = self.position.saturating_add(1);
        let (mut deleted, mut within, mut closed) = (Vec::new(), None, None);
        match (event.action(), &event.name) {
            (Action::Open(anchor), _) => self.open_context(anchor, event, at),
            (Action::Close(anchor), _) => {
                closed = self.context(anchor).cloned();
                self.close_context(anchor, Fate::Closed);
            }
            (Action::Update(anchor, update), _) => {
                self.edit_context(anchor, |it| {
                    (deleted, within) = (it.update(update, event), Some(it.latest_open.clone()))
                });
            }
            (Action::Select(anchor, selection), _) => {
                self.edit_context(anchor, |it| it.selection.clone_from(selection))
            }
            (Action::Notify, EventName::HomeOpen) => {
                self.make_current(None, &Arc::new(Open::new(event.clone(), None, None, &self.systems)))
            }
            (Action::Notify, EventName::UserLogout) => self.log_out(),
            (Action::Notify, EventName::SyncError) => self.dispute(&SyncError::read(event), accepted.except.as_ref()),
            (Action::Notify, _) => {}
        }
        if event.name.switches_context() {
            self.latest_switch = Some(Switch { event: event.clone(), key: accepted.key, disputed: false });
        }
        if event.name.is_ending() {
            self.latest_ending_time = self.latest_ending_time.max(timestamp::read(&event.timestamp));
            self.keep_until_confirmed(event);
        }
        if let Some(key) = accepted.key {
            self.retries.remember(key, accepted.answer());
        }
        let mut applied = self.published(event.clone());
        Applied {
            context: closed.or(applied.context.take()),
            within,
            deleted: deleted.into(),
            except: accepted.except.clone(),
            ..applied
        }
    }

    fn open_context(&mut self, anchor: &Reference, event: &Event, at: SystemTime) {
        let is_new = !self.contexts.contains_key(anchor);
        let (resumes, after) = (self.context(anchor).map(|it| &*it.latest_open), self.replay.any_recent());
        let open = Arc::new(Open::new(event.clone(), resumes, after, &self.systems));
        let context = match self.remove_context(anchor) {
            Some(mut resumed) => {
                Arc::make_mut(&mut resumed).reopen(open.clone());
                resumed
            }
            None if self.hearsay.is_some() => Arc::new(self.mirrored_context(anchor, &open)),
            None => Arc::new(Context::new(anchor.clone(), open.clone())),
        };
        if is_new {
            self.note_opening(&context, at);
        }
        self.context_bytes += context.size();
        self.contexts.insert(anchor.clone(), context);
        self.make_current(Some(anchor), &open);
    }

    fn make_current(&mut self, anchor: Option<&Reference>, open: &Arc<Open>) {
        self.current = anchor.cloned();
        self.logged_out = false;
        self.replay.record(open, self.position);
        self.latest_open_time = timestamp::read(&open.event.timestamp).or(self.latest_open_time);
        for subscriber in self.subscribers.values_mut().filter(|it| anchor.is_some() && it.may_miss_events()) {
            if open.reaches(&subscriber.terms.events) {
                subscriber.whereabouts.follow(open, self.position);
            }
        }
    }

    fn close_context(&mut self, anchor: &Reference, fate: Fate) {
        match (self.remove_context(anchor), &mut self.hearsay) {
            (Some(context), Some(hearsay)) => hearsay.remember(&context, fate),
            (None, Some(hearsay)) if fate == Fate::Closed => hearsay.note_close(anchor),
            _ => {}
        }
        self.replay.close(anchor);
    }

    fn remove_context(&mut self, anchor: &Reference) -> Option<Arc<Context>> {
        let removed = self.contexts.shift_remove(anchor)?;
        self.context_bytes = self.context_bytes.saturating_sub(removed.size());
        self.current.take_if(|current| current == anchor);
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
        if let Some(hearsay) = &mut self.hearsay {
            self.contexts.values().for_each(|context| hearsay.remember(context, Fate::LoggedOut));
        }
        self.contexts.clear();
        self.context_bytes = 0;
    }

    /// `culprit` is known only for a SyncError of the hub's own.
    pub fn dispute(&mut self, failure: &SyncError, culprit: Option<&SubscriberId>) {
        let id = failure.event_id.as_str();
        if let Some(switch) = &mut self.latest_switch {
            let implied_it = || switch.event.name.is_open() && self.replay.latest().is_some_and(|it| it.has_id(id));
            switch.disputed |= *switch.event.id == *id || implied_it();
        }
        if self.replay.dispute(id) || EventName::parse(&failure.event_name).is_open() {
            let suspects = self.subscribers.values_mut().filter(|it| culprit.is_none_or(|id| *id == it.id));
            suspects.filter(|it| it.may_miss_events()).for_each(|it| it.whereabouts.doubt());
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
            whereabouts: Whereabouts::default(),
        };
        self.subscribers.entry(id.clone()).and_modify(|it| it.terms = terms.clone()).or_insert_with(new);
    }

    pub(super) fn edit_subscriber(&mut self, id: &SubscriberId, edit: impl FnOnce(&mut Subscriber)) {
        self.subscribers.get_mut(id).map(edit);
    }

    fn keep_until_confirmed(&mut self, ending: &Event) {
        for subscriber in self.subscribers.values_mut() {
            if subscriber.may_miss_events() && subscriber.terms.events.wants(&ending.name) {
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
