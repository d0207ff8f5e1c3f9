//! The guard that keeps a context on the patient and the studies that it was opened with.

use crate::{
    fhir::{Identifier, Reference, Resource, ResourceType},
    protocol::{Error, Event, Origin, Put, Reason},
};

/// Whether two opens are known to be for different people.
pub fn are_other_patients(ours: &Event, theirs: &Event) -> bool {
    let has_other_id = ours.patient().zip(theirs.patient()).is_some_and(|(ours, theirs)| ours != theirs);
    // Two systems may both have a Patient/1.
    has_other_id || any_contradicts(ours.patient_identifiers(), theirs.patient_identifiers())
}

pub fn any_contradicts(known: &[Identifier], others: &[Identifier]) -> bool {
    others
        .iter()
        .any(|other| known.iter().any(|it| it.is_same_kind_as(other)) && !known.iter().any(|it| it.matches(other)))
}

pub struct Guard<'a> {
    pub first_opened: &'a Event,
    pub origin: Origin,
}

impl Guard<'_> {
    /// Checks the context entries of an update or of a second open.
    pub fn check_entries(&self, event: &Event) -> Result<(), Error> {
        let field = self.origin.field("event.context", "resources");
        let entries = event.entries().iter();
        let named = entries.filter(|it| it.has_key_for(ResourceType::PATIENT)).filter_map(|it| it.target.clone());
        let mut patients: Vec<_> = named.collect();
        if patients.is_empty() && event.name.switches_context() {
            patients.extend(event.patient());
        }
        let has_other_id = self.first_opened.patient().is_some_and(|ours| patients.iter().any(|it| *it != ours));
        let mut unnamed =
            event.entries().iter().filter(|it| it.has_key_for(ResourceType::PATIENT) && it.target.is_none());
        if has_other_id
            || unnamed
                .any(|entry| any_contradicts(self.first_opened.patient_identifiers(), &entry.view().identifiers()))
        {
            return Err(refusal(field, "names another patient than the context was opened with"));
        }
        let mut named = event.entries().iter().filter_map(|entry| Some((entry.target.as_ref()?, entry)));
        named.try_for_each(|(reference, entry)| self.check_resource(field, reference, || entry.view()))
    }

    pub fn check_put(&self, put: &Put) -> Result<(), Error> {
        let field = self.origin.field("updates.entry", "puts");
        self.check_resource(field, &put.reference, || Resource::new(put.resource.view()))
    }

    pub fn check_delete(&self, reference: &Reference) -> Result<(), Error> {
        if self.first_opened.entry_naming(reference).is_none() {
            return Ok(());
        }
        let field = self.origin.field("updates.entry", "deletes");
        Err(refusal(field, "deletes a resource that the context was opened with"))
    }

    fn check_resource<'a>(
        &self,
        field: &str,
        reference: &Reference,
        proposed: impl Fn() -> Resource<'a>,
    ) -> Result<(), Error> {
        let Some(opened) = self.first_opened.entry_naming(reference) else { return Ok(()) };
        let problem = if reference.is_a(ResourceType::PATIENT) {
            changes_patient(&opened.view(), &proposed()).then_some("changes the patient's identifiers")
        } else if reference.is_a(ResourceType::STUDY) {
            study_change(&opened.view(), &proposed())
        } else {
            None
        };
        problem.map_or(Ok(()), |problem| Err(refusal(field, problem)))
    }
}

fn refusal(field: &str, problem: &str) -> Error {
    Reason::IdentityChange.because(format!("{field} {problem}; to correct it, close the context and open it anew"))
}

fn changes_patient(opened: &Resource, proposed: &Resource) -> bool {
    let (before, after) = (opened.identifiers(), proposed.identifiers());
    let drops_one = || before.iter().any(|old| !after.iter().any(|new| new.matches(old)));
    let displaces_the_mrn = || {
        let had_typed_mrn = before.iter().any(|it| it.type_code == Identifier::MRN);
        let is_new = |mrn| before.iter().all(|it| it.value != mrn);
        had_typed_mrn && proposed.mrn().is_some_and(is_new)
    };
    proposed.has("identifier") && (drops_one() || any_contradicts(&before, &after) || displaces_the_mrn())
}

fn study_change(opened: &Resource, proposed: &Resource) -> Option<&'static str> {
    let differs = |before: &[String], after: &[String], restated: bool| {
        let dropped = restated && after.is_empty();
        !before.is_empty() && (dropped || after.iter().any(|it| !before.contains(it)))
    };
    if differs(&opened.study_instance_uids(), &proposed.study_instance_uids(), proposed.has("identifier")) {
        return Some("changes a study's instance UID");
    }
    let places = |study: &Resource| [study.accessions_in_identifier(), study.accessions_in_based_on()];
    let before = places(opened);
    let restated =
        before.iter().zip(["identifier", "basedOn"]).all(|(had, place)| had.is_empty() || proposed.has(place));
    differs(&before.concat(), &places(proposed).concat(), restated).then_some("changes a study's accession number")
}
