//! A session that somebody else's hub decides. Here is only a copy, which follows that hub's word.

use std::{sync::Arc, time::SystemTime};

use super::{
    Accepted, Change, Context, Open, Session, Unseen,
    hearsay::{Fate, is_another_opening},
    version::marks_of,
};
use crate::{
    fhir::Reference,
    protocol::{Action, Current, Event, EventName, Fetched, Put, timestamp},
};

/// How an event fits what is known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fit {
    Next,
    /// It comes next, and what the hub has made of it is not sure.
    Doubtful,
    /// An update that a fetched context already had.
    Repeat,
    /// Something before it was missed.
    Gap,
}

impl Session {
    /// Some hubs have one context, and apply any update or close to it, whatever that names.
    pub fn fit(&self, event: &Event) -> Fit {
        let is_of_another = |anchor| self.current.as_ref().is_some_and(|current| current != anchor);
        let anchor = match event.action() {
            Action::Update(anchor, _) => anchor,
            Action::Close(anchor) if is_of_another(anchor) && !self.is_on_a_hub_of_our_kind() => return Fit::Doubtful,
            _ => return Fit::Next,
        };
        let Some(prior) = &event.prior_version else {
            // The hub may only have relayed it.
            return if self.current().is_some_and(|it| it.opened().version.is_some()) {
                Fit::Doubtful
            } else {
                Fit::Next
            };
        };
        match self.context(anchor) {
            Some(context) if context.version == event.prior_version => Fit::Next,
            Some(context) if context.version == event.version => Fit::Repeat,
            _ if self.is_of_another_opening(prior, anchor) => Fit::Gap,
            // It was suspended before we joined, and get-context would not show it.
            None if self.current.is_some() => Fit::Next,
            _ => Fit::Gap,
        }
    }

    /// Whether the hub may have resumed more with the current context than its open showed.
    pub fn may_have_resumed_more(&self) -> bool {
        self.current().is_some_and(|it| it.version.is_some() && (it.unseen != Unseen::Nothing || it.was_resumed()))
    }

    /// Whether `event` is an open with an earlier timestamp than the latest.
    pub fn is_behind_the_latest_open(&self, event: &Event) -> bool {
        event.name.is_open() && timestamp::read(&event.timestamp).is_some_and(|it| Some(it) < self.latest_open_time)
    }

    /// The changes that follow an event of the hub's, while keeping at most `max_contexts`.
    pub fn mirrored(&self, accepted: Accepted, max_contexts: usize) -> Vec<Change> {
        let evict = |context: &Context| Change::Evicted(context.anchor.clone());
        let (before, after) = match accepted.event.action() {
            Action::Open(anchor) if self.is_replaced_by(&accepted.event) => {
                (self.context(anchor).map(|it| evict(it)), Vec::new())
            }
            Action::Open(anchor) => {
                let oldest = self.contexts.values().next().map(AsRef::as_ref);
                (self.to_evict_for(anchor, max_contexts).unwrap_or(oldest).map(evict), Vec::new())
            }
            // Which sockets the hub still has is not known here.
            _ if accepted.event.name == EventName::UserLogout => {
                (None, self.contexts.values().map(|it| evict(it)).collect())
            }
            _ => (None, Vec::new()),
        };
        before.into_iter().chain([Change::Event(accepted)]).chain(after).collect()
    }

    /// Takes the hub's word for what is current. That does not undo a logout.
    pub fn adopt(&mut self, current: &Current, at: SystemTime) {
        let hearsay = self.hearsay.get_or_insert_default();
        hearsay.knows_current = true;
        let is_logged_out = |it: &&Fetched| hearsay.was_logged_out_of(&it.anchor, &it.opened.version);
        let is_gone = |it: &&Fetched| !self.contexts.contains_key(&it.anchor) && is_logged_out(it);
        let contexts: Vec<_> = current.contexts.iter().filter(|it| !is_gone(it)).collect();
        let believed = self.current.take();
        contexts.iter().for_each(|fetched| self.adopt_context(fetched, at));

        // A list does not say which of its contexts is current, and a guess must not cross patients.
        let listed: Vec<_> = contexts.iter().filter_map(|it| self.context(&it.anchor)).collect();
        let last = listed.last().filter(|last| listed.iter().all(|it| !it.is_another_patients_than(last)));
        let believed = believed.filter(|believed| listed.iter().any(|it| it.anchor == *believed));
        self.current = believed.or(last.map(|it| it.anchor.clone()));
        if let Some(index) = self.current.as_ref().and_then(|it| self.contexts.get_index_of(it)) {
            self.contexts.move_index(index, self.contexts.len() - 1);
        }
    }

