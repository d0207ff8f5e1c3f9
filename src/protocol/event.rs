//! An event notification.

use std::{sync::Arc, time::SystemTime};

use super::{Action, Entry, Error, EventLimits, EventName, checked_name, timestamp};
use crate::fhir::{Json, Object, ObjectWriter, Outline, RawJson, Reference, ResourceType, array};

const ENVELOPE: &[&str] = &["timestamp", "id", "event"];
const DEFINITION: &[&str] = &["hub.topic", "hub.event", "context.versionId", "context.priorVersionId", "context"];

/// An event, cheap to clone. Its context and unknown members stay as they were written.
#[derive(Clone, Debug)]
pub struct Event {
    pub id: Arc<str>,
    pub timestamp: RawJson,
    pub topic: Arc<str>,
    pub name: EventName,
    pub version: Option<Arc<str>>,
    pub prior_version: Option<Arc<str>>,
    /// Of the request that published it. It is no part of its JSON.
    pub traceparent: Option<Arc<str>>,
    payload: Arc<Payload>,
}

#[derive(Debug)]
struct Payload {
    context: RawJson,
    entries: Vec<Entry>,
    action: Action,
    unknown: Unknown,
    /// The length of the document that `context` is a part of, and keeps alive.
    bytes: usize,
}

/// Members that FHIRcast does not define, beside `event` and inside it.
#[derive(Clone, Debug, Default)]
struct Unknown {
    outer: Option<RawJson>,
    inner: Option<RawJson>,
}

/// The members of a notification, and those of its `event`.
pub(super) struct Members<'a> {
    document: &'a RawJson,
    pub outer: Object<'a>,
    pub inner: Object<'a>,
}

impl<'a> Members<'a> {
    pub fn of(document: &'a Outline) -> Result<Self, Error> {
        let outer = document.view().object().ok_or_else(|| Error::invalid("an event must be a JSON object"))?;
        let Some(inner) = outer.object("event") else {
            return Err(Error::invalid(match outer.get("hub.mode") {
                Some(_) => "a subscription must be a form, not JSON; send it as application/x-www-form-urlencoded",
                None => "event is required, as an object",
            }));
        };
        Ok(Self { document: &document.json, outer, inner })
    }
}

impl Event {
    /// Reads one that has been accepted already.
    pub fn read(json: &RawJson) -> Result<Self, Error> {
        Self::from_members(&Members::of(&json.outline())?, &EventLimits::NONE)
    }

    pub(super) fn from_members(members: &Members<'_>, limits: &EventLimits) -> Result<Self, Error> {
        let Members { document, outer, inner } = members;
        let timestamp = outer.get("timestamp").ok_or_else(|| Error::invalid("timestamp is required"))?;
        let id = checked_name("id", &outer.string("id").unwrap_or_default())?;
        let text = |name| inner.string(name).unwrap_or_default();
        let version = |name| match inner.get(name).map(|value| value.string()) {
            Some(Some(text)) if text.is_empty() => Ok(None),
            Some(text) => checked_name(name, &text.unwrap_or_default()).map(Some),
            None => Ok(None),
        };
        let topic = checked_name("event.hub.topic", text("hub.topic").trim())?;
        let name = EventName::parse(&checked_name("event.hub.event", &text("hub.event"))?);
        let unknown = Unknown { outer: unknown(outer, ENVELOPE), inner: unknown(inner, DEFINITION) };
        let payload = match inner.get("context") {
            Some(context) => Payload::read(&name, document, context, unknown, limits)?,
            None => Payload::of(&name, &array([]).into(), unknown)?,
        };
        Ok(Self {
            timestamp: timestamp.to_raw(),
            version: version("context.versionId")?,
            prior_version: version("context.priorVersionId")?,
            traceparent: None,
            payload,
            id,
            topic,
            name,
        })
    }

    /// An event that the sidecar writes itself.
    pub fn new(
        id: Arc<str>,
        at: SystemTime,
        topic: Arc<str>,
        name: EventName,
        context: impl Into<Outline>,
    ) -> Result<Self, Error> {
        Payload::of(&name, &context.into(), Unknown::default()).map(|it| Self::around(it, id, at, topic, name))
    }

    /// Like [`Self::new`], for an event that has no anchor and so cannot be incomplete.
    pub(super) fn notice(id: Arc<str>, at: SystemTime, topic: Arc<str>, name: EventName, context: RawJson) -> Self {
        let entries = Entry::read_all(&context).unwrap_or_default();
        let (action, unknown, bytes) = (Action::Notify, Unknown::default(), context.text().len());
        Self::around(Arc::new(Payload { context, entries, action, unknown, bytes }), id, at, topic, name)
    }

