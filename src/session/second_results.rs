//! The guards against a result that is added a second time, when nobody remembers the first.
//!
//! A task that is made anew starts from the version of that moment, so a merge would not notice
//! that the user has edited the first result meanwhile.

use super::{Context, Session, Unseen};
use crate::protocol::{Action, Error, Reason, Request};

impl Context {
    /// A generated id comes from the task's name, so only an earlier result of that task can have it.
    pub fn has_a_finding_generated_for(&self, result: &Request) -> bool {
        let findings = result.findings.iter().flat_map(|it| &it.list);
        findings.filter(|it| it.has_generated_id).any(|it| self.content.get(&it.reference).is_some())
    }
}

impl Session {
    /// For a bridge whose tasks end with it: what it did not see being added may be the result of its predecessor.
    pub fn check_result_after_a_restart(&self, context: &Context, result: &Request) -> Result<(), Error> {
        let Action::Update(_, update) = result.event.action() else { return Ok(()) };
        if self.settled_answer(result).is_some() {
            return Ok(());
        } else if context.unseen != Unseen::Nothing && self.current.as_ref() != Some(&context.anchor) {
            return Err(Error::not_current(result.origin, "the upstream hub has not shown its content"));
        }
        let replaced = result.put_references().find(|it| context.content.get(it).is_some()).cloned();
        match replaced.or_else(|| context.deleted_by(update).pop()) {
            resource @ Some(_) if context.revisions.has_any_gap() => {
                let message = "the result changes a resource whose history this bridge has not seen";
                Err(Error { resource, ..Reason::ContentConflict.because(message) })
            }
            _ => Ok(()),
        }
    }
}
