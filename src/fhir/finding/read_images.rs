//! Where a finding is, from each way in which an Observation points at an image.

use std::collections::HashMap;

use super::{
    Decimal, Image, Measurement, Region,
    codes::{self, FROM_R5, is_id},
    read::{Reader, concept, is_a_value, target_of},
};
use crate::fhir::{Identifier, Json, Object, Reference, Resource, ResourceType};

/// How the UIDs of SOP classes begin.
const SOP_CLASSES: &str = "1.2.840.10008.";
/// Segmentations and RT structure sets, whose subsets are not frames.
const SEGMENTED_CLASSES: [&str; 2] = ["1.2.840.10008.5.1.4.1.1.66.4", "1.2.840.10008.5.1.4.1.1.481.3"];

impl<'a> Reader<'a> {
    /// `places` are its components that name an image.
    pub(super) fn images(&mut self, observation: &Object<'_>, places: &[(Measurement, Object<'_>)]) -> Vec<Image> {
        let studies = self.studies_named_by(["derivedFrom", "partOf"].into_iter().flat_map(|it| observation.items(it)));
        let mut images = self.of_named_selections(observation);
        if images.is_empty() {
            images = self.of_paired_selection(observation);
        }
        if images.is_empty() {
            images.extend(Some(of_components(places)).filter(|it| !it.is_empty()));
        }
        if images.is_empty() {
            return studies.into_iter().map(Image::of_study).collect();
        }
        if let [study] = studies.as_slice() {
            images.iter_mut().filter(|it| it.study_uid.is_empty()).for_each(|it| it.study_uid.clone_from(study));
        }
        images
    }

    fn of_named_selections(&mut self, observation: &Object<'_>) -> Vec<Image> {
        let contained = observation.objects("contained").filter_map(|it| Some((format!("#{}", it.string("id")?), it)));
        let mut contained: HashMap<_, _> = contained.collect();
        let extended =
            observation.objects("extension").filter(is_derived_from).filter_map(|it| it.get("valueReference"));
        let links = observation.items("derivedFrom").chain(observation.items("focus")).chain(extended);
        let mut images = Vec::new();
        for link in links {
            let named = match target_of(link) {
                Some(target) if target.starts_with('#') => contained.remove(&target),
                Some(target) if Reference::parse(&target).is_some_and(|it| !it.is_a(ResourceType::SELECTION)) => None,
                Some(_) => self.follow(link),
                None => link.object(),
            };
            // RadElement's sample has the selections themselves in `focus`.
            let nested: Vec<_> =
                named.iter().flat_map(|it| it.objects("imagingSelection")).map(Element::Plain).collect();
            for selection in named.and_then(Element::of_selection).into_iter().chain(nested) {
                images.extend(self.of_selection(&selection));
            }
        }
        images
    }

    /// OHIF gives a selection its Observation's id and no code, and has the frame where the number belongs.
    fn of_paired_selection(&mut self, observation: &Object<'_>) -> Vec<Image> {
        let paired = observation.string("id").and_then(|id| self.fetch(&format!("ImagingSelection/{id}")));
        let Some(selection) = paired.map(Element::Plain) else { return Vec::new() };
        let mut images = self.of_selection(&selection);
        if selection.first("code").is_none() {
            for image in images.iter_mut().filter(|it| it.frames.is_empty()) {
                image.frames.extend(image.instance_number.take().and_then(as_frame));
            }
        }
        images.retain(|it| !it.is_empty());
        images
    }

    fn of_selection(&mut self, selection: &Element<'_>) -> Vec<Image> {
        let sole_study =
            || self.studies_named_by(selection.values("derivedFrom")).try_into().ok().map(|[uid]: [_; 1]| uid);
        let series = Image {
            study_uid: selection.first("studyUid").and_then(uid).or_else(sole_study).unwrap_or_default(),
            series_uid: selection.first("seriesUid").and_then(uid).unwrap_or_default(),
            series_number: selection.first("seriesNumber").and_then(count),
            ..Image::default()
        };
        let are_segments =
            concept(selection.members(), "code").is_some_and(|it| it.is_dicom(codes::REFERENCED_SEGMENT));
        let instances = selection.parts("instance").into_iter().map(|it| of_instance(&it, are_segments, &series));
        let mut images: Vec<_> = instances.filter(Image::is_an_instance).collect();
        if images.is_empty() && !series.is_empty() {
            images.push(series);
        }
        images
    }

    /// The UIDs of the studies that `links` name, each once.
    fn studies_named_by<'b>(&mut self, links: impl IntoIterator<Item = Json<'b>>) -> Vec<String> {
        let uids = links.into_iter().filter_map(|link| {
            let stated = stated_study_uid(link);
            stated.or_else(|| self.study_uid(Reference::read(link).filter(|it| it.is_a(ResourceType::STUDY))?))
        });
        uids.filter(|it| is_id(it)).collect::<indexmap::IndexSet<_>>().into_iter().collect()
    }

    fn study_uid(&mut self, study: Reference) -> Option<String> {
        let read = |study: &Reference| Resource::new((self.lookup)(study.as_str())?.view()).study_instance_uid();
        let uid =
            self.study_uids.entry(study).or_insert_with_key(|it| read(it).filter(|it| is_id(it)).unwrap_or_default());
        Some(uid.clone())
    }
}

