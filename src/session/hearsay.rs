//! What a bridge remembers of a session beyond the contexts in its copy.

use std::{collections::VecDeque, sync::Arc};

use super::{Context, Open, Revisions};
use crate::fhir::{Person, Reference};

const MAX_FORMER: usize = 64;

#[derive(Clone, Debug, Default)]
pub struct Hearsay {
    /// Whether the hub has shown which context is current, or that none is.
    pub knows_current: bool,
    /// Oldest first.
    former: VecDeque<Former>,
}

/// An opening that has left the copy. It holds no resource.
#[derive(Clone, Debug)]
pub struct Former {
    anchor: Reference,
    patient: Option<Arc<Person>>,
    pub version: Option<Arc<str>>,
    pub revisions: Revisions,
    fate: Fate,
    /// The hub has been heard ever since.
    is_latest_news: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fate {
    Closed,
    LoggedOut,
    /// Its anchor came back as another opening, with no close between.
    Replaced,
    /// The bridge lost sight of it, and it may still be open.
    Unknown,
}

impl Hearsay {
    pub fn remember(&mut self, context: &Context, fate: Fate) {
        if self.former.len() == MAX_FORMER {
            self.former.pop_front();
        }
        let mut revisions = context.revisions.clone();
        if fate != Fate::Unknown {
            revisions.changed = Default::default();
        }
        let (anchor, patient) = (context.anchor.clone(), context.latest_open.patient.clone());
        self.former.push_back(Former {
            anchor,
            patient,
            version: context.version.clone(),
            revisions,
            fate,
            is_latest_news: true,
        });
    }

    /// For the close of a context that is not in the copy.
    pub fn note_close(&mut self, anchor: &Reference) {
        for former in self.former.iter_mut().filter(|it| it.anchor == *anchor && it.fate == Fate::Unknown) {
            (former.fate, former.is_latest_news) = (Fate::Closed, true);
        }
    }

    /// For when the hub is not heard, and anything may be opened again.
    pub fn lose_touch(&mut self) {
        self.knows_current = false;
        self.former.iter_mut().for_each(|it| it.is_latest_news = false);
    }

    pub fn is_known_to_have_ended(&self, anchor: &Reference) -> bool {
        self.last_of(anchor).is_some_and(|it| it.fate != Fate::Unknown && it.is_latest_news)
    }

    pub fn patient_of(&self, anchor: &Reference) -> Option<&Person> {
        self.last_of(anchor)?.patient.as_deref()
    }

    pub fn is_of_an_ended_opening(&self, version: &str) -> bool {
        self.former.iter().any(|it| it.fate != Fate::Unknown && it.revisions.revision_of(version).is_some())
    }

    /// Whether a logout has ended `anchor`, and nothing says that it was opened since.
    pub fn was_logged_out_of(&self, anchor: &Reference, version: &Option<Arc<str>>) -> bool {
        self.last_of(anchor)
            .is_some_and(|it| it.fate == Fate::LoggedOut && (it.is_latest_news || it.version == *version))
    }

    /// Whether another opening took the place of `anchor` at this very version.
    pub fn was_replaced_at(&self, anchor: &Reference, version: Option<&Arc<str>>) -> bool {
        self.last_of(anchor)
            .is_some_and(|it| it.fate == Fate::Replaced && version.is_some() && it.version.as_ref() == version)
    }

    /// The opening that `open` goes on with, if it was lost sight of. One that it replaces has ended.
    pub fn resume(&mut self, open: &Open) -> Option<Former> {
        let anchor = open.event.action().anchor()?;
        let index = self.former.iter().rposition(|it| it.anchor == *anchor && it.fate == Fate::Unknown)?;
        let former = self.former.get_mut(index)?;
        if is_another_opening(former.patient.as_deref(), &former.revisions, open) {
            former.fate = Fate::Replaced;
            return None;
        }
        self.former.remove(index)
    }

    pub fn is_empty(&self) -> bool {
        self.former.is_empty()
    }

    /// An estimate of the memory that it takes.
    pub fn size(&self) -> usize {
        self.former.iter().map(|it| 256 + it.anchor.as_str().len() + it.revisions.size()).sum()
    }

    fn last_of(&self, anchor: &Reference) -> Option<&Former> {
        self.former.iter().rfind(|it| it.anchor == *anchor)
    }
}

/// On another hub an opening is known by its anchor and its patient, and by its versions if they say.
pub fn is_another_opening(patient: Option<&Person>, revisions: &Revisions, open: &Open) -> bool {
    let is_marked = open.event.version.as_ref().filter(|_| revisions.opening.is_some());
    patient.is_some_and(|it| open.is_about_another_than(it))
        || is_marked.is_some_and(|version| revisions.is_marked_as_ours(version) == Some(false))
}
