//! The guards that keep a result in its own report. A hub and a bridge run the same ones.

use std::{collections::HashSet, sync::Arc};

use super::{
    Context, Rules, Session, Unseen, attributes, cannot_be_of_another_opening, identity::Guard, revisions::Revision,
};
use crate::{
    fhir::Reference,
    protocol::{Error, Origin, Put, Reason, Request, Update, ensure_distinct},
};

/// What an update amounts to, beyond the PUTs in its Bundle.
pub struct Edits {
    pub deleted: Vec<Reference>,
    pub implied: Vec<Put>,
}

impl Session {
    pub fn require_open(&self, anchor: &Reference, origin: Origin) -> Result<&Context, Error> {
        self.context(anchor).map(AsRef::as_ref).ok_or_else(|| Error::not_open(origin))
    }

    pub(super) fn check_open(&self, anchor: &Reference, request: &Request) -> Result<(), Error> {
        self.context(anchor).map_or(Ok(()), |context| self.guard(context, request).check_open(&request.event))
    }

    pub(super) fn check_update(
        &self,
        context: &Context,
        update: &Update,
        request: &Request,
        rules: &Rules,
    ) -> Result<Edits, Error> {
        let deleted = context.deleted_by(update);
        let edited = || update.puts().map(|put| &put.reference).chain(&deleted);
        if !deleted.is_empty() {
            ensure_distinct("updates.entry", edited())?;
        }
        // A client that ignores an update's anchor would put it into the current patient's report.
        let other = self.current().filter(|current| !rules.suspended_updates && current.anchor != context.anchor);
        if other.is_some_and(|current| current.is_another_patients_than(context)) {
            return Err(Error::not_current(request.origin, "another patient's context is current"));
        }
        let in_bundle: HashSet<_> = edited().collect();
        let implied = attributes::implied_puts(context, &request.event, |reference| in_bundle.contains(reference));
        if let Some(since) = self.check_version(context, request)? {
            let puts = update.puts().chain(&implied).map(|put| &put.reference);
            check_merge(context, since, puts, &deleted)?;
        }

        let guard = self.guard(context, request);
        guard.check_update(&request.event)?;
        deleted.iter().try_for_each(|reference| guard.check_delete(reference))?;
        update.puts().try_for_each(|put| guard.check_put(put))?;
        Ok(Edits { deleted, implied })
    }

    pub(super) fn check_select(&self, context: &Context, request: &Request) -> Result<(), Error> {
        if self.current.as_ref() != Some(&context.anchor) {
            return Err(Error::not_current(request.origin, "only the current context has a selection"));
        }
        self.check_version(context, request).map(drop)
    }

    /// Whether `version` is known to belong to another opening than that of `anchor`.
    pub(super) fn is_of_another_opening(&self, version: &str, anchor: &Reference) -> bool {
        let has_it = |it: &Context| {
            it.revisions.revision_of(version).is_some() || it.revisions.is_marked_as_ours(version) == Some(true)
        };
        self.contexts.values().any(|it| it.anchor != *anchor && has_it(it))
            || self.hearsay.as_ref().is_some_and(|it| it.is_of_an_ended_opening(version))
    }

    /// Returns the revision to merge from, if the request's version is an earlier one.
    fn check_version(&self, context: &Context, request: &Request) -> Result<Option<Revision>, Error> {
        let (Some(version), revisions) = (request.event.version.as_deref(), &context.revisions) else {
            return Ok(None);
        };
        let listed = revisions.revision_of(version);
        if listed.is_some() && context.version.as_deref() == Some(version) {
            return Ok(None);
        }
        let is_marked_as_ours = listed.map(|_| true).or_else(|| revisions.is_marked_as_ours(version));
        if !is_marked_as_ours.unwrap_or_else(|| !self.is_of_another_opening(version, &context.anchor)) {
            return Err(Error::wrong_context(request.origin));
        } else if context.unseen == Unseen::Updates {
            // It may be the latest, which only the upstream hub knows.
            return Ok(None);
        }
        let is_ours = is_marked_as_ours.is_some();
        match listed.or((is_ours && revisions.may_lack_recent_versions()).then_some(0)) {
            Some(since) if request.merge => Ok(Some(since)),
            _ => {
                // A caller may retry blindly, so no version is offered for one that may be another opening's.
                let is_safe = |current: &&Arc<str>| is_ours || cannot_be_of_another_opening(version, current);
                Err(Error::version_conflict(request.origin, context.version.as_ref().filter(is_safe).cloned()))
            }
        }
    }

    fn guard<'a>(&'a self, context: &'a Context, request: &Request) -> Guard<'a> {
        Guard { context, systems: &self.systems, origin: request.origin }
    }
}

fn check_merge<'a>(
    context: &Context,
    since: Revision,
    mut puts: impl Iterator<Item = &'a Reference>,
    deleted: &'a [Reference],
) -> Result<(), Error> {
    let has_gap = context.revisions.has_gap_since(since);
    let has_changed = |it: &Reference| context.revisions.has_changed_since(since, it);
    let may_be_there = |it: &Reference| context.unseen != Unseen::Nothing || context.knows(it);
    let conflict = puts.find(|it| has_changed(it) || (has_gap && may_be_there(it)));
    let Some(resource) = conflict.or_else(|| deleted.iter().find(|it| has_gap || has_changed(it))) else {
        return Ok(());
    };
    let message = format!(
        "a resource that this request changes {} been changed since version_id, so the request is not merged; \
         the error's metadata names it",
        if has_changed(resource) { "has" } else { "may have" }
    );
    Err(Error { resource: Some(resource.clone()), ..Reason::ContentConflict.because(message) })
}
