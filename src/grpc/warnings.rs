//! Typed fields that make invalid FHIR. Applications take most of it, so it is sent, and the log says what is wrong.

use crate::{
    api,
    fhir::{Identifier, Release, finding::is_id},
};

pub fn of_an_open(given: &api::ContextResources, is_ira_report: bool, release: Release) {
    let api::ContextResources { patient, encounter, studies, report, .. } = given;
    // A resource that was given as JSON is its sender's affair.
    let patient = patient.as_ref().filter(|it| it.json.is_empty());
    let encounter = encounter.as_ref().filter(|it| it.json.is_empty());
    let report = report.as_ref().filter(|it| it.json.is_empty());
    let typed_studies = || studies.iter().filter(|it| it.json.is_empty());

    let common = (patient.map(|it| (&it.id, &it.identifiers)).into_iter())
        .chain(encounter.map(|it| (&it.id, &it.identifiers)))
        .chain(report.map(|it| (&it.id, &it.identifiers)))
        .chain(typed_studies().map(|it| (&it.id, &it.identifiers)));
    of_ids(common.clone().map(|(id, _)| id));
    let mut identifiers = common.flat_map(|(_, identifiers)| identifiers);
    warn_if(identifiers.any(|it| it.system.contains(char::is_whitespace)), "an identifier's system is not a URI");
    let mut statuses = encounter.map(|it| &it.status).into_iter().chain(report.map(|it| &it.status));
    warn_if(statuses.any(|it| release.lacks_status(it)), "a status is not valid in the hub's FHIR version");
    let is_uid = |text: &str| text.trim_start_matches("urn:oid:").bytes().all(|it| it.is_ascii_digit() || it == b'.');
    warn_if(typed_studies().any(|it| !is_uid(&it.study_instance_uid)), "study_instance_uid is not a DICOM UID");
    if !is_ira_report {
        return;
    }
    let lacks = |typed: &str, identifiers: &[api::Identifier], code: &str| {
        typed.is_empty() && identifiers.iter().all(|it| it.type_code != code && it.system != code)
    };
    let is_incomplete = |it: &api::ImagingStudy| {
        lacks(&it.study_instance_uid, &it.identifiers, Identifier::DICOM_UID)
            || lacks(&it.accession_number, &it.identifiers, Identifier::ACCESSION)
    };
    warn_if(
        patient.is_some_and(|it| lacks(&it.mrn, &it.identifiers, Identifier::MRN)),
        "the IRA profile needs a patient's mrn",
    );
    warn_if(
        typed_studies().any(is_incomplete),
        "the IRA profile needs a study's study_instance_uid and accession_number",
    );
    warn_if(
        report.is_some_and(|it| !["", "unknown"].contains(&&*it.status)),
        "the IRA profile needs a report opened with no status",
    );
    warn_if(report.is_some() && studies.len() > 1, "the IRA profile needs a report opened with one study");
}

pub fn of_ids<'a>(mut ids: impl Iterator<Item = &'a String>) {
    warn_if(ids.any(|id| !id.is_empty() && !is_id(id)), "an id is not up to 64 letters, digits, hyphens and dots");
}

fn warn_if(is_wrong: bool, problem: &str) {
    if is_wrong {
        tracing::warn!(problem, "a request makes FHIR that is not valid; it is sent all the same");
    }
}
