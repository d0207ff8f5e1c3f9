//! A request to publish an event, whichever edge it came from.

use std::sync::Arc;

use xxhash_rust::xxh3::{xxh3_128, xxh3_128_with_seed};

use super::{Action, Edit, Error, Event, EventName, Profile, Reason, Target, Verb, ensure_distinct, text};
use crate::fhir::{Json, Object, Outline, RawJson, Reference, ResourceType, finding::Finding};

#[derive(Clone, Copy, Debug)]
pub struct EventLimits {
    pub bytes: usize,
    pub depth: usize,
    pub bundle_entries: usize,
}

impl EventLimits {
    pub fn too_large(&self) -> Error {
        Reason::TooLarge
            .because(format!("an event may have at most {} bytes; share large resources by reference", self.bytes))
    }

    pub fn check(&self, event: &Outline<'_>) -> Result<(), Error> {
        self.check_part(event, 0)
    }

    /// Checks an event by its context array, which lies two levels down.
    pub fn check_context(&self, context: &RawJson) -> Result<(), Error> {
        self.check_part(&context.outline(), 2)
    }

    fn check_part(&self, part: &Outline<'_>, levels_above: usize) -> Result<(), Error> {
        if part.json.text().len() > self.bytes {
            Err(self.too_large())
        } else if levels_above + part.depth > self.depth {
            Err(Reason::TooLarge.because(format!("an event's JSON may nest at most {} levels deep", self.depth)))
        } else {
            Ok(())
        }
    }

    pub fn check_entries(&self, count: usize) -> Result<(), Error> {
        if count <= self.bundle_entries {
            return Ok(());
        }
        Err(Reason::TooLarge
            .because(format!("an update may have at most {} entries; send it in parts", self.bundle_entries)))
    }
}

/// Reads a body as JSON, whatever its content type says.
pub fn read_json(body: &[u8]) -> Result<RawJson, Error> {
    RawJson::parse(&text::decode(body)?).map_err(|error| Error::invalid(format!("the body is not valid JSON: {error}")))
}

/// Tells a retry from a new request.
#[derive(Clone, Copy, Debug)]
pub struct RetryKey {
    /// Of the request as it was received.
    pub exact: Fingerprint,
    /// Of an open or close however it is written, since taking its retry for news would switch patients.
    pub by_value: Option<Fingerprint>,
}

impl RetryKey {
    pub fn fingerprints(self) -> impl Iterator<Item = Fingerprint> {
        [self.exact].into_iter().chain(self.by_value)
    }

    pub fn matches(self, other: Self) -> bool {
        self.exact == other.exact || (self.by_value.is_some() && self.by_value == other.by_value)
    }
}

/// A hash. These are stored, so how they are made must not change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Fingerprint(u64, u64);

impl Fingerprint {
    pub fn of(bytes: &[u8]) -> Self {
        xxh3_128(bytes).into()
    }

    pub fn and(self, bytes: &[u8]) -> Self {
        xxh3_128_with_seed(bytes, self.0).into()
    }

    pub fn to_uuid(self) -> Arc<str> {
        let bytes = uuid::Uuid::from_u64_pair(self.0, self.1).into_bytes();
        uuid::Builder::from_random_bytes(bytes).into_uuid().to_string().into()
    }
}

impl From<u128> for Fingerprint {
    fn from(hash: u128) -> Self {
        Self(hash as u64, (hash >> 64) as u64)
    }
}

impl From<[u64; 2]> for Fingerprint {
    fn from([low, high]: [u64; 2]) -> Self {
        Self(low, high)
    }
}

impl From<Fingerprint> for [u64; 2] {
    fn from(Fingerprint(low, high): Fingerprint) -> Self {
        [low, high]
    }
}

/// The edge that a request came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Fhircast,
    Grpc,
}

impl Origin {
    /// A field's name as the sender knows it.
    pub fn field(self, fhircast: &'static str, grpc: &'static str) -> &'static str {
        match self {
            Self::Fhircast => fhircast,
            Self::Grpc => grpc,
        }
    }
}

