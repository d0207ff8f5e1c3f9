//! A finding's images as ImagingSelections. R4 has none, so there they are contained, in HL7's cross-version form.

use std::collections::HashSet;

use xxhash_rust::xxh3::xxh3_128_with_seed;

use super::{
    Concept, Decimal, Finding, Image, Region, Release, Setting, Study,
    codes::{self, DICOM, FROM_R5, is_id},
    read::concept,
    write::{absence, link, subject, unknown},
};
use crate::fhir::{ObjectWriter, RawJson, Reference, ResourceType};

/// What a finding's images add to its Observation, member by member, and beside it.
#[derive(Default)]
pub(super) struct Pointers {
    pub derived_from: Vec<RawJson>,
    pub components: Vec<RawJson>,
    pub contained: Vec<RawJson>,
    pub extensions: Vec<RawJson>,
    pub selections: Vec<(Reference, RawJson)>,
}

impl Pointers {
    pub fn to(finding: &Finding, setting: &Setting) -> Self {
        let mut pointers = Self::default();
        let whole_study = [Image::default()];
        let images = if finding.images.is_empty() { whole_study.as_slice() } else { &finding.images };
        // IHE allows one study here. An image of no known study must not be taken for one of it.
        let is_placed = |image: &Image| !image.study_uid.is_empty() || setting.study_of(image).is_some();
        let study = images.iter().find_map(|it| setting.study_of(it)).filter(|_| images.iter().all(is_placed));
        pointers.derived_from.extend(study.map(|it| link(it.reference.as_str())));
        if matches!(images, [only] if only.is_a_whole_study() && study.is_some()) {
            return pointers;
        }
        let images = images.iter().filter(|it| !it.is_empty() || setting.study_of(it).is_some());
        for (image, reference) in images.zip(selection_names(&finding.id)) {
            match setting.release {
                Release::R4 => pointers.contain(image, reference.id(), setting),
                Release::R5 => {
                    pointers.derived_from.push(link(reference.as_str()));
                    let selection = begin("ImagingSelection", reference.id(), setting).string("status", "unknown");
                    pointers.selections.push((reference, as_members(selection, parts(image, setting)).finish()));
                }
            }
        }
        pointers
    }

    fn contain(&mut self, image: &Image, id: &str, setting: &Setting) {
        if self.contained.is_empty() {
            self.components = dicom_components(image);
        }
        let prefix = format!("{FROM_R5}ImagingSelection.");
        let status = Part::One("status", "valueCode", RawJson::string("unknown"));
        let basic = begin("Basic", id, setting)
            .raw("code", &Concept::coded("http://hl7.org/fhir/fhir-types", "ImagingSelection").write())
            .list("extension", as_extensions(&prefix, parts(image, setting)))
            .list("modifierExtension", as_extensions(&prefix, vec![status]));
        self.contained.push(basic.finish());
        let naming = Part::One("Observation.derivedFrom", "valueReference", link(&format!("#{id}")));
        self.extensions.extend(as_extensions(FROM_R5, vec![naming]));
    }
}

impl Setting<'_> {
    fn study_of(&self, image: &Image) -> Option<&Study> {
        match self.studies {
            [only] if image.study_uid.is_empty() => Some(only),
            studies => studies.iter().find(|it| it.uid.as_ref() == Some(&image.study_uid)),
        }
    }
}

/// The ImagingSelections that were written here for `observation`, and so go with it.
pub fn selections_written_for<'a>(
    observation: &RawJson,
    lookup: impl Fn(&Reference) -> Option<&'a RawJson>,
) -> Vec<Reference> {
    let members = observation.view().object().unwrap_or_default();
    let named: HashSet<_> = members.items("derivedFrom").filter_map(Reference::read).collect();
    let has_our_form = |reference: &Reference| {
        lookup(reference).and_then(|it| it.view().object()).is_some_and(|it| {
            it.string("status").is_some_and(|status| status == "unknown")
                && concept(&it, "code") == Some(Concept::coded(DICOM, codes::IMAGE_REGION))
        })
    };
    let id = members.string("id").unwrap_or_default();
    selection_names(&id).take(named.len()).filter(|it| named.contains(it) && has_our_form(it)).collect()
}

/// The first has the Observation's id, as OHIF pairs them. They are stored, so how they are made must not change.
fn selection_names(observation_id: &str) -> impl Iterator<Item = Reference> {
    (0..).map_while(|index| {
        let id = if index == 0 && is_id(observation_id) {
            observation_id.into()
        } else {
            let bytes = xxh3_128_with_seed(observation_id.as_bytes(), index).to_le_bytes();
            uuid::Builder::from_random_bytes(bytes).into_uuid().to_string()
        };
        Reference::new(ResourceType::SELECTION.name(), &id)
    })
}

