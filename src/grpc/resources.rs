//! FHIR resources from a caller's JSON or typed fields.
//!
//! Whichever it gave, the result is read back as any subscriber would read it. A typed field that
//! then differs is an error, so no two parties can take one resource for two patients.

use super::{field::Field, views, warnings};
use crate::{
    api,
    fhir::{
        Draft, Identifier, ObjectWriter, Outline, RawJson, Reference, Release, Resource, ResourceType, Systems, array,
    },
    hub::Shared,
    protocol::{Entry, Error, Profile, Put, check_members, compose, key_for},
};

/// The anchor type and the context array of an open.
pub fn open_context(
    anchor_type: &str,
    given: &api::ContextResources,
    hub: &Shared,
) -> Result<(ResourceType, RawJson), Error> {
    use ResourceType as Type;
    let (settings, release) = (&hub.settings, hub.release());
    let anchor_type = choose_anchor_type(anchor_type, given)?;
    let is_ira_report = settings.rules.profile == Profile::Ira && anchor_type == Type::REPORT;
    if given.patient.is_none() && [Type::REPORT, Type::ENCOUNTER].contains(&anchor_type) {
        return Err(Error::invalid("resources.patient is required with a report or an encounter"));
    } else if given.studies.is_empty() && is_ira_report {
        return Err(Error::invalid("resources.studies is required with a report in the IRA profile"));
    }

    let patient = given.patient.as_ref().map(|it| patient(it, &settings.systems)).transpose()?;
    let subject = patient.as_ref().map(|it| &it.reference);
    let encounter = given.encounter.as_ref().map(|it| encounter(it, subject, release)).transpose()?;
    let studies = given.studies.iter().enumerate().map(|(index, it)| study(index, it, subject, hub));
    let studies = studies.collect::<Result<Vec<_>, _>>()?;
    let report = given.report.as_ref().map(|it| report(it, subject, &studies, hub)).transpose()?;

    // Each event of the catalog has its own keys. Another anchor type gets all that was given.
    let keys: &[Type] = match anchor_type {
        Type::PATIENT => &[Type::PATIENT],
        Type::ENCOUNTER => &[Type::ENCOUNTER, Type::PATIENT],
        Type::STUDY => &[Type::STUDY, Type::ENCOUNTER, Type::PATIENT],
        _ => &[Type::REPORT, Type::STUDY, Type::ENCOUNTER, Type::PATIENT],
    };
    let all: Vec<_> = report.iter().chain(&studies).chain(&encounter).chain(&patient).collect();
    let entries = keys.iter().flat_map(|key| {
        let of_type = all.iter().filter(|it| it.reference.is_a(*key));
        of_type.map(|it| compose::entry(&key_for(*key), "resource", &it.resource))
    });
    let context = array(entries.chain(items("resources.other", &given.other)?));
    let entries = Entry::read_all(&context)?;
    require_one_subject(&entries)?;
    if !entries.iter().any(|entry| entry.names_a(anchor_type).is_some()) {
        return Err(Error::invalid(format!(
            "resources holds no {} with an id, which anchor_type asks for; \
             add one, with the key `{}` if it goes in resources.other",
            anchor_type.name(),
            key_for(anchor_type)
        )));
    }
    warnings::of_an_open(given, is_ira_report, release);
    Ok((anchor_type, context))
}

/// Some applications go by the subject, and would show the report under another patient.
fn require_one_subject(entries: &[Entry]) -> Result<(), Error> {
    let Some(patient) = entries.iter().find_map(|entry| entry.names_a(ResourceType::PATIENT)) else { return Ok(()) };
    let fields =
        [(ResourceType::REPORT, "report"), (ResourceType::STUDY, "studies"), (ResourceType::ENCOUNTER, "encounter")];
    for (resource_type, field) in fields {
        let mut subjects =
            entries.iter().filter(|it| it.has_key_for(resource_type)).filter_map(|it| it.view().relative_subject());
        if subjects.any(|it| it.is_a(ResourceType::PATIENT) && it != *patient) {
            return Err(Error::invalid(format!(
                "resources.{field} has a subject that is not resources.patient; make both name the same patient"
            )));
        }
    }
    Ok(())
}