/// A well-formed request. Whether the session accepts it is yet to be decided.
#[derive(Clone, Debug)]
pub struct Request {
    pub event: Event,
    pub key: RetryKey,
    pub origin: Origin,
    /// An update may name an earlier version, if nothing that it changes has changed since.
    pub merge: bool,
    /// Of a service's update. They are not in `event`, since they need the open context.
    pub findings: Option<Arc<Findings>>,
}

#[derive(Debug)]
pub struct Findings {
    pub list: Vec<NewFinding>,
    /// For the event with them in it.
    pub limits: EventLimits,
    /// As they were sent.
    pub bytes: usize,
}

#[derive(Debug)]
pub struct NewFinding {
    pub reference: Reference,
    pub finding: Finding,
    /// For its business identifier.
    pub uuid: Arc<str>,
}

impl Request {
    /// An estimate of the memory that it takes.
    pub fn size(&self) -> usize {
        self.event.size() + self.findings.as_ref().map_or(0, |it| it.bytes)
    }

    /// Reads what a FHIRcast application sent.
    pub fn read(json: &RawJson, limits: &EventLimits, profile: Profile) -> Result<Self, Error> {
        let outline = json.outline();
        limits.check(&outline)?;
        let members = outline.view().object().ok_or_else(|| Error::invalid("an event must be a JSON object"))?;
        let event = Event::from_members(json, &members)?;
        check_complete(&event, limits)?;
        if profile == Profile::Ira {
            check_ira(&event)?;
        }
        let key = RetryKey { exact: fingerprint(&event, &members), by_value: fingerprint_by_value(&event, &members) };
        Ok(Self { key, event, origin: Origin::Fhircast, merge: false, findings: None })
    }
}

fn fingerprint(event: &Event, members: &Object<'_>) -> Fingerprint {
    let restamped = matches!(event.action(), Action::Update(..));
    let counted = members.members().filter(|(name, _)| !(restamped && *name == "timestamp"));
    counted.fold(Fingerprint::of(&[]), |sum, (name, value)| sum.and(name.as_bytes()).and(value.text().as_bytes()))
}

fn fingerprint_by_value(event: &Event, members: &Object<'_>) -> Option<Fingerprint> {
    if !event.name.switches_context() {
        return None;
    }
    let context = members.object("event")?.get("context").map_or(0, Json::digest);
    let digests = [event.timestamp.view().digest(), context].map(u64::to_le_bytes);
    Some(Fingerprint::of(event.id.as_bytes()).and(event.name.to_string().as_bytes()).and(digests.as_flattened()))
}

fn check_complete(event: &Event, limits: &EventLimits) -> Result<(), Error> {
    if let Action::Update(_, update) = event.action() {
        limits.check_entries(update.edits.len())?;
        if event.version.is_none() {
            return Err(Error::version_missing(Origin::Fhircast));
        }
        let named = update.edits.iter().filter_map(|edit| match edit {
            Edit::Put(put) => Some(&put.reference),
            Edit::Delete(Target::Resource(reference)) => Some(reference),
            Edit::Delete(Target::FullUrl(_)) => None,
        });
        ensure_distinct("updates.entry", named)?;
    }
    let has_outcome = || event.entry("operationoutcome").is_some_and(|it| it.resource.is_some());
    if event.name == EventName::SyncError && !has_outcome() {
        return Err(Error::invalid("event.context of a SyncError needs a resource under the key `operationoutcome`"));
    }
    Ok(())
}

fn check_ira(event: &Event) -> Result<(), Error> {
    let lacks = |resource_type| event.entry_for(resource_type).is_none();
    let missing = match event.name {
        EventName::Anchored(ResourceType::REPORT, Verb::Open) if lacks(ResourceType::PATIENT) => "patient",
        EventName::Anchored(ResourceType::REPORT, Verb::Open) if lacks(ResourceType::STUDY) => "study",
        EventName::Anchored(_, Verb::Select) if event.entry("select").is_none() => "select",
        _ => return Ok(()),
    };
    Err(Error::invalid(format!("event.context needs an entry with the key `{missing}` in the IRA profile")))
}
