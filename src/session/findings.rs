//! Turns a service's findings into FHIR, with the patient and the studies of the context that they go into.

use std::{borrow::Cow, collections::HashSet};

use indexmap::IndexMap;

use super::{Context, Session};
use crate::{
    fhir::{
        RawJson, Reference, Release, ResourceType,
        finding::{self, Finding, Reader, Setting, Study},
    },
    protocol::{Action, Entry, Error, NewFinding, Put, Request, compose, ensure_distinct},
};

impl Session {
    /// A service's update with its findings in its Bundle. A finding that goes takes its ImagingSelections along.
    pub fn with_findings<'a>(&self, request: &'a Request, release: Release) -> Result<Cow<'a, Request>, Error> {
        let (Some(findings), Action::Update(anchor, update)) = (&request.findings, request.event.action()) else {
            return Ok(Cow::Borrowed(request));
        };
        let context = self.context(anchor);
        let stored = |reference: &Reference| context?.content.get(reference);
        for (index, new) in findings.list.iter().enumerate() {
            check_names(index, &new.finding, context.and_then(|it| it.finding(&new.reference)).as_ref())?;
        }
        let Some(context) = context else {
            return findings
                .list
                .is_empty()
                .then_some(Cow::Borrowed(request))
                .ok_or_else(|| Error::not_open(request.origin));
        };

        let (patient, studies) = (context.patient(), context.studies());
        let setting = Setting { release, patient: patient.as_ref(), studies: &studies };
        let now = request.event.timestamp.view().string().unwrap_or_default();
        let puts: Vec<_> = findings.list.iter().flat_map(|new| context.write(new, &setting, &now)).collect();

        let deleted = context.deleted_by(update);
        let edited = || update.puts().chain(&puts).map(|put| &put.reference).chain(&deleted);
        ensure_distinct("findings, with puts and deletes,", edited())?;
        let mut edited: HashSet<_> = edited().cloned().collect();
        let going = deleted.iter().chain(findings.list.iter().map(|it| &it.reference));
        let going = going.filter(|it| it.is_a(ResourceType::OBSERVATION)).filter_map(stored);
        let selections =
            going.flat_map(|it| finding::selections_written_for(&it.resource, |it| Some(&stored(it)?.resource)));
        let orphans: Vec<_> = selections.filter(|it| edited.insert(it.clone())).collect();
        if puts.is_empty() && orphans.is_empty() {
            return Ok(Cow::Borrowed(request));
        }

        findings.limits.check_entries(edited.len())?;
        let event = compose::append_edits(&request.event, &puts, &orphans)?;
        findings.limits.check_context(&event.context().outline())?;
        Ok(Cow::Owned(Request { event, findings: None, ..request.clone() }))
    }
}

impl Context {
    fn write(&self, new: &NewFinding, setting: &Setting, now: &str) -> Vec<Put> {
        let (stored, before) = (self.content.get(&new.reference), self.finding(&new.reference));
        let replaced = stored.map(|it| &it.resource).zip(before.as_ref());
        let write = |issued: &str| new.finding.write(setting, &new.uuid, issued, replaced);
        // What has not changed keeps its time, so a retry through another bridge has the same bytes.
        let unchanged =
            |old: &RawJson| Some(write(&old.view().object()?.string("issued")?)).filter(|it| it.observation == *old);
        let written = stored.and_then(|it| unchanged(&it.resource)).unwrap_or_else(|| write(now));
        let put = |(reference, resource)| Put { reference, resource, full_url: None };
        let observation = put((new.reference.clone(), written.observation));
        let observation = Put { full_url: stored.and_then(|it| it.full_url.clone()), ..observation };
        [observation].into_iter().chain(written.selections.into_iter().map(put)).collect()
    }

    /// An Observation in its content, without what only other resources say of its images.
    fn finding(&self, observation: &Reference) -> Option<Finding> {
        let stored = self.content.get(observation)?;
        let structure = |name: &str| {
            let reference = Reference::parse(name).filter(|it| it.type_name() == "BodyStructure")?;
            Some(&self.content.get(&reference)?.resource)
        };
        Some(Reader::new(&structure, 0).finding(&stored.resource).unwrap_or_default())
    }

    fn patient(&self) -> Option<Reference> {
        self.latest_open
            .entry_for(ResourceType::PATIENT)
            .and_then(|it| it.target.clone())
            .or_else(|| self.opened().subject())
    }

    fn studies(&self) -> Vec<Study> {
        let entries = self.opened().entries().iter();
        let studies: IndexMap<_, _> = entries.filter_map(|it| Some((it.names_a(ResourceType::STUDY)?, it))).collect();
        let uid = |entry: &Entry| entry.view().study_instance_uid().filter(|it| finding::is_id(it));
        studies.into_iter().map(|(reference, entry)| Study { reference: reference.clone(), uid: uid(entry) }).collect()
    }
}

/// What another application left out or got wrong is excused, so that its finding can be written again.
fn check_names(index: usize, finding: &Finding, before: Option<&Finding>) -> Result<(), Error> {
    let nameless = |it: &Finding| it.measurements.iter().position(|it| it.concept.is_empty());
    let problem = if !finding::is_id(&finding.id) && before.is_none() {
        "id must be empty, or up to 64 letters, digits, hyphens and dots".into()
    } else if finding.concept.is_empty() && before.is_none_or(|it| !it.concept.is_empty()) {
        "concept is required: give its text or a coding".into()
    } else if let Some(place) = nameless(finding).filter(|_| before.and_then(nameless).is_none()) {
        format!("measurements[{place}].type is required, unless the measurement has a concept of its own")
    } else {
        return Ok(());
    };
    Err(Error::invalid(format!("findings[{index}].{problem}")))
}