pub fn put(index: usize, given: &api::Resource) -> Result<Put, Error> {
    let field = Field(format_args!("puts[{index}]"));
    let put =
        field.identify(&given.resource_type, &given.id, if given.json.is_empty() { "{}" } else { &given.json })?;
    Ok(Put { full_url: (!given.full_url.is_empty()).then(|| given.full_url.as_str().into()), ..put })
}

pub fn items(field: &str, items: &[api::ContextItem]) -> Result<Vec<RawJson>, Error> {
    let entry = |(index, item): (usize, &api::ContextItem)| {
        let field = Field(format_args!("{field}[{index}]"));
        field.require("key", "is required", !item.key.trim().is_empty())?;
        field.require("value_name", "cannot be `key`", item.value_name != "key")?;
        let value_name = if item.value_name.is_empty() { "resource" } else { &item.value_name };
        Ok(compose::entry(&item.key, value_name, &field.parse(&item.json)?.json))
    };
    items.iter().enumerate().map(entry).collect()
}

fn choose_anchor_type(named: &str, given: &api::ContextResources) -> Result<ResourceType, Error> {
    if !named.is_empty() {
        return ResourceType::named(named)
            .ok_or_else(|| Error::invalid("anchor_type must be a FHIR resource type, or empty"));
    }
    let held = [
        (ResourceType::REPORT, given.report.is_some()),
        (ResourceType::STUDY, !given.studies.is_empty()),
        (ResourceType::ENCOUNTER, given.encounter.is_some()),
        (ResourceType::PATIENT, given.patient.is_some()),
    ];
    let first = held.into_iter().find_map(|(resource_type, is_held)| is_held.then_some(resource_type));
    first.ok_or_else(|| {
        Error::invalid("resources needs a report, study, encounter or patient, or else anchor_type is required")
    })
}

fn patient(given: &api::Patient, systems: &Systems) -> Result<Put, Error> {
    let field = Field(format_args!("resources.patient"));
    let draft = || {
        let draft =
            Draft::new(identifiers(&given.identifiers)).mrn(&given.mrn).name(&given.family_name, &given.given_names);
        draft.text("gender", &given.gender).text("birthDate", &given.birth_date)
    };
    let put = field.resource(ResourceType::PATIENT, &given.id, &given.json, draft)?;
    let read = views::patient(Some(&put.reference), Some(&put.resource), systems);
    field.agree_on_identifiers(&given.json, &given.identifiers, &read.identifiers)?;
    field.agree([
        ("mrn", &given.mrn, as_stated(&given.mrn, &given.json, &put).unwrap_or(&read.mrn)),
        ("family_name", &given.family_name, &read.family_name),
        ("given_names", &given.given_names.join("\n"), &read.given_names.join("\n")),
        ("birth_date", &given.birth_date, &read.birth_date),
        ("gender", &given.gender, &read.gender),
    ])?;
    field.require("mrn", "or identifiers is required", !read.identifiers.is_empty())?;
    if given.json.is_empty() {
        field.one_of("gender", &given.gender, &["male", "female", "other", "unknown"])?;
        field.require("birth_date", "must be YYYY, YYYY-MM or YYYY-MM-DD", is_date_or_empty(&given.birth_date))?;
    }
    Ok(put)
}

