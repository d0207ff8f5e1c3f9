//! An Observation as a finding. Nothing is refused and nothing is guessed: an odd part is left empty.

use std::{borrow::Cow, collections::HashMap};

use super::{
    Coding, Concept, Decimal, Finding, Measurement, Value,
    codes::{TRACKING_IDENTIFIER, UCUM},
};
use crate::fhir::{Json, Object, Outline, RawJson, Reference};

/// A larger Observation is not typed, and a longer resource is not followed: each value takes some 200 bytes.
const MAX_VALUES: usize = 65_536;
const MAX_FOLLOWED_BYTES: usize = 512 << 10;

/// Finds a resource by its `Type/id` or its `fullUrl`.
type Lookup<'a> = &'a dyn Fn(&str) -> Option<&'a RawJson>;

/// Reads Observations among the resources that they may name.
pub struct Reader<'a> {
    pub(super) lookup: Lookup<'a>,
    /// How many more bytes of other resources it reads. Many Observations may name one large resource.
    allowance: usize,
    pub(super) study_uids: HashMap<Reference, String>,
}

impl<'a> Reader<'a> {
    /// `bytes` is the size of all that `lookup` can find.
    pub fn new(lookup: Lookup<'a>, bytes: usize) -> Self {
        Self { lookup, allowance: 2 * bytes + (1 << 20), study_uids: HashMap::new() }
    }

    /// `None` for an Observation that is shared by reference, or is too large.
    pub fn finding(&mut self, observation: &RawJson) -> Option<Finding> {
        // One that has its spans is small.
        match &observation.spans.is_none().then(|| observation.outline()) {
            Some(outline) if outline.shape.values > MAX_VALUES => None,
            outline => self.read(outline.as_ref().map_or(observation.view(), Outline::view).object()?),
        }
    }

    fn read(&mut self, members: Object<'_>) -> Option<Finding> {
        members
            .members()
            .find(|(name, value)| !["resourceType", "id", "fullUrl"].contains(name) && !value.is_null())?;
        let structure = members.get("bodyStructure").and_then(|it| self.follow(it)).unwrap_or_default();
        let included_site = || concept(&structure.objects("includedStructure").next()?, "structure");
        let (mut measurements, mut places) = (Vec::from_iter(own_measurement(&members)), Vec::new());
        for (measurement, component) in components(&members) {
            match measurement.concept.names_an_image() {
                true => places.push((measurement, component)),
                false => measurements.push(measurement),
            }
        }
        let status = text(&members, "status").to_ascii_lowercase();
        Some(Finding {
            id: members.string("id").unwrap_or_default().into(),
            concept: concept(&members, "code").unwrap_or_default(),
            label: label(&members).or_else(|| label(&structure)).unwrap_or_default(),
            body_site: concept(&members, "bodySite").or_else(included_site).unwrap_or_default(),
            measurements,
            images: self.images(&members, &places),
            status: if Finding::STATUSES.contains(&status.as_str()) { status } else { String::new() },
            note: note(&members),
        })
    }

    /// The resource that a FHIR Reference names.
    pub(super) fn follow(&mut self, link: Json<'_>) -> Option<Object<'a>> {
        let target = target_of(link)?;
        self.fetch(&target).or_else(|| self.fetch(Reference::parse(&target)?.as_str()))
    }

    pub(super) fn fetch(&mut self, name: &str) -> Option<Object<'a>> {
        let resource = (self.lookup)(name).filter(|it| it.text().len() <= MAX_FOLLOWED_BYTES)?;
        self.allowance = self.allowance.checked_sub(resource.text().len())?;
        resource.view().object()
    }
}

/// The text of a FHIR Reference, or the bare string that some write in its place.
pub(super) fn target_of(link: Json<'_>) -> Option<String> {
    link.object().map_or_else(|| link.string(), |it| it.string("reference")).map(String::from)
}

/// The value that an Observation has itself, which its `code` names.
pub(super) fn own_measurement(observation: &Object<'_>) -> Option<Measurement> {
    observation.members().any(|(name, value)| is_a_value(name) && !value.is_null()).then(|| measurement(observation))
}

