//! A finding as an Observation: one resource, with its measurements as components.

use std::collections::{HashMap, HashSet, VecDeque};

use super::{
    Concept, Finding, Measurement, Release, Value,
    codes::{DICOM, TRACKING_IDENTIFIER, UCUM},
    read,
    read_images::{is_a_selection, is_derived_from, stated_study_uid},
    write_images::Pointers,
};
use crate::fhir::{Json, Object, ObjectWriter, RawJson, Reference, ResourceType};

const CATEGORIES: &str = "http://terminology.hl7.org/CodeSystem/observation-category";
/// The members that are written anew. Any other is kept from the Observation that is replaced.
#[rustfmt::skip]
const WRITTEN: &[&str] = &[
    "resourceType", "id", "contained", "extension", "identifier", "status", "category", "code", "subject", "focus",
    "issued", "note", "bodySite", "bodyStructure", "derivedFrom", "component",
];
/// Members that are arrays, though some senders write one object.
const LISTS: &[&str] = &["basedOn", "partOf", "performer", "interpretation", "referenceRange", "hasMember"];

/// What the open context adds to a finding.
pub struct Setting<'a> {
    pub release: Release,
    pub patient: Option<&'a Reference>,
    pub studies: &'a [Study],
}

#[derive(Debug)]
pub struct Study {
    pub reference: Reference,
    pub uid: Option<String>,
}

pub struct Written {
    pub observation: RawJson,
    /// In R5 only.
    pub selections: Vec<(Reference, RawJson)>,
}

impl Finding {
    /// `uuid` is for its business identifier. `replaced` is the Observation with its id, and how that reads.
    pub fn write(&self, setting: &Setting, uuid: &str, issued: &str, replaced: Option<(&RawJson, &Self)>) -> Written {
        let (old, before) = replaced.unzip();
        let old = old.and_then(|it| it.view().object()).unwrap_or_default();
        let pointers = Pointers::to(self, setting);
        let unnamed = Unnamed::in_observation(&old);
        let extensions = kept(&old, "extension", |it| !it.object().is_some_and(|it| unnamed.is_extension(&it)));
        let notes = if read::note(&old) == self.note { kept(&old, "note", |_| true) } else { self.notes() };
        // R5 allows a site or a structure, and the structure says more.
        let structure = old.get("bodyStructure").filter(|_| {
            old.get("bodySite").is_none()
                && before
                    .is_some_and(|it| it.body_site == self.body_site && (it.label.is_empty() || !self.label.is_empty()))
        });
        let (own, components) = self.split_measurements(&old);

        let observation = ObjectWriter::default()
            .string("resourceType", "Observation")
            .string("id", &self.id)
            .list("contained", kept(&old, "contained", |it| !is_a_selection(it)).into_iter().chain(pointers.contained))
            .list("extension", extensions.into_iter().chain(pointers.extensions))
            .list("identifier", self.identifiers(uuid, &old))
            .string("status", if self.status.is_empty() { "preliminary" } else { &self.status })
            .list("category", categories(&old))
            .raw("code", &self.concept.write())
            .raw("subject", &subject(setting.patient))
            .list("focus", kept(&old, "focus", |it| !unnamed.is_selection(it)))
            .string("issued", issued)
            .list("note", notes);
        let observation = match structure {
            Some(structure) => observation.json("bodyStructure", structure),
            None if self.body_site.is_empty() => observation,
            None => observation.raw("bodySite", &self.body_site.write()),
        };
        let sources = kept(&old, "derivedFrom", |it| !unnamed.is_selection(it) && !is_a_study(it));
        let observation = observation
            .list("derivedFrom", pointers.derived_from.into_iter().chain(sources))
            .list("component", write_components(components, &old).into_iter().chain(pointers.components));
        let keeps_its_value = own.is_some_and(|it| it.value.is_none()) && own == read::own_measurement(&old).as_ref();
        let observation = write_value(observation, own.and_then(|it| it.value.as_ref()));
        let others = old.by_name().into_iter().filter(|(name, _)| {
            let is_about_the_value = read::is_a_value(name) || (*name == "dataAbsentReason" && own.is_some());
            !WRITTEN.contains(name) && (keeps_its_value || !is_about_the_value)
        });
        let observation = others.fold(observation, |writer, (name, value)| match LISTS.contains(&name) {
            true => writer.list(name, kept(&old, name, |_| true)),
            false => writer.json(name, value),
        });
        Written { observation: observation.finish(), selections: pointers.selections }
    }

    /// An Observation that has a value itself goes on having it there, where its sender looks for it.
    fn split_measurements(&self, old: &Object<'_>) -> (Option<&Measurement>, &[Measurement]) {
        let had = read::own_measurement(old);
        let stays = |first: &Measurement| first.value.is_some() || had.as_ref() == Some(first);
        match self.measurements.split_first() {
            Some((first, rest)) if had.is_some() && first.concept == self.concept && stays(first) => {
                (Some(first), rest)
            }
            _ => (None, &self.measurements),
        }
    }