fn encounter(given: &api::Encounter, subject: Option<&Reference>, release: Release) -> Result<Put, Error> {
    let field = Field(format_args!("resources.encounter"));
    let draft =
        || Draft::new(identifiers(&given.identifiers)).status(&given.status).unknown_class(release).subject(subject);
    let put = field.resource(ResourceType::ENCOUNTER, &given.id, &given.json, draft)?;
    let read = views::encounter(Some(&put.reference), Some(&put.resource));
    field.agree_on_identifiers(&given.json, &given.identifiers, &read.identifiers)?;
    field.agree([("status", &given.status, &read.status)])?;
    field.require("identifiers", "is required", !read.identifiers.is_empty())?;
    if given.json.is_empty() {
        field.one_of("status", &given.status, Draft::ENCOUNTER_STATUSES)?;
    }
    Ok(put)
}

fn study(index: usize, given: &api::ImagingStudy, subject: Option<&Reference>, hub: &Shared) -> Result<Put, Error> {
    let field = Field(format_args!("resources.studies[{index}]"));
    let uid = given.study_instance_uid.trim_start_matches("urn:oid:").to_owned();
    let draft = || {
        let draft = Draft::new(identifiers(&given.identifiers)).study_instance_uid(&uid);
        let number = &given.accession_number;
        let draft = match (hub.settings.rules.profile, hub.release()) {
            (Profile::Ira, _) => {
                draft.with_typed_uid().accession_as_identifier(number).accession_as_order(number).status("available")
            }
            (_, Release::R4) => draft.accession_as_identifier(number).status(""),
            (_, Release::R5) => draft.accession_as_order(number).status(""),
        };
        draft.text("description", &given.description).subject(subject)
    };
    let put = field.resource(ResourceType::STUDY, &given.id, &given.json, draft)?;
    let read = views::study(Some(&put.reference), Some(&put.resource), &hub.settings.systems);
    field.agree_on_identifiers(&given.json, &given.identifiers, &read.identifiers)?;
    field.agree([
        ("study_instance_uid", &uid, as_stated(&uid, &given.json, &put).unwrap_or(&read.study_instance_uid)),
        (
            "accession_number",
            &given.accession_number,
            as_stated(&given.accession_number, &given.json, &put).unwrap_or(&read.accession_number),
        ),
        ("description", &given.description, &read.description),
    ])?;
    let is_identified = !Resource::new(put.resource.view()).all_identifiers().is_empty();
    field.require("study_instance_uid", "or accession_number or identifiers is required", is_identified)?;
    Ok(put)
}

fn report(
    given: &api::DiagnosticReport,
    subject: Option<&Reference>,
    studies: &[Put],
    hub: &Shared,
) -> Result<Put, Error> {
    let field = Field(format_args!("resources.report"));
    let draft = || {
        let draft = Draft::new(identifiers(&given.identifiers)).accession_as_order(&given.accession_number);
        let link = if hub.release() == Release::R5 { "study" } else { "imagingStudy" };
        draft.status(&given.status).unknown_code().subject(subject).links(link, studies.iter().map(|it| &it.reference))
    };
    let put = field.resource(ResourceType::REPORT, &given.id, &given.json, draft)?;
    let read = views::report(Some(&put.reference), Some(&put.resource), &hub.settings.systems);
    field.agree_on_identifiers(&given.json, &given.identifiers, &read.identifiers)?;
    field.agree([
        (
            "accession_number",
            &given.accession_number,
            as_stated(&given.accession_number, &given.json, &put).unwrap_or(&read.accession_number),
        ),
        ("status", &given.status, &read.status),
    ])?;
    let is_identified = !read.identifiers.is_empty() || !read.accession_number.is_empty();
    field.require("accession_number", "or identifiers is required", is_identified)?;
    if given.json.is_empty() {
        field.one_of("status", &given.status, Draft::REPORT_STATUSES)?;
    }
    Ok(put)
}

/// A typed number agrees with `json` if any identifier there has that value.
fn as_stated<'a>(number: &'a String, json: &str, put: &Put) -> Option<&'a String> {
    let has_it = |it: &Identifier| it.value == *number || it.as_study_instance_uid() == Some(number);
    (!json.is_empty() && Resource::new(put.resource.view()).all_identifiers().iter().any(has_it)).then_some(number)
}

