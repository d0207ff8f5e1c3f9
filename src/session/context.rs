//! An open context.

use std::sync::Arc;

use super::Content;
use crate::{
    fhir::{RawJson, Reference, ResourceType},
    protocol::{Event, Update},
};

#[derive(Clone, Debug)]
pub struct Context {
    pub anchor: Reference,
    /// `None` only on an upstream hub that assigns none.
    pub version: Option<Arc<str>>,
    /// Its latest open.
    pub opened: Event,
    pub content: Content,
    pub selection: Vec<Reference>,
    /// The open that identity is measured against, once that is no longer `opened`.
    pub(super) first_opened: Option<Event>,
}

impl Context {
    pub fn new(anchor: Reference, opened: Event) -> Self {
        let version = opened.version.clone();
        Self { anchor, version, opened, content: Content::default(), selection: Vec::new(), first_opened: None }
    }

    pub(super) fn first_opened(&self) -> &Event {
        self.first_opened.as_ref().unwrap_or(&self.opened)
    }

    /// The open that says whose context this is: a later one may leave the patient out.
    pub(super) fn opened_with_patient(&self) -> &Event {
        if self.opened.entry_for(ResourceType::PATIENT).is_some() { &self.opened } else { self.first_opened() }
    }

    pub(super) fn reopen(&mut self, event: Event) {
        self.version = event.version.clone();
        let earlier = std::mem::replace(&mut self.opened, event);
        let first = self.first_opened.take().unwrap_or(earlier);
        // A context that began without a patient belongs to the first one that it gets.
        let gains_patient = first.patient().is_none() && self.opened.entry_for(ResourceType::PATIENT).is_some();
        self.first_opened = (!gains_patient).then_some(first);
    }

    /// Returns what its DELETEs named.
    pub(super) fn update(&mut self, update: &Update, version: Option<Arc<str>>) -> Vec<Reference> {
        let deleted = self.deleted_by(update);
        for reference in &deleted {
            self.content.delete(reference);
        }
        if !deleted.is_empty() && !self.selection.is_empty() {
            let gone: std::collections::HashSet<_> = deleted.iter().collect();
            self.selection.retain(|selected| !gone.contains(selected));
        }
        update.puts().for_each(|put| self.content.put(put));
        self.version = version;
        deleted
    }

    pub(super) fn deleted_by(&self, update: &Update) -> Vec<Reference> {
        update.deletes().filter_map(|target| self.content.resolve(target)).collect()
    }

    pub(super) fn latest_copy(&self, reference: &Reference) -> Option<&RawJson> {
        let shared = self.content.get(reference).map(|put| &put.resource);
        shared.or_else(|| self.opened.entry_naming(reference)?.resource.as_ref())
    }

    pub(super) fn knows(&self, reference: &Reference) -> bool {
        self.content.get(reference).is_some() || self.opened.entry_naming(reference).is_some()
    }

    /// An estimate of the memory that it takes.
    pub fn size(&self) -> usize {
        let first_opened = self.first_opened.as_ref().map_or(0, Event::size);
        self.opened.size() + first_opened + self.content.size() + Self::selection_size(&self.selection)
    }

    pub(super) fn selection_size(selection: &[Reference]) -> usize {
        selection.iter().map(|it| 32 + it.as_str().len()).sum()
    }
}
