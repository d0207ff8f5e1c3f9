//! A gRPC request as the FHIRcast event that it stands for.

use std::{sync::Arc, time::SystemTime};

use super::{findings, resources, warnings};
use crate::{
    api,
    fhir::{Outline, RawJson, Reference, ResourceType, array},
    hub::{Shared, new_id},
    protocol::{
        Error, Event, EventName, Findings, Fingerprint, Origin, Request, RetryKey, SyncError, Verb, checked_name,
        compose, ensure_distinct,
    },
};

/// The parts of an event that differ from method to method.
pub struct Draft {
    name: EventName,
    context: Outline,
    version: Option<Arc<str>>,
}

pub trait Publishing: prost::Message {
    /// Its `hub`, `topic` and `event_id`.
    fn envelope(&self) -> (&str, &str, &str);

    fn draft(&self, fingerprint: Fingerprint, hub: &Shared) -> Result<Draft, Error>;

    fn merges(&self) -> bool {
        false
    }

    fn findings(&self, _: Fingerprint, _: &Shared) -> Result<Option<Findings>, Error> {
        Ok(None)
    }
}

pub fn read<M: Publishing>(message: &M, topic: Arc<str>, hub: &Shared) -> Result<Request, Error> {
    let (id, fingerprint) = match message.envelope() {
        (_, _, "") => {
            let id = new_id();
            (id.clone(), Fingerprint::of(id.as_bytes()))
        }
        (_, _, id) => (checked_name("event_id", id)?, Fingerprint::of(&message.encode_to_vec())),
    };
    read_as(message, id, fingerprint, topic, hub)
}

/// A request with the same `fingerprint` is a retry of it.
pub fn read_as<M: Publishing>(
    message: &M,
    id: Arc<str>,
    fingerprint: Fingerprint,
    topic: Arc<str>,
    hub: &Shared,
) -> Result<Request, Error> {
    let Draft { name, context, version } = message.draft(fingerprint, hub)?;
    hub.settings.events.check_context(&context)?;
    let findings = message.findings(fingerprint, hub)?.map(Arc::new);
    // Two methods' requests may have the same bytes.
    let fingerprint = fingerprint.and(name.kind().as_bytes());
    let mut event = Event::new(id, SystemTime::now(), topic, name, context)?;
    event.version = version;
    Ok(Request {
        event,
        key: RetryKey { exact: fingerprint, by_value: None },
        origin: Origin::Grpc,
        merge: message.merges(),
        findings,
    })
}

pub fn anchor(text: &str) -> Result<(ResourceType, Reference), Error> {
    let anchor = Reference::parse(text).and_then(|it| Some((ResourceType::named(it.type_name())?, it)));
    anchor
        .ok_or_else(|| Error::invalid("anchor must be Type/id with a FHIR resource type, such as DiagnosticReport/r1"))
}

fn references(field: &str, texts: &[String]) -> Result<Vec<Reference>, Error> {
    let parse = |(index, text): (usize, &String)| {
        Reference::parse(text)
            .ok_or_else(|| Error::invalid(format!("{field}[{index}] must be Type/id, such as Observation/o1")))
    };
    texts.iter().enumerate().map(parse).collect()
}

impl Publishing for api::OpenContextRequest {
    fn envelope(&self) -> (&str, &str, &str) {
        (&self.hub, &self.topic, &self.event_id)
    }

    fn draft(&self, _: Fingerprint, hub: &Shared) -> Result<Draft, Error> {
        let resources = self.resources.as_ref().ok_or_else(|| Error::invalid("resources is required"))?;
        let (anchor_type, context) = resources::open_context(&self.anchor_type, resources, hub)?;
        Ok(Draft { name: EventName::Anchored(anchor_type, Verb::Open), context: context.into(), version: None })
    }
}

impl Publishing for api::UpdateContentRequest {
    fn envelope(&self) -> (&str, &str, &str) {
        (&self.hub, &self.topic, &self.event_id)
    }

    fn merges(&self) -> bool {
        self.merge
    }

    fn findings(&self, fingerprint: Fingerprint, hub: &Shared) -> Result<Option<Findings>, Error> {
        let list = findings::read(&self.findings, fingerprint)?;
        let bytes = self.findings.iter().map(prost::Message::encoded_len).sum();
        Ok((!list.is_empty() || !self.deletes.is_empty()).then_some(Findings {
            list,
            limits: hub.settings.events,
            bytes,
        }))
    }

