//! The `finding` of each Observation that a service is shown.

use foldhash::HashMap;

use super::type_of;
use crate::{
    api,
    fhir::{
        RawJson, ResourceType,
        finding::{Concept, Finding, Image, Measurement, Reader, Value},
    },
    protocol::{Event, Put},
};

/// Visits each of `puts`. They may name one another, and the resources of their context's `open`.
pub fn with_findings(puts: &[&Put], open: Option<&Event>, mut visit: impl FnMut(&Put, Option<api::Finding>)) {
    let is_an_observation = |put: &Put| put.reference.is_a(ResourceType::OBSERVATION);
    let opened = open.into_iter().flat_map(Event::entries);
    let opened = opened.filter_map(|it| Some((it.target.as_ref()?.as_str(), it.resource.as_ref()?)));
    let others = puts.iter().filter(|it| !is_an_observation(it));
    let by_url = others.clone().filter_map(|it| Some((it.full_url.as_deref()?, &it.resource)));
    let by_name = others.map(|it| (it.reference.as_str(), &it.resource));
    // A study in the content may lack the identifiers that it was opened with.
    let named: HashMap<&str, &RawJson> = by_url.chain(by_name).chain(opened).collect();
    let lookup = |name: &str| named.get(name).copied();
    let mut reader = Reader::new(&lookup, puts.iter().map(|it| it.resource.text().len()).sum());
    for put in puts {
        visit(put, is_an_observation(put).then(|| reader.finding(&put.resource)).flatten().map(finding));
    }
}

fn finding(
    Finding { id, concept: what, label, body_site, measurements, images, status, note }: Finding,
) -> api::Finding {
    api::Finding {
        id,
        concept: concept(what),
        label,
        body_site: concept(body_site),
        measurements: measurements.into_iter().map(measurement).collect(),
        images: images.into_iter().map(image).collect(),
        status,
        note,
    }
}

fn measurement(Measurement { concept: what, value }: Measurement) -> api::Measurement {
    let r#type = what.quantity().map(type_of).unwrap_or_default().into();
    let named = api::Measurement { r#type, concept: concept(what), ..Default::default() };
    match value {
        Some(Value::Number { decimal, unit, comparator }) => {
            api::Measurement { value: Some(decimal.value()), decimal: decimal.into_text(), unit, comparator, ..named }
        }
        Some(Value::Choice(choice)) => api::Measurement { choice: concept(choice), ..named },
        Some(Value::Text(text)) => api::Measurement { text, ..named },
        None => named,
    }
}

fn concept(concept: Concept) -> Option<api::Concept> {
    let Concept { text, codings } = Some(concept).filter(|it| !it.is_empty())?;
    let codings = codings.into_iter().map(|it| api::Coding { system: it.system, code: it.code, display: it.display });
    Some(api::Concept { text, codings: codings.collect() })
}

fn image(image: Image) -> api::ImageReference {
    let regions = image.regions.into_iter().map(|it| api::Region { shape: it.shape, coordinates: it.coordinates });
    api::ImageReference {
        study_instance_uid: image.study_uid,
        series_instance_uid: image.series_uid,
        sop_instance_uid: image.instance_uid,
        series_number: image.series_number,
        instance_number: image.instance_number,
        frames: image.frames,
        regions: regions.collect(),
    }
}