fn identifiers(given: &[api::Identifier]) -> Vec<Identifier> {
    let convert = |it: &api::Identifier| Identifier {
        system: it.system.clone(),
        value: it.value.clone(),
        type_code: it.type_code.clone(),
        type_text: it.type_text.clone(),
        ..Identifier::default()
    };
    given.iter().map(convert).collect()
}

fn is_date_or_empty(text: &str) -> bool {
    let rest = match text.len() {
        0 => return true,
        4 => "-01-01",
        7 => "-01",
        _ => "",
    };
    let whole = format!("{text}{rest}");
    whole.parse::<jiff::civil::Date>().is_ok_and(|date| date.to_string() == whole)
}

impl Field<'_> {
    fn resource(
        &self,
        resource_type: ResourceType,
        id: &str,
        json: &str,
        draft: impl FnOnce() -> Draft,
    ) -> Result<Put, Error> {
        match json {
            "" => self.identify(resource_type.name(), id, draft().finish().text()),
            json => self.identify(resource_type.name(), id, json),
        }
    }

    /// The resource in `json`, with the type and the id filled in where it leaves them out.
    fn identify(&self, type_name: &str, id: &str, json: &str) -> Result<Put, Error> {
        let json = self.parse(json)?;
        let members =
            json.view().object().ok_or_else(|| self.error("json", "must be a FHIR resource: a JSON object"))?;
        let stated = ["resourceType", "id"].map(|name| members.string(name));
        let [stated_type, stated_id] = stated.each_ref().map(Option::as_deref);
        let differs = |typed: &str, stated: Option<&str>| !typed.is_empty() && stated.is_some_and(|it| it != typed);
        self.require(
            "json",
            "has a resourceType that does not match resource_type, or the field that it is in",
            !differs(type_name, stated_type),
        )?;
        self.require("id", "disagrees with json", !differs(id, stated_id))?;
        let (type_name, id) = (stated_type.unwrap_or(type_name), stated_id.unwrap_or(id));
        self.require("id", "is required", !id.trim().is_empty())?;
        let reference =
            Reference::new(type_name, id).ok_or_else(|| self.error("resource_type", "must be a FHIR resource type"))?;
        let resource = if stated_type.is_some() && stated_id.is_some() {
            json.json.share_outlined(json.view())
        } else {
            let identity = ObjectWriter::default().string("resourceType", reference.type_name()).string("id", id);
            identity.members_except(&members, &["resourceType", "id"]).finish()
        };
        Ok(Put { reference, resource, full_url: None })
    }

    fn parse(&self, json: &str) -> Result<Outline, Error> {
        let outline = Outline::parse(json.trim_start_matches('\u{feff}'));
        let outline = outline.map_err(|error| self.error("json", &format!("is not valid JSON: {error}")))?;
        check_members(&outline).map(|()| outline)
    }

    /// Each is a field's name, what the caller gave, and what was read back.
    fn agree<const N: usize>(&self, fields: [(&str, &String, &String); N]) -> Result<(), Error> {
        let problem = "disagrees with json or identifiers; make them the same, or leave it empty";
        fields
            .into_iter()
            .try_for_each(|(name, given, read)| self.require(name, problem, given.is_empty() || given == read))
    }

    fn agree_on_identifiers(
        &self,
        json: &str,
        given: &[api::Identifier],
        read: &[api::Identifier],
    ) -> Result<(), Error> {
        self.require(
            "identifiers",
            "each need a value",
            !json.is_empty() || given.iter().all(|it| !it.value.is_empty()),
        )?;
        let read = identifiers(read);
        self.require(
            "identifiers",
            "disagrees with json",
            identifiers(given).iter().all(|it| read.iter().any(|read| read.matches(it))),
        )
    }
}
