//! The findings in a request. Whether one may lack a name is for the session to say.

use super::type_of;
use crate::{
    api,
    fhir::{
        Reference, ResourceType,
        finding::{Coding, Concept, Decimal, Finding, Image, Measurement, Quantity, Region, Value, is_id},
    },
    grpc::field::Field,
    protocol::{Error, Fingerprint, NewFinding},
};

/// New ids are made from `seed`, so that a retry has the same ones.
pub fn read(findings: &[api::Finding], seed: Fingerprint) -> Result<Vec<NewFinding>, Error> {
    let read = |(index, given): (usize, &api::Finding)| {
        let field = Field(format_args!("findings[{index}]"));
        let uuid = uuid::Uuid::try_parse(&given.id).map(|it| it.to_string().into());
        let uuid = uuid.unwrap_or_else(|_| seed.and(&(index as u64).to_le_bytes()).to_uuid());
        let id = if given.id.is_empty() { &*uuid } else { &given.id };
        let reference = Reference::new(ResourceType::OBSERVATION.name(), id)
            .ok_or_else(|| field.error("id", "is not a valid FHIR id"))?;
        Ok(NewFinding { finding: finding(&field, id, given)?, reference, uuid, has_generated_id: given.id.is_empty() })
    };
    findings.iter().enumerate().map(read).collect()
}

fn finding(field: &Field, id: &str, given: &api::Finding) -> Result<Finding, Error> {
    field.one_of("status", &given.status, Finding::STATUSES)?;
    Ok(Finding {
        id: id.into(),
        concept: concept(field, "concept", &given.concept)?,
        label: text(&given.label),
        body_site: concept(field, "body_site", &given.body_site)?,
        measurements: field.each("measurements", &given.measurements, measurement)?,
        images: field.each("images", &given.images, image)?,
        status: given.status.clone(),
        note: text(&given.note),
    })
}

fn measurement(field: &Field, given: &api::Measurement) -> Result<Measurement, Error> {
    let mut name = concept(field, "concept", &given.concept)?;
    field.require(
        "concept",
        "is the DICOM code of a series or image attribute, not a measurement; put that in the finding's images",
        !name.names_an_image(),
    )?;
    if given.r#type != 0 {
        let quantity = Quantity::ALL.into_iter().find(|it| i32::from(type_of(*it)) == given.r#type);
        let quantity = quantity.ok_or_else(|| {
            field.error("type", "is not a MeasurementType that this sidecar knows; give concept instead")
        })?;
        match name.quantity() {
            Some(named) => field.require("type", "disagrees with concept; leave one empty", named == quantity)?,
            None => name = Concept::new(&name.text, [name.codings, vec![quantity.coding()]].concat()),
        }
    }
    let choice = Some(concept(field, "choice", &given.choice)?).filter(|it| !it.is_empty()).map(Value::Choice);
    let prose = Some(text(&given.text)).filter(|it| !it.is_empty()).map(Value::Text);
    let mut values = [number(field, given)?, choice, prose].into_iter().flatten();
    let value = values.next();
    field.require("value", "(or decimal), choice and text are alternatives; give only one", values.next().is_none())?;
    Ok(Measurement { concept: name, value })
}

fn number(field: &Field, given: &api::Measurement) -> Result<Option<Value>, Error> {
    let of_value =
        given.value.map(|it| Decimal::of(it).ok_or_else(|| field.error("value", "must be finite"))).transpose()?;
    let written = (!given.decimal.is_empty()).then(|| Decimal::parse(&given.decimal));
    let written = written
        .map(|it| it.ok_or_else(|| field.error("decimal", "must be a finite number, such as 12.50")))
        .transpose()?;
    let agree = written.as_ref().zip(given.value).is_none_or(|(written, value)| written.value() == value);
    field.require("decimal", "disagrees with value; make them the same, or leave one empty", agree)?;
    field.one_of("comparator", &given.comparator, Value::COMPARATORS)?;
    let (unit, comparator) = (Coding::tidy_code(&given.unit), given.comparator.clone());
    let decimal = written.or(of_value);
    field.require(
        "value",
        "is required with a unit or a comparator",
        decimal.is_some() || (unit.is_empty() && comparator.is_empty()),
    )?;
    Ok(decimal.map(|decimal| Value::Number { decimal, unit, comparator }))
}

fn concept(parent: &Field, name: &str, given: &Option<api::Concept>) -> Result<Concept, Error> {
    let Some(given) = given else { return Ok(Concept::default()) };
    let codings = Field(format_args!("{}.{name}", parent.0)).each("codings", &given.codings, |field, it| {
        let system = it.system.trim();
        field.require("system", "must be a URI, with no spaces", Coding::is_a_system(system))?;
        Ok(Coding { system: system.into(), code: Coding::tidy_code(&it.code), display: text(&it.display) })
    })?;
    Ok(Concept::new(&text(&given.text), codings))
}

fn image(field: &Field, given: &api::ImageReference) -> Result<Image, Error> {
    let uid = |name, text: &str| {
        let uid = text.trim().trim_start_matches("urn:oid:");
        field
            .require(name, "must be a DICOM UID, of up to 64 characters", uid.is_empty() || is_id(uid))
            .map(|()| uid.to_owned())
    };
    let count = |name, number: Option<i32>| {
        field.require(name, "must not be negative", number.is_none_or(|it| it >= 0)).map(|()| number)
    };
    field.require("frames", "are counted from 1", !given.frames.contains(&0))?;
    Ok(Image {
        study_uid: uid("study_instance_uid", &given.study_instance_uid)?,
        series_uid: uid("series_instance_uid", &given.series_instance_uid)?,
        instance_uid: uid("sop_instance_uid", &given.sop_instance_uid)?,
        series_number: count("series_number", given.series_number)?,
        instance_number: count("instance_number", given.instance_number)?,
        frames: given.frames.clone(),
        regions: field.each("regions", &given.regions, region)?,
    })
}

fn region(field: &Field, given: &api::Region) -> Result<Region, Error> {
    // DICOM has the shapes in capitals.
    let region = Region { shape: given.shape.to_ascii_lowercase(), coordinates: given.coordinates.clone() };
    region.fault().map_or(Ok(region), |(name, problem)| Err(field.error(name, problem)))
}

/// FHIR has no blank strings.
fn text(text: &str) -> String {
    if text.trim().is_empty() { String::new() } else { text.into() }
}