/// Of a reference that has the UID as its identifier. An Observation or a series has a DICOM UID too.
pub(super) fn stated_study_uid(link: Json<'_>) -> Option<String> {
    let members = link.object()?;
    let identifier = Identifier::read(&members.object("identifier")?);
    let is_of_a_study = Reference::read(link).is_none_or(|it| it.is_a(ResourceType::STUDY))
        && members.string("type").is_none_or(|it| it == ResourceType::STUDY.name())
        && ["", Identifier::STUDY_UID].contains(&identifier.type_code.as_str());
    identifier.as_study_instance_uid().filter(|_| is_of_a_study).map(String::from)
}

/// Whether an extension is R5's `Observation.derivedFrom`.
pub(super) fn is_derived_from(extension: &Object<'_>) -> bool {
    extension.string("url").is_some_and(|url| url.strip_prefix(FROM_R5) == Some("Observation.derivedFrom"))
}

pub(super) fn is_a_selection(resource: Json<'_>) -> bool {
    let nests_one = resource.object().is_some_and(|it| it.get("imagingSelection").is_some());
    nests_one || resource.object().and_then(Element::of_selection).is_some()
}

fn of_instance(instance: &Element<'_>, are_segments: bool, series: &Image) -> Image {
    let class = instance.first("sopClass").and_then(|it| uid(it.object()?.get("code")?)).unwrap_or_default();
    let has_frames = !are_segments && !SEGMENTED_CLASSES.contains(&class.as_str());
    let frames = instance.values("subset").into_iter().filter(|_| has_frames).filter_map(whole_number);
    let regions = ["imageRegion2D", "imageRegion"].into_iter().flat_map(|name| instance.parts(name));
    Image {
        instance_uid: instance.first("uid").and_then(uid).unwrap_or_default(),
        instance_number: instance.first("number").and_then(count),
        frames: frames.filter(|frame| *frame > 0).collect(),
        regions: regions.filter_map(|it| region(&it)).collect(),
        ..series.clone()
    }
}

fn region(region: &Element<'_>) -> Option<Region> {
    let coordinates = region.values("coordinate").into_iter().map(|it| Some(Decimal::read(it)?.value()));
    let shape = region.first("regionType")?.string()?.to_ascii_lowercase();
    Some(Region { shape, coordinates: coordinates.collect::<Option<_>>()? }).filter(|it| it.fault().is_none())
}

/// PowerCast's form. Two values under one code would be two images, whose parts cannot be told apart.
fn of_components(places: &[(Measurement, Object<'_>)]) -> Image {
    let sole = |code| {
        let mut values = places.iter().filter(|(it, _)| it.concept.is_dicom(code)).filter_map(|(_, it)| value_of(it));
        values.next().filter(|_| values.next().is_none())
    };
    Image {
        series_uid: sole(codes::SERIES_UID).and_then(uid).unwrap_or_default(),
        instance_uid: sole(codes::SOP_CLASS_UID)
            .and_then(uid)
            .filter(|it| !it.starts_with(SOP_CLASSES))
            .unwrap_or_default(),
        series_number: sole(codes::SERIES_NUMBER).and_then(count),
        instance_number: sole(codes::INSTANCE_NUMBER).and_then(count),
        ..Image::default()
    }
}

fn uid(json: Json<'_>) -> Option<String> {
    Some(json.string()?.trim().trim_start_matches("urn:oid:")).filter(|it| is_id(it)).map(String::from)
}

fn whole_number(json: Json<'_>) -> Option<u32> {
    json.string().as_deref().unwrap_or(json.text()).trim().parse().ok()
}

fn count(json: Json<'_>) -> Option<i32> {
    whole_number(json)?.try_into().ok()
}

fn as_frame(number: i32) -> Option<u32> {
    number.try_into().ok().filter(|frame| *frame > 0)
}

fn value_of<'a>(holder: &Object<'a>) -> Option<Json<'a>> {
    holder.members().find(|(name, value)| is_a_value(name) && !value.is_null()).map(|(_, value)| value)
}

/// An ImagingSelection or a part of one: as R5 has it, or as extensions in R4.
enum Element<'a> {
    Plain(Object<'a>),
    Extended(Object<'a>),
}

impl<'a> Element<'a> {
    fn of_selection(resource: Object<'a>) -> Option<Self> {
        match &*resource.string("resourceType")? {
            "ImagingSelection" => Some(Self::Plain(resource)),
            "Basic" => Some(Self::Extended(resource)).filter(|it| !it.parts("code").is_empty()),
            _ => None,
        }
    }

    fn members(&self) -> &Object<'a> {
        let (Self::Plain(members) | Self::Extended(members)) = self;
        members
    }

    fn first(&self, name: &str) -> Option<Json<'a>> {
        self.values(name).first().copied()
    }

    fn values(&self, name: &str) -> Vec<Json<'a>> {
        match self {
            Self::Plain(members) => members.items(name).collect(),
            Self::Extended(_) => self.parts(name).iter().filter_map(|it| value_of(it.members())).collect(),
        }
    }

    fn parts(&self, name: &str) -> Vec<Self> {
        let is_named = |extension: &Object<'_>| {
            let url = extension.string("url").unwrap_or_default();
            url == name || url.strip_prefix(FROM_R5).and_then(|it| it.strip_prefix("ImagingSelection.")) == Some(name)
        };
        match self {
            Self::Plain(members) => members.objects(name).map(Self::Plain).collect(),
            Self::Extended(members) => members.objects("extension").filter(is_named).map(Self::Extended).collect(),
        }
    }
}
