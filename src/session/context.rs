//! An open context.

use std::{collections::HashSet, sync::Arc};

use super::{
    Content, Open, Revisions,
    version::{marks_of, opening_mark},
};
use crate::{
    fhir::{Person, RawJson, Reference},
    protocol::{Action, Entry, Event, Request, Update},
};

/// Some applications make up a new patient id for every open.
const MAX_EARLIER_OPENS: usize = 32;
/// Of those after the first. A resume is not refused for want of room, so they must stay small.
const MAX_EARLIER_BYTES: usize = 128 << 10;

#[derive(Clone, Debug)]
pub struct Context {
    pub anchor: Reference,
    /// `None` only on an upstream hub that assigns none.
    pub version: Option<Arc<str>>,
    pub latest_open: Arc<Open>,
    /// Oldest first, and only those that identify some resource as no open before them did.
    pub(super) earlier_opens: Vec<Arc<Open>>,
    pub content: Content,
    pub selection: Vec<Reference>,
    pub(super) revisions: Revisions,
    /// What an upstream hub may hold of it and has not shown.
    pub unseen: Unseen,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Unseen {
    #[default]
    Nothing,
    Content,
    /// Later versions too.
    Updates,
}

impl Context {
    pub(super) fn new(anchor: Reference, open: Arc<Open>) -> Self {
        let version = open.event.version.clone();
        let (earlier_opens, content, selection, revisions, unseen) = Default::default();
        let mut new =
            Self { anchor, version: None, latest_open: open, earlier_opens, content, selection, revisions, unseen };
        new.set_version(version);
        new
    }

    /// The event of its latest open.
    pub fn opened(&self) -> &Event {
        &self.latest_open.event
    }

    /// The event of its first open, as far as that was seen.
    pub fn first_opened(&self) -> &Event {
        &self.earlier_opens.first().unwrap_or(&self.latest_open).event
    }

    /// What its first version says of its opening, if that is one of this hub's kind.
    pub fn opening_mark(&self) -> Option<String> {
        opening_mark(self.first_opened().version.as_deref()?)
    }

    pub fn person(&self) -> Option<&Person> {
        self.people().first().copied()
    }

    /// Whether an update only adds resources that are known to be absent.
    pub fn only_gains_from(&self, request: &Request) -> bool {
        let Action::Update(_, update) = request.event.action() else { return false };
        let is_any_there = request.put_references().any(|it| self.knows(it));
        self.unseen == Unseen::Nothing && update.deletes().next().is_none() && !is_any_there
    }

    /// Whether it was open before its latest open. A bridge may know that only from the version.
    pub(super) fn was_resumed(&self) -> bool {
        !self.earlier_opens.is_empty()
            || self.opened().version.as_deref().and_then(marks_of).is_some_and(|it| !it.is_first)
    }

    pub(super) fn opens(&self) -> impl Iterator<Item = &Open> + Clone {
        self.earlier_opens.iter().chain([&self.latest_open]).map(AsRef::as_ref)
    }

    pub(super) fn is_another_patients_than(&self, other: &Self) -> bool {
        let disowns = |one: &Self, another: &Self| another.people().into_iter().any(one.is_about_another_than());
        disowns(self, other) && disowns(other, self)
    }

    /// The test of whether somebody is not its patient. A bare id stands for the patient that an open had under it.
    pub fn is_about_another_than(&self) -> impl Fn(&Person) -> bool {
        let people = self.people();
        move |person| {
            !people.iter().any(|it| person.is_a_mention_of(it)) && people.iter().any(|it| it.is_another_than(person))
        }
    }

    /// Its patient as its opens had it, less those that only mention another of them.
    fn people(&self) -> Vec<&Person> {
        let all = self.opens().filter_map(|it| it.patient.as_deref());
        all.clone().filter(|person| !all.clone().any(|it| it != *person && person.is_a_mention_of(it))).collect()
    }

    pub(super) fn reopen(&mut self, open: Arc<Open>) {
        let may_have_missed_updates = self.unseen == Unseen::Updates;
        self.set_version(open.event.version.clone());
        if may_have_missed_updates {
            self.revisions.note_gap();
        }
        for (reference, entry) in open.event.entries().iter().filter_map(|it| Some((it.target.as_ref()?, it))) {
            let before = self.latest_open.event.entry_naming(reference).and_then(|it| it.resource.as_ref());
            if entry.resource.as_ref().is_some_and(|now| before.is_none_or(|it| !it.view().same_as(now.view()))) {
                self.revisions.note_change(reference);
            }
        }
        let before = std::mem::replace(&mut self.latest_open, open);
        let identity = |entry: &Entry| (entry.target.clone(), entry.view().identity_digest());
        let known: HashSet<_> = self.earlier_opens.iter().flat_map(|it| it.event.entries()).map(identity).collect();
        let is_patient_new = self.earlier_opens.iter().all(|it| it.patient != before.patient);
        if is_patient_new || before.event.entries().iter().any(|entry| !known.contains(&identity(entry))) {
            self.earlier_opens.push(before);
        }
        // The first stays, since it says whose context this is.
        let later_bytes = |opens: &[Arc<Open>]| opens.iter().skip(1).map(|it| it.event.size()).sum::<usize>();
        while self.earlier_opens.len() > MAX_EARLIER_OPENS || later_bytes(&self.earlier_opens) > MAX_EARLIER_BYTES {
            self.earlier_opens.remove(1);
        }
    }

    /// Returns what its DELETEs named.
    pub(super) fn update(&mut self, update: &Update, event: &Event) -> Vec<Reference> {
        let follows_a_gap = event.prior_version != self.version;
        self.set_version(event.version.clone());
        if follows_a_gap {
            self.revisions.note_gap();
        }
        let deleted = self.deleted_by(update);
        for reference in &deleted {
            self.content.delete(reference);
        }
        if !deleted.is_empty() && !self.selection.is_empty() {
            let gone: HashSet<_> = deleted.iter().collect();
            self.selection.retain(|selected| !gone.contains(selected));
        }
        update.puts().for_each(|put| self.content.put(put));
        deleted.iter().chain(update.puts().map(|put| &put.reference)).for_each(|it| self.revisions.note_change(it));
        deleted
    }

    pub(super) fn set_version(&mut self, version: Option<Arc<str>>) {
        // Some hubs keep the version when a context is opened again.
        version.iter().filter(|_| version != self.version).for_each(|it| self.revisions.add(it));
        self.version = version;
        if self.unseen == Unseen::Updates {
            self.unseen = Unseen::Content;
        }
    }

    pub(super) fn deleted_by(&self, update: &Update) -> Vec<Reference> {
        update.deletes().filter_map(|target| self.content.resolve(target)).collect()
    }

    pub(super) fn latest_copy(&self, reference: &Reference) -> Option<&RawJson> {
        let shared = self.content.get(reference).map(|put| &put.resource);
        shared.or_else(|| self.opened().entry_naming(reference)?.resource.as_ref())
    }

    pub(super) fn knows(&self, reference: &Reference) -> bool {
        self.content.get(reference).is_some() || self.opened().entry_naming(reference).is_some()
    }

    /// An estimate of the memory that it takes.
    pub fn size(&self) -> usize {
        let opens: usize = self.opens().map(|it| it.event.size()).sum();
        opens + self.content.size() + self.revisions.size() + Self::selection_size(&self.selection)
    }

    pub(super) fn selection_size(selection: &[Reference]) -> usize {
        selection.iter().map(|it| 32 + it.as_str().len()).sum()
    }
}
