//! A request to publish an event, whichever edge it came from.

use std::sync::Arc;

use xxhash_rust::xxh3::{xxh3_64, xxh3_128, xxh3_128_with_seed};

use super::{
    Action, Edit, Error, Event, EventLimits, EventName, Profile, SyncError, Target, Verb, check_members,
    ensure_distinct, event::Members, text,
};
use crate::fhir::{Json, Object, Outline, Reference, ResourceType, finding::Finding};

/// Reads a body as JSON, whatever its content type says.
pub fn read_json(body: &[u8]) -> Result<Outline, Error> {
    let outline = Outline::parse_with_digests(&text::decode_text(body)?);
    let outline = outline.map_err(|error| Error::invalid(format!("the body is not valid JSON: {error}")))?;
    check_members(&outline).map(|()| outline)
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
        let id = uuid::Builder::from_random_bytes(bytes).into_uuid();
        Arc::from(&*id.hyphenated().encode_lower(&mut uuid::Uuid::encode_buffer()))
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
    /// The caller gave no id.
    pub has_generated_id: bool,
}

impl Request {
    /// An estimate of the memory that it takes.
    pub fn size(&self) -> usize {
        self.event.size() + self.findings.as_ref().map_or(0, |it| it.bytes)
    }

    /// What an update puts, its findings included.
    pub fn put_references(&self) -> impl Iterator<Item = &Reference> {
        let update = if let Action::Update(_, update) = self.event.action() { Some(update) } else { None };
        let findings = self.findings.iter().flat_map(|it| &it.list).map(|it| &it.reference);
        update.into_iter().flat_map(|it| it.puts()).map(|it| &it.reference).chain(findings)
    }

    /// Reads what a FHIRcast application sent.
    pub fn read(json: &Outline, limits: &EventLimits, profile: Profile) -> Result<Self, Error> {
        limits.check(json)?;
        let members = Members::of(json)?;
        let event = Event::from_members(&members, limits)?;
        check_complete(&event)?;
        if profile == Profile::Ira {
            check_ira(&event)?;
        }
        let key = RetryKey {
            exact: fingerprint(&event, &members.outer),
            by_value: fingerprint_by_value(&event, &members.inner),
        };
        Ok(Self { key, event, origin: Origin::Fhircast, merge: false, findings: None })
    }
}

fn fingerprint(event: &Event, members: &Object<'_>) -> Fingerprint {
    let restamped = matches!(event.action(), Action::Update(..));
    let counted = members.members().filter(|(name, _)| !(restamped && *name == "timestamp"));
    counted.fold(Fingerprint::of(&[]), |sum, (name, value)| sum.and(name.as_bytes()).and(value.text().as_bytes()))
}

fn fingerprint_by_value(event: &Event, definition: &Object<'_>) -> Option<Fingerprint> {
    if !event.name.switches_context() {
        return None;
    }
    let context = definition.get("context").map_or(0, Json::digest);
    let anchor_type = event.action().anchor().map_or("", Reference::type_name);
    let [id, anchor_type, kind] = [&*event.id, anchor_type, event.name.kind()].map(|text| xxh3_64(text.as_bytes()));
    let digests = [id, anchor_type, kind, event.timestamp.view().digest(), context];
    Some(Fingerprint::of(digests.map(u64::to_le_bytes).as_flattened()))
}

fn check_complete(event: &Event) -> Result<(), Error> {
    if let Action::Update(_, update) = event.action() {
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
        EventName::SyncError => return check_outcome(event),
        _ => return Ok(()),
    };
    Err(Error::invalid(format!("event.context needs an entry with the key `{missing}` in the IRA profile")))
}

fn check_outcome(event: &Event) -> Result<(), Error> {
    let SyncError { event_id, event_name, subscriber, .. } = SyncError::read(event);
    let stated_type = event.entry("operationoutcome").map(|it| it.view().string("resourceType"));
    if stated_type.is_some_and(|it| it == "OperationOutcome")
        && ![event_id, event_name, subscriber].contains(&String::new())
    {
        return Ok(());
    }
    Err(Error::invalid(
        "in the IRA profile, `operationoutcome` must be an OperationOutcome whose issue.details has the codings \
         eventid, eventname and subscribername",
    ))
}