    /// Takes the hub's word for one context.
    pub fn adopt_context(&mut self, fetched: &Fetched, at: SystemTime) {
        if self.is_replaced_by(&fetched.opened) {
            self.apply(&Change::Evicted(fetched.anchor.clone()), at).for_each(drop);
        }
        if self.context(&fetched.anchor).is_none() {
            // Its timestamp is ours, and says nothing about the hub's opens.
            let latest_open_time = self.latest_open_time;
            self.apply(&Change::Event(Accepted::new(fetched.opened.clone())), at).for_each(drop);
            self.latest_open_time = latest_open_time;
        }
        let lacks_content = self.lacks_content_of(fetched);
        self.edit_context(&fetched.anchor, |context| {
            let has_moved_on = fetched.opened.version.is_some() && fetched.opened.version != context.version;
            if has_moved_on {
                context.set_version(fetched.opened.version.clone());
            }
            if has_moved_on || lacks_content {
                context.revisions.note_gap();
            }
            context.unseen = if fetched.content.is_some() { Unseen::Nothing } else { Unseen::Content };
            if let Some(content) = &fetched.content {
                context.content = content.iter().cloned().collect();
            }
        });
    }

    /// Whether the copy has a context at just the version that was fetched.
    pub fn has_version_of(&self, fetched: &Fetched) -> bool {
        self.context(&fetched.anchor).is_some_and(|it| it.version == fetched.opened.version)
    }

    /// Whether it has that version, and yet other content or another patient.
    pub fn differs_from(&self, fetched: &Fetched) -> bool {
        self.has_version_of(fetched) && (self.lacks_content_of(fetched) || self.is_replaced_by(&fetched.opened))
    }

    /// For when an open was missed, and nothing says what it opened.
    pub fn doubt_current(&mut self) {
        self.current = None;
    }

    /// For when updates may have been missed. Get-context shows those of the current context only.
    pub fn doubt_versions(&mut self) {
        for context in self.contexts.values_mut().filter(|it| it.unseen != Unseen::Updates) {
            Arc::make_mut(context).unseen = Unseen::Updates;
        }
    }

    /// For when the hub is not heard. Subscribers, the answers to retries and the openings' versions stay.
    pub fn forget_contexts(&mut self, at: SystemTime) {
        let hearsay = self.hearsay.get_or_insert_default();
        self.contexts.values().for_each(|context| hearsay.remember(context, Fate::Unknown));
        hearsay.lose_touch();
        self.contexts.clear();
        self.discard_contexts();
        (self.logged_out, self.latest_open_time, self.latest_ending_time, self.last_active) = (false, None, None, at);
    }

    /// For an open that the copy has no context for. It may resume one that the copy has not seen.
    pub(super) fn mirrored_context(&mut self, anchor: &Reference, open: &Arc<Open>) -> Context {
        let mut context = Context::new(anchor.clone(), open.clone());
        let version = open.event.version.as_ref();
        if version.and_then(|it| marks_of(it)).is_some_and(|it| it.is_first) {
            return context;
        }
        context.unseen = Unseen::Content;
        if let Some(former) = self.hearsay.as_mut().and_then(|it| it.resume(open)) {
            (context.version, context.revisions) = (former.version, former.revisions);
            if context.version.as_ref() != version {
                context.set_version(version.cloned());
                context.revisions.note_gap();
            }
        } else if self.hearsay.as_ref().is_some_and(|it| it.was_replaced_at(anchor, version)) {
            // The hub has given one version to two patients, so it does not say whose a result is.
            context.revisions = Default::default();
        }
        context
    }

    pub(super) fn is_replaced_by(&self, open: &Event) -> bool {
        open.action().anchor().and_then(|anchor| self.context(anchor)).is_some_and(|context| {
            let open = Open::new(open.clone(), None, Some(&context.latest_open), &self.systems);
            open.patient.as_deref().is_some_and(context.is_about_another_than())
                || is_another_opening(None, &context.revisions, &open)
        })
    }

    fn lacks_content_of(&self, fetched: &Fetched) -> bool {
        let Some((context, content)) = self.context(&fetched.anchor).zip(fetched.content.as_ref()) else {
            return false;
        };
        let has = |put: &Put| {
            context.content.get(&put.reference).is_some_and(|it| it.resource.view().same_as(put.resource.view()))
        };
        content.len() != context.content.iter().count() || !content.iter().all(has)
    }
}