    fn around(payload: Arc<Payload>, id: Arc<str>, at: SystemTime, topic: Arc<str>, name: EventName) -> Self {
        let (timestamp, (version, prior_version, traceparent)) = (timestamp::write(at), Default::default());
        Self { id, timestamp, topic, name, version, prior_version, traceparent, payload }
    }

    pub fn with_context(&self, context: RawJson) -> Result<Self, Error> {
        let payload = Payload::of(&self.name, &context.into(), self.payload.unknown.clone())?;
        Ok(Self { payload, ..self.clone() })
    }

    pub fn context(&self) -> &RawJson {
        &self.payload.context
    }

    pub fn entries(&self) -> &[Entry] {
        &self.payload.entries
    }

    pub fn action(&self) -> &Action {
        &self.payload.action
    }

    pub fn entry(&self, key: &str) -> Option<&Entry> {
        self.entries().iter().find(|entry| entry.key == key)
    }

    /// The first entry that names a resource of this type under that type's key.
    pub fn entry_for(&self, resource_type: ResourceType) -> Option<&Entry> {
        self.entries().iter().find(|entry| entry.names_a(resource_type).is_some())
    }

    pub fn entry_naming(&self, reference: &Reference) -> Option<&Entry> {
        self.entries().iter().find(|entry| entry.target.as_ref() == Some(reference))
    }

    /// Its patient entry, which may lack an id.
    pub fn patient_entry(&self) -> Option<&Entry> {
        let without_id = || self.entries().iter().find(|entry| entry.has_key_for(ResourceType::PATIENT));
        self.entry_for(ResourceType::PATIENT).or_else(without_id)
    }

    /// The patient that its anchor has as its subject.
    pub fn subject(&self) -> Option<Reference> {
        let subject = self.entry_naming(self.action().anchor()?)?.view().subject();
        subject.filter(|it| it.is_a(ResourceType::PATIENT))
    }

    /// An estimate of the memory that it takes.
    pub fn size(&self) -> usize {
        let Payload { bytes, entries, unknown, .. } = &*self.payload;
        let parts = [Some(&self.timestamp), unknown.outer.as_ref(), unknown.inner.as_ref()];
        let text: usize = parts.into_iter().flatten().map(|json| json.text().len()).sum();
        256 + bytes + text + self.id.len() + self.topic.len() + entries.len() * size_of::<Entry>()
    }

    pub fn to_json(&self) -> RawJson {
        self.to_json_named(&self.name.text())
    }

    /// The notification, with `spelling` as its `hub.event`.
    pub fn to_json_named(&self, spelling: &str) -> RawJson {
        fn members(json: &Option<RawJson>) -> Object<'_> {
            json.as_ref().and_then(|json| json.view().object()).unwrap_or_default()
        }
        let definition = |writer: ObjectWriter| {
            writer
                .string("hub.topic", &self.topic)
                .string("hub.event", spelling)
                .optional("context.versionId", self.version.as_deref())
                .optional("context.priorVersionId", self.prior_version.as_deref())
                .raw("context", self.context())
                .members_except(&members(&self.payload.unknown.inner), &[])
        };
        ObjectWriter::with_capacity(self.context().text().len() + 512)
            .raw("timestamp", &self.timestamp)
            .string("id", &self.id)
            .object("event", definition)
            .members_except(&members(&self.payload.unknown.outer), &[])
            .finish()
    }
}

impl Payload {
    fn of(name: &EventName, context: &Outline, unknown: Unknown) -> Result<Arc<Self>, Error> {
        Self::read(name, &context.json, context.view(), unknown, &EventLimits::NONE)
    }

    /// `context` is a part of `document`.
    fn read(
        name: &EventName,
        document: &RawJson,
        context: Json<'_>,
        unknown: Unknown,
        limits: &EventLimits,
    ) -> Result<Arc<Self>, Error> {
        limits.check_context_entries(context)?;
        let entries = Entry::read_all_in(document, context);
        let entries = if matches!(name, EventName::Anchored(..)) { entries? } else { entries.unwrap_or_default() };
        let action = Action::read(name, &entries, context, limits)?;
        let (context, bytes) = (document.share(context), document.text().len());
        Ok(Arc::new(Self { context, entries, action, unknown, bytes }))
    }
}

/// A known name in another letter case is dropped, since some subscribers' parsers would let it win.
fn unknown(object: &Object<'_>, known: &[&str]) -> Option<RawJson> {
    let mut members =
        object.members().filter(|(name, _)| !known.iter().any(|it| it.eq_ignore_ascii_case(name))).peekable();
    members.peek()?;
    Some(members.fold(ObjectWriter::default(), |writer, (name, value)| writer.json(name, value)).finish())
}