    fn identifiers(&self, uuid: &str, old: &Object<'_>) -> Vec<RawJson> {
        let is_a_label = |it: Json<'_>| it.object().is_some_and(|it| read::is_a_label(&it));
        let mut identifiers = kept(old, "identifier", |it| !is_a_label(it));
        if identifiers.is_empty() {
            let business = ObjectWriter::default().string("system", "urn:ietf:rfc:3986");
            identifiers.push(business.string("value", &format!("urn:uuid:{uuid}")).finish());
        }
        if !self.label.is_empty() {
            let label = match old.objects("identifier").find(read::is_a_label) {
                Some(label) => ObjectWriter::without(&label, &["value"]),
                None => ObjectWriter::default().raw("type", &Concept::coded(DICOM, TRACKING_IDENTIFIER).write()),
            };
            identifiers.push(label.string("value", &self.label).finish());
        }
        identifiers
    }

    fn notes(&self) -> Vec<RawJson> {
        Vec::from_iter((!self.note.is_empty()).then(|| ObjectWriter::default().string("text", &self.note).finish()))
    }
}

impl Concept {
    pub(super) fn write(&self) -> RawJson {
        if self.is_empty() {
            return unknown();
        }
        let codings = self.codings.iter().map(|it| {
            ObjectWriter::default()
                .text("system", &it.system)
                .text("code", &it.code)
                .text("display", &it.display)
                .finish()
        });
        let is_implied =
            self.codings.iter().find(|it| !it.display.is_empty()).is_some_and(|it| it.display == self.text);
        ObjectWriter::default().list("coding", codings).text("text", if is_implied { "" } else { &self.text }).finish()
    }
}

/// Tells the links to the images of the Observation that is replaced, since those are written anew.
struct Unnamed(HashSet<String>);

impl Unnamed {
    fn in_observation(old: &Object<'_>) -> Self {
        let selections = old.items("contained").filter(|it| is_a_selection(*it));
        Self(selections.filter_map(|it| Some(format!("#{}", it.object()?.string("id")?))).collect())
    }

    fn is_selection(&self, link: Json<'_>) -> bool {
        let is_contained = read::target_of(link).is_some_and(|it| self.0.contains(&it));
        is_contained || is_a_selection(link) || Reference::read(link).is_some_and(|it| it.is_a(ResourceType::SELECTION))
    }

    fn is_extension(&self, extension: &Object<'_>) -> bool {
        is_derived_from(extension) && extension.get("valueReference").is_some_and(|it| self.is_selection(it))
    }
}

fn is_a_study(link: Json<'_>) -> bool {
    stated_study_uid(link).is_some() || Reference::read(link).is_some_and(|it| it.is_a(ResourceType::STUDY))
}

fn kept(old: &Object<'_>, name: &str, keep: impl Fn(Json<'_>) -> bool) -> Vec<RawJson> {
    old.items(name).filter(|it| !it.is_null() && keep(*it)).map(Json::to_raw).collect()
}

fn categories(old: &Object<'_>) -> Vec<RawJson> {
    let is_a_concept = |it: Json<'_>| it.object().is_some_and(|it| it.get("coding").or(it.get("text")).is_some());
    let categories = kept(old, "category", is_a_concept);
    if categories.is_empty() { vec![Concept::coded(CATEGORIES, "imaging").write()] } else { categories }
}

/// A measurement that has not changed keeps what else its component had, such as a reference range.
fn write_components(measurements: &[Measurement], old: &Object<'_>) -> Vec<RawJson> {
    let mut unchanged = HashMap::<_, VecDeque<_>>::new();
    read::components(old).for_each(|(measurement, it)| unchanged.entry(measurement).or_default().push_back(it));
    let write = |measurement: &Measurement| {
        let old = unchanged.get_mut(measurement).and_then(VecDeque::pop_front).unwrap_or_default();
        let is_kept = |name: &str| name != "code" && (measurement.value.is_none() || !read::is_a_value(name));
        let component = ObjectWriter::default().raw("code", &measurement.concept.write());
        let component = write_value(component, measurement.value.as_ref());
        let others = old.by_name().into_iter().filter(|(name, _)| is_kept(name));
        others.fold(component, |writer, (name, value)| writer.json(name, value)).finish()
    };
    measurements.iter().map(write).collect()
}

fn write_value(holder: ObjectWriter, value: Option<&Value>) -> ObjectWriter {
    match value {
        Some(Value::Number { decimal, unit, comparator }) => holder.object("valueQuantity", |quantity| {
            let quantity = quantity.raw("value", &decimal.to_json()).text("comparator", comparator).text("unit", unit);
            let may_be_ucum = !unit.is_empty() && unit.bytes().all(|byte| byte.is_ascii_graphic());
            if may_be_ucum { quantity.string("system", UCUM).string("code", unit) } else { quantity }
        }),
        Some(Value::Choice(choice)) => holder.raw("valueCodeableConcept", &choice.write()),
        Some(Value::Text(text)) => holder.string("valueString", text),
        None => holder,
    }
}

pub(super) fn link(target: &str) -> RawJson {
    ObjectWriter::default().string("reference", target).finish()
}

/// The profiles require one, so with no patient it says that the patient is unknown.
pub(super) fn subject(patient: Option<&Reference>) -> RawJson {
    let unknown = || ObjectWriter::default().string("type", "Patient").string("display", "unknown").finish();
    patient.map_or_else(unknown, |it| link(it.as_str()))
}

/// What stands in a required element whose value is not known.
pub(super) fn unknown() -> RawJson {
    ObjectWriter::default().list("extension", [absence()]).finish()
}

pub(super) fn absence() -> RawJson {
    let reason = ObjectWriter::default().string("url", "http://hl7.org/fhir/StructureDefinition/data-absent-reason");
    reason.string("valueCode", "unknown").finish()
}