    fn draft(&self, fingerprint: Fingerprint, hub: &Shared) -> Result<Draft, Error> {
        hub.settings.events.check_entries(self.puts.len() + self.deletes.len() + self.findings.len())?;
        let (anchor_type, anchor) = anchor(&self.anchor)?;
        let puts = self.puts.iter().enumerate().map(|(index, put)| resources::put(index, put));
        let (puts, deletes) = (puts.collect::<Result<Vec<_>, _>>()?, references("deletes", &self.deletes)?);
        ensure_distinct("puts or deletes", puts.iter().map(|put| &put.reference).chain(&deletes))?;
        warnings::of_ids(self.puts.iter().map(|it| &it.id));
        // Whether a version is required depends on the hub: one that assigns none is told apart first.
        let version =
            (!self.version_id.is_empty()).then(|| checked_name("version_id", &self.version_id)).transpose()?;
        let context = array([
            compose::anchor_entry(anchor_type, &anchor, hub.settings.rules.profile),
            compose::updates_entry(&fingerprint.to_uuid(), &puts, &deletes),
        ]);
        let context = Outline::around(context, &Vec::from_iter(puts.iter().map(|it| &it.resource)));
        Ok(Draft { name: EventName::Anchored(anchor_type, Verb::Update), context, version })
    }
}

impl Publishing for api::SelectContentRequest {
    fn envelope(&self) -> (&str, &str, &str) {
        (&self.hub, &self.topic, &self.event_id)
    }

    fn draft(&self, _: Fingerprint, hub: &Shared) -> Result<Draft, Error> {
        let (anchor_type, anchor) = anchor(&self.anchor)?;
        hub.settings.events.check_list(self.selection.len())?;
        let selection = compose::select_entries(&references("selection", &self.selection)?, hub.settings.rules.profile);
        Ok(Draft {
            name: EventName::Anchored(anchor_type, Verb::Select),
            context: array(
                [compose::anchor_entry(anchor_type, &anchor, hub.settings.rules.profile)].into_iter().chain(selection),
            )
            .into(),
            version: (!self.version_id.is_empty()).then(|| checked_name("version_id", &self.version_id)).transpose()?,
        })
    }
}

impl Publishing for api::CloseContextRequest {
    fn envelope(&self) -> (&str, &str, &str) {
        (&self.hub, &self.topic, &self.event_id)
    }

    /// The session fills in the resources.
    fn draft(&self, _: Fingerprint, hub: &Shared) -> Result<Draft, Error> {
        let (anchor_type, anchor) = anchor(&self.anchor)?;
        let context = array([compose::anchor_entry(anchor_type, &anchor, hub.settings.rules.profile)]);
        Ok(Draft { name: EventName::Anchored(anchor_type, Verb::Close), context: context.into(), version: None })
    }
}

impl Publishing for api::ReportSyncErrorRequest {
    fn envelope(&self) -> (&str, &str, &str) {
        (&self.hub, &self.topic, &self.event_id)
    }

    fn draft(&self, _: Fingerprint, _: &Shared) -> Result<Draft, Error> {
        let reported = self.sync_error.as_ref().ok_or_else(|| Error::invalid("sync_error is required"))?;
        let required = |name: &str, value: &String| match value.trim() {
            "" => Err(Error::invalid(format!("sync_error.{name} is required"))),
            _ => Ok(value.clone()),
        };
        let failure = SyncError {
            event_id: required("failed_event_id", &reported.failed_event_id)?,
            event_name: required("failed_event_name", &reported.failed_event_name)?,
            subscriber: required("subscriber_name", &reported.subscriber_name)?,
            diagnostics: required("diagnostics", &reported.diagnostics)?,
            is_too_long: false,
        };
        Ok(Draft { name: EventName::SyncError, context: failure.subscriber_context().into(), version: None })
    }
}

impl Publishing for api::PublishEventRequest {
    fn envelope(&self) -> (&str, &str, &str) {
        (&self.hub, &self.topic, &self.event_id)
    }

    fn draft(&self, _: Fingerprint, _: &Shared) -> Result<Draft, Error> {
        let name = EventName::parse(&checked_name("name", &self.name)?);
        let method = match name {
            EventName::Anchored(_, Verb::Open) => "OpenContext",
            EventName::Anchored(_, Verb::Close) => "CloseContext",
            EventName::Anchored(_, Verb::Update) => "UpdateContent",
            EventName::Anchored(_, Verb::Select) => "SelectContent",
            EventName::SyncError => "ReportSyncError",
            _ => return Ok(Draft { context: notice_context(&name, &self.items)?.into(), name, version: None }),
        };
        Err(Error::invalid(format!("name is an event that has a method of its own; call {method}")))
    }
}

fn notice_context(name: &EventName, items: &[api::ContextItem]) -> Result<RawJson, Error> {
    if name.is_misspelled() {
        tracing::warn!(
            "an event's name is neither FHIRcast's nor a reverse domain name with no dash, \
             such as org.example.ping; check its spelling; it is sent anyway"
        );
    }
    let has_parameters = items.iter().any(|it| it.key.trim().eq_ignore_ascii_case("parameters"));
    let lacks_a_reason = matches!(name, EventName::UserLogout | EventName::UserHibernate) && !has_parameters;
    Ok(array(resources::items("items", items)?.into_iter().chain(lacks_a_reason.then(compose::reason_entry))))
}
