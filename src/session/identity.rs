//! The guard that keeps a context on the patient and the studies that it was opened with.

use super::Context;
use crate::{
    fhir::{Identifier, Person, Reference, Resource, ResourceType, Systems},
    protocol::{Entry, Error, Event, Origin, Put, Reason},
};

pub struct Guard<'a> {
    pub context: &'a Context,
    pub systems: &'a Systems,
    pub origin: Origin,
}

/// Applications know different identifiers, so an open may leave some out. An update that does would erase them.
#[derive(Clone, Copy, PartialEq)]
enum Omissions {
    Allowed,
    Refused,
}

impl Guard<'_> {
    /// Checks an open that resumes the context.
    pub fn check_open(&self, open: &Event) -> Result<(), Error> {
        let subject = open.subject().filter(|_| open.patient_entry().is_none());
        self.check_patients(open, subject.map(|it| Person::new(Some(&it), &Resource::default(), self.systems)))?;
        let mut studies = named(open).filter(|(reference, _)| reference.is_a(ResourceType::STUDY));
        let problem = studies.find_map(|(study, entry)| self.study_change(study, &entry.view(), Omissions::Allowed));
        problem.map_or(Ok(()), |problem| Err(refusal(self.context_field(), problem)))
    }

    /// Checks the context entries of an update.
    pub fn check_update(&self, update: &Event) -> Result<(), Error> {
        named(update).try_for_each(|(it, entry)| self.check_resource(self.context_field(), it, || entry.view()))?;
        self.check_patients(update, None)
    }

    pub fn check_put(&self, put: &Put) -> Result<(), Error> {
        let field = self.origin.field("updates.entry", "puts");
        self.check_resource(field, &put.reference, || Resource::new(put.resource.view()))
    }

    pub fn check_delete(&self, reference: &Reference) -> Result<(), Error> {
        if self.opened_as(reference).next().is_none() {
            return Ok(());
        }
        let field = self.origin.field("updates.entry", "deletes");
        Err(refusal(field, "deletes a resource that the context was opened with"))
    }

    fn check_patients(&self, event: &Event, subject: Option<Person>) -> Result<(), Error> {
        let entries = event.entries().iter().filter(|entry| entry.has_key_for(ResourceType::PATIENT));
        let mut people = entries.map(|entry| entry.person(self.systems)).chain(subject);
        let is_another = self.context.is_about_another_than();
        if people.any(|person| is_another(&person)) {
            return Err(refusal(
                self.context_field(),
                "names another patient than the one that the context was opened with",
            ));
        }
        Ok(())
    }

    fn check_resource<'a>(
        &self,
        field: &str,
        reference: &Reference,
        proposed: impl Fn() -> Resource<'a>,
    ) -> Result<(), Error> {
        let was_opened = || self.opened_as(reference).next().is_some();
        let problem = if reference.is_a(ResourceType::PATIENT) && was_opened() {
            self.changes_patient(reference, &proposed()).then_some("changes the patient's identifiers")
        } else if reference.is_a(ResourceType::STUDY) && was_opened() {
            self.study_change(reference, &proposed(), Omissions::Refused)
        } else {
            None
        };
        problem.map_or(Ok(()), |problem| Err(refusal(field, problem)))
    }

    /// It must keep all the identifiers of some open, and contradict those of none.
    fn changes_patient(&self, patient: &Reference, proposed: &Resource) -> bool {
        let mut lists: Vec<_> = self.opened_as(patient).map(|entry| entry.view().identifiers()).collect();
        lists.retain(|list| !list.is_empty());
        let (known, after, mrn) = (lists.concat(), proposed.identifiers(), self.systems.mrn());
        let is_kept = |old: &Identifier| after.iter().any(|new| new.matches(old));
        let contradicts = |new: &Identifier| {
            known.iter().any(|it| it.is_same_kind_as(new)) && !known.iter().any(|it| it.matches(new))
        };
        let displaces_the_mrn = || {
            let is_new = |number| known.iter().all(|it| it.value != number);
            known.iter().any(|it| mrn.is_stated_by(it)) && mrn.best(&after).is_some_and(is_new)
        };
        let keeps_a_list = lists.is_empty() || lists.iter().any(|list| list.iter().all(is_kept));
        proposed.has("identifier") && (!keeps_a_list || after.iter().any(contradicts) || displaces_the_mrn())
    }

    fn study_change(&self, study: &Reference, proposed: &Resource, omissions: Omissions) -> Option<&'static str> {
        let differs = |number: &dyn Fn(&Identifier) -> Option<String>| {
            let places = |resource: &Resource| {
                let numbers_in = |place| resource.identifiers_in(place).into_iter().map(move |it| (place, it));
                let all = Resource::IDENTIFYING.into_iter().flat_map(numbers_in);
                all.filter_map(|(place, it)| Some((place, number(&it)?))).collect::<Vec<_>>()
            };
            let before: Vec<_> = self.opened_as(study).flat_map(|entry| places(&entry.view())).collect();
            let after = places(proposed);
            let is_dropped = after.is_empty() && before.iter().all(|(place, _)| proposed.has(place));
            let is_new = |(_, number): &(_, String)| before.iter().all(|(_, known)| known != number);
            !before.is_empty() && (after.iter().any(is_new) || (is_dropped && omissions == Omissions::Refused))
        };
        if differs(&|it| it.as_study_instance_uid().map(String::from)) {
            return Some("changes a study's instance UID");
        }
        differs(&|it| self.systems.accession().is_stated_by(it).then(|| it.value.clone()))
            .then_some("changes a study's accession number")
    }

    /// The resource as each open had it.
    fn opened_as(&self, reference: &Reference) -> impl Iterator<Item = &Entry> {
        self.context.opens().filter_map(move |open| open.event.entry_naming(reference))
    }

    fn context_field(&self) -> &'static str {
        self.origin.field("event.context", "resources")
    }
}

fn named(event: &Event) -> impl Iterator<Item = (&Reference, &Entry)> {
    event.entries().iter().filter_map(|entry| Some((entry.target.as_ref()?, entry)))
}

fn refusal(field: &str, problem: &str) -> Error {
    Reason::IdentityChange.because(format!("{field} {problem}; to correct it, close the context and open it anew"))
}