fn begin(resource_type: &str, id: &str, setting: &Setting) -> ObjectWriter {
    let resource = ObjectWriter::default().string("resourceType", resource_type).string("id", id);
    resource.raw("subject", &subject(setting.patient))
}

/// As PowerCast has them.
fn dicom_components(image: &Image) -> Vec<RawJson> {
    let all = [
        (codes::SERIES_UID, "valueString", text(&image.series_uid)),
        (codes::SERIES_NUMBER, "valueInteger", image.series_number.map(integer)),
        (codes::INSTANCE_NUMBER, "valueInteger", image.instance_number.map(integer)),
    ];
    let component = |(code, member, value): (_, _, Option<RawJson>)| {
        let value = value?;
        Some(ObjectWriter::default().raw("code", &Concept::coded(DICOM, code).write()).raw(member, &value).finish())
    };
    all.into_iter().filter_map(component).collect()
}

/// An element of an ImagingSelection: its name, the member that holds it in an extension, and its value.
enum Part {
    One(&'static str, &'static str, RawJson),
    Many(&'static str, &'static str, Vec<RawJson>),
    Nested(&'static str, Vec<Vec<Part>>),
    /// A required element whose value is not known.
    Unknown(&'static str),
}

fn parts(image: &Image, setting: &Setting) -> Vec<Part> {
    let study = setting.study_of(image);
    let study_uid = study.and_then(|it| it.uid.as_deref()).unwrap_or(&image.study_uid);
    let instance = || {
        let uid = text(&image.instance_uid).map_or(Part::Unknown("uid"), |it| Part::One("uid", "valueId", it));
        let number = image.instance_number.map(|it| Part::One("number", "valueUnsignedInt", integer(it)));
        let frames = image.frames.iter().map(|it| RawJson::string(&it.to_string())).collect();
        let regions = Part::Nested("imageRegion2D", image.regions.iter().map(region).collect());
        [uid].into_iter().chain(number).chain([Part::Many("subset", "valueString", frames), regions]).collect()
    };
    let all = [
        Some(Part::One("code", "valueCodeableConcept", Concept::coded(DICOM, codes::IMAGE_REGION).write())),
        study.map(|it| Part::Many("derivedFrom", "valueReference", vec![link(it.reference.as_str())])),
        text(study_uid).map(|it| Part::One("studyUid", "valueId", it)),
        text(&image.series_uid).map(|it| Part::One("seriesUid", "valueId", it)),
        image.series_number.map(|it| Part::One("seriesNumber", "valueUnsignedInt", integer(it))),
        image.is_an_instance().then(|| Part::Nested("instance", vec![instance()])),
    ];
    all.into_iter().flatten().collect()
}

fn region(region: &Region) -> Vec<Part> {
    let coordinates = region.coordinates.iter().filter_map(|it| Some(Decimal::of(*it)?.to_json()));
    vec![
        Part::One("regionType", "valueCode", RawJson::string(&region.shape)),
        Part::Many("coordinate", "valueDecimal", coordinates.collect()),
    ]
}

fn as_members(writer: ObjectWriter, parts: Vec<Part>) -> ObjectWriter {
    parts.into_iter().fold(writer, |writer, part| match part {
        Part::One(name, _, value) => writer.raw(name, &value),
        Part::Many(name, _, values) => writer.list(name, values),
        Part::Nested(name, items) => {
            writer.list(name, items.into_iter().map(|it| as_members(ObjectWriter::default(), it).finish()))
        }
        Part::Unknown(name) => writer.raw(&format!("_{name}"), &unknown()),
    })
}

fn as_extensions(prefix: &str, parts: Vec<Part>) -> Vec<RawJson> {
    let named = |name: &str| ObjectWriter::default().string("url", &[prefix, name].concat());
    let extensions = parts.into_iter().flat_map(|part| match part {
        Part::One(name, member, value) => vec![named(name).raw(member, &value)],
        Part::Many(name, member, values) => values.iter().map(|it| named(name).raw(member, it)).collect(),
        Part::Nested(name, items) => {
            items.into_iter().map(|it| named(name).list("extension", as_extensions("", it))).collect()
        }
        Part::Unknown(name) => vec![named(name).list("extension", [absence()])],
    });
    extensions.map(ObjectWriter::finish).collect()
}

fn text(text: &str) -> Option<RawJson> {
    (!text.is_empty()).then(|| RawJson::string(text))
}

fn integer(number: i32) -> RawJson {
    RawJson::from_value(&number.into())
}
