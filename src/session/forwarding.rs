//! What a bridge checks before it posts a request, since the hub may check nothing.

use std::sync::Arc;

use super::{
    Rules, Session, Unseen,
    version::{OpeningId, marks_of},
};
use crate::{
    fhir::{Person, Reference},
    protocol::{Action, Error, Event, Reason, Request},
};

/// How an upstream hub treats the contexts that are not current.
#[derive(Clone, Copy, Default)]
pub struct Suspension {
    /// It takes their updates even while another patient is current.
    pub takes_updates: bool,
    /// It has one context, and applies any update or close to that.
    pub is_unsupported: bool,
}

/// How things stood when an event was decided.
#[derive(Clone, PartialEq)]
pub struct Footing {
    current: Option<Reference>,
    /// What tells the opening of the event's anchor from another.
    opening: Option<(Option<OpeningId>, Option<Arc<Person>>)>,
}

impl Session {
    pub fn footing_of(&self, event: &Event) -> Footing {
        let context = event.action().anchor().and_then(|anchor| self.context(anchor));
        let opening = context.map(|it| (it.revisions.opening, it.latest_open.patient.clone()));
        Footing { current: self.current.clone(), opening }
    }

    /// Whether posting `event` once more can undo nothing that a user has done since it was decided.
    /// An update's version sees to that, but not to who is on the screens when it arrives.
    pub fn may_post_again(&self, event: &Event, then: &Footing, was_accepted: bool, hub: Suspension) -> bool {
        let now = self.footing_of(event);
        match event.action() {
            Action::Open(anchor) if now.current.as_ref() == Some(anchor) => !self.is_replaced_by(event),
            Action::Open(_) => !was_accepted && now == *then,
            Action::Close(_) if hub.is_unsupported => now.current.is_none() || now == *then,
            Action::Close(_) => now.opening.is_none() || now.opening == then.opening,
            Action::Notify if event.name.switches_context() => now.current.is_none() || now == *then,
            // It would check again.
            _ if self.is_on_a_hub_of_our_kind() => true,
            Action::Update(..) if hub.takes_updates && !hub.is_unsupported => true,
            Action::Update(anchor, _) | Action::Select(anchor, _) => self.current().is_none_or(|current| {
                let may_be_suspended = matches!(event.action(), Action::Update(..)) && !hub.is_unsupported;
                match then.opening.as_ref().and_then(|(_, patient)| patient.as_ref()) {
                    Some(patient) if current.is_about_another_than()(patient) => false,
                    patient => current.anchor == *anchor || (may_be_suspended && patient.is_some()),
                }
            }),
            Action::Notify => true,
        }
    }

    /// The event to post for `request`, unless the copy refuses it. What the copy cannot know is left to the hub.
    pub fn to_forward(&self, request: &Request, rules: &Rules, hub: Suspension) -> Result<Event, Error> {
        if let Some(echo) = self.resend_of(request) {
            // As it was first posted: a hub knows a resend by its bytes.
            let mut resend = echo.clone();
            resend.version = None;
            return Ok(resend);
        }
        let mut event = self.in_time(self.completed(request)?);
        let is_current = |anchor| self.current.as_ref() == Some(anchor);
        match request.event.action() {
            Action::Open(anchor) => self.check_open(anchor, request)?,
            Action::Close(anchor) if hub.is_unsupported && self.current.is_some() && !is_current(anchor) => {
                return Err(Reason::UnsupportedByHub.because(
                    "anchor is suspended (open, but not current), \
                     and this hub would close the current context instead; nothing was sent",
                ));
            }
            Action::Close(_) | Action::Notify => {}
            Action::Update(anchor, update) => match self.context(anchor) {
                Some(context) => {
                    let rules = Rules { suspended_updates: hub.takes_updates, ..rules.clone() };
                    self.check_update(context, update, request, &rules)?;
                    if hub.is_unsupported && !is_current(anchor) {
                        return Err(Error::not_current(request.origin, "this hub updates only the current context"));
                    }
                    // A merge is an ordinary update of the latest version.
                    event.version =
                        if context.unseen == Unseen::Updates { event.version } else { context.version.clone() };
                }
                None => {
                    self.check_unseen(anchor, request, hub.is_unsupported)?;
                    if !hub.takes_updates && !self.is_on_a_hub_of_our_kind() && self.was_another_patients(anchor) {
                        return Err(Error::not_current(request.origin, "another patient's context is current"));
                    }
                }
            },
            Action::Select(anchor, _) => match self.context(anchor) {
                Some(context) => self.check_select(context, request)?,
                None => self.check_unseen(anchor, request, !self.is_on_a_hub_of_our_kind())?,
            },
        }
        Ok(event)
    }

    /// Whether the hub's versions show that it runs these very checks.
    pub fn is_on_a_hub_of_our_kind(&self) -> bool {
        self.contexts.last().is_some_and(|(_, it)| it.revisions.opening.is_some())
    }

    /// Whether `request` may be the retry of an update that the copy has not seen, and that its hub remembers.
    pub fn may_be_remembered_by_the_hub(&self, request: &Request) -> bool {
        let (Action::Update(anchor, _), Some(version)) = (request.event.action(), &request.event.version) else {
            return false;
        };
        self.context(anchor)
            .filter(|_| !request.merge && marks_of(version).is_some())
            .is_some_and(|context| context.revisions.has_gap_since(context.revisions.revision_of(version).unwrap_or(0)))
    }

    /// Whether a context that the bridge has lost sight of was about another patient than the current one.
    fn was_another_patients(&self, anchor: &Reference) -> bool {
        let patient = self.hearsay.as_ref().and_then(|it| it.patient_of(anchor));
        self.current().zip(patient).is_some_and(|(current, patient)| current.is_about_another_than()(patient))
    }

    /// For an anchor that is not in the copy. It may have been suspended before the bridge joined.
    fn check_unseen(&self, anchor: &Reference, request: &Request, must_be_current: bool) -> Result<(), Error> {
        let Some(hearsay) = &self.hearsay else { return Ok(()) };
        if hearsay.is_known_to_have_ended(anchor)
            || (must_be_current && (hearsay.knows_current || self.current.is_some()))
        {
            return Err(Error::not_open(request.origin));
        }
        match &request.event.version {
            Some(version) if self.is_of_another_opening(version, anchor) => Err(Error::wrong_context(request.origin)),
            _ => Ok(()),
        }
    }
}