/// Its components, some of which may name an image and so be no measurements.
pub(super) fn components<'a>(observation: &Object<'a>) -> impl Iterator<Item = (Measurement, Object<'a>)> + use<'a> {
    let all = observation.objects("component").map(|it| (measurement(&it), it));
    all.filter(|(it, _)| !it.concept.is_empty() || it.value.is_some())
}

pub(super) fn is_a_value(member: &str) -> bool {
    member.starts_with("value")
}

fn measurement(holder: &Object<'_>) -> Measurement {
    let quantity = || number(&holder.objects("valueQuantity").next()?);
    let integer = || Some(Decimal::read(holder.get("valueInteger")?)?.without_unit());
    let choice = || concept(holder, "valueCodeableConcept").map(Value::Choice);
    let prose = || Some(text(holder, "valueString").into_owned()).filter(|it| !it.is_empty()).map(Value::Text);
    Measurement {
        concept: concept(holder, "code").unwrap_or_default(),
        value: quantity().or_else(integer).or_else(choice).or_else(prose),
    }
}

impl Decimal {
    fn without_unit(self) -> Value {
        Value::Number { decimal: self, unit: String::new(), comparator: String::new() }
    }
}

fn number(quantity: &Object<'_>) -> Option<Value> {
    // Without a comparator that it cannot give, the number would be wrong.
    let comparator = quantity.get("comparator").map_or(Some("".into()), Json::string)?;
    let comparator = Some(comparator.trim()).filter(|it| it.is_empty() || Value::COMPARATORS.contains(it))?;
    // A code of SNOMED's or a vendor's is no unit to a service.
    let is_ucum = |system: &str| {
        matches!(system, "" | UCUM) || system.eq_ignore_ascii_case("UCUM") || system.contains("unitsofmeasure")
    };
    let places = if is_ucum(&text(quantity, "system")) { ["code", "unit"] } else { ["unit", "code"] };
    let mut units = places.into_iter().map(|name| Coding::tidy_code(&text(quantity, name)));
    Some(Value::Number {
        decimal: Decimal::read(quantity.get("value")?)?,
        unit: units.find(|it| !it.is_empty()).unwrap_or_default(),
        comparator: comparator.into(),
    })
}

/// A CodeableConcept, a bare Coding, or either under a `code` of its own. `None` if it is empty.
pub(super) fn concept(holder: &Object<'_>, name: &str) -> Option<Concept> {
    let outer = holder.objects(name).next()?;
    let members = outer.object("code").unwrap_or(outer);
    let codings = match members.get("coding") {
        Some(_) => members.objects("coding").map(|it| coding(&it)).collect(),
        None => vec![coding(&members)],
    };
    Some(Concept::new(&text(&members, "text"), codings)).filter(|it| !it.is_empty())
}

fn coding(members: &Object<'_>) -> Coding {
    let system = text(members, "system");
    Coding {
        system: Some(system.trim()).filter(|it| Coding::is_a_system(it)).unwrap_or_default().into(),
        code: Coding::tidy_code(&text(members, "code")),
        display: text(members, "display").into(),
    }
}

fn label(resource: &Object<'_>) -> Option<String> {
    resource
        .objects("identifier")
        .filter(is_a_label)
        .map(|it| text(&it, "value").into_owned())
        .find(|it| !it.is_empty())
}

/// DICOM's tracking identifier, or PowerCast's lesion identifier.
pub(super) fn is_a_label(identifier: &Object<'_>) -> bool {
    identifier.string("system").is_some_and(|it| it.eq_ignore_ascii_case("dcm:121151"))
        || concept(identifier, "type").is_some_and(|it| it.is_dicom(TRACKING_IDENTIFIER))
}

/// All its notes, a line each.
pub(super) fn note(observation: &Object<'_>) -> String {
    let texts = observation.objects("note").map(|it| text(&it, "text"));
    texts.filter(|it| !it.is_empty()).collect::<Vec<_>>().join("\n")
}

/// Empty if it is blank.
fn text<'a>(object: &Object<'a>, name: &str) -> Cow<'a, str> {
    object.string(name).filter(|it| !it.chars().all(char::is_whitespace)).unwrap_or_default()
}
