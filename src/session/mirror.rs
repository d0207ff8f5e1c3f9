//! A session that somebody else's hub decides. Here it is only followed.

use std::{sync::Arc, time::SystemTime};

use super::{Accepted, Change, Context, Open, Session};
use crate::protocol::{Action, Current, Event, Fetched};

/// How an event fits what is known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fit {
    Next,
    /// An update that a fetched context already had.
    Repeat,
    /// Something before it was missed.
    Gap,
}

impl Session {
    pub fn fit(&self, event: &Event) -> Fit {
        let (Action::Update(anchor, _), Some(_)) = (event.action(), &event.prior_version) else { return Fit::Next };
        match self.context(anchor) {
            Some(context) if context.version == event.prior_version => Fit::Next,
            Some(context) if context.version == event.version => Fit::Repeat,
            // It was suspended before we joined, and get-context would not show it.
            None if self.current.is_some() => Fit::Next,
            _ => Fit::Gap,
        }
    }

    /// The changes that follow an event of the hub's, while keeping at most `max_contexts`.
    pub fn mirrored(&self, accepted: Accepted, max_contexts: usize) -> Vec<Change> {
        let evicted = match accepted.event.action() {
            Action::Open(anchor) => {
                self.to_evict_for(anchor, max_contexts).unwrap_or(self.contexts.values().next().map(AsRef::as_ref))
            }
            _ => None,
        };
        evicted.map(|it| Change::Evicted(it.anchor.clone())).into_iter().chain([Change::Event(accepted)]).collect()
    }

    /// Takes the hub's word for what is current.
    pub fn adopt(&mut self, current: &Current, at: SystemTime) {
        let believed = self.current.take();
        let read = |fetched: &Fetched| Open::new(fetched.opened.clone(), None, None, &self.systems);
        let opens: Vec<_> = current.contexts.iter().map(read).collect();
        for (fetched, open) in current.contexts.iter().zip(&opens) {
            let is_same = |known: &Arc<Context>| !known.opens().any(|it| it.is_about_another_patient_than(open));
            if !self.context(&fetched.anchor).is_some_and(is_same) {
                self.apply(&Change::Evicted(fetched.anchor.clone()), at).for_each(drop);
                self.apply(&Change::Event(Accepted::new(fetched.opened.clone())), at).for_each(drop);
            }
            self.adopt_content(fetched);
        }
        // A list does not say which of its contexts is current, and a guess must not cross patients.
        let is_one_patient =
            opens.last().is_some_and(|last| !opens.iter().any(|it| it.is_about_another_patient_than(last)));
        let last = current.contexts.last().filter(|_| is_one_patient);
        let listed = believed.filter(|believed| current.contexts.iter().any(|it| it.anchor == *believed));
        self.current = listed.or(last.map(|it| it.anchor.clone()));
        if let Some(index) = self.current.as_ref().and_then(|it| self.contexts.get_index_of(it)) {
            self.contexts.move_index(index, self.contexts.len() - 1);
        }
    }

    /// Whether a context has just the version that was fetched, and yet other content.
    pub fn lacks_content_of(&self, fetched: &Fetched) -> bool {
        let Some((context, content)) = self.context(&fetched.anchor).zip(fetched.content.as_ref()) else {
            return false;
        };
        let has = |put: &crate::protocol::Put| {
            context.content.get(&put.reference).is_some_and(|it| it.resource.view().same_as(put.resource.view()))
        };
        context.version == fetched.opened.version
            && !(content.len() == context.content.iter().count() && content.iter().all(has))
    }

    pub fn adopt_content(&mut self, fetched: &Fetched) {
        self.edit_context(&fetched.anchor, |context| {
            context.version = fetched.opened.version.clone().or(context.version.take());
            if let Some(content) = &fetched.content {
                context.content = content.iter().cloned().collect();
            }
        });
    }

    /// For when an open was missed, and nothing says what it opened.
    pub fn doubt_current(&mut self) {
        self.current = None;
    }

    /// For when the hub was out of reach. Subscribers and the answers to retries stay.
    pub fn forget_contexts(&mut self) {
        self.discard_contexts();
        (self.logged_out, self.latest_open_time, self.latest_ending_time) = (false, None, None);
    }
}
