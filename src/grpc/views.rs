//! Sessions, contexts and resources as protobuf messages.

use std::sync::Arc;

use prost::Message;

use super::{
    access::{Shown, if_visible},
    encoded::field,
    findings::with_findings,
};
use crate::{
    api,
    delivery::Link,
    fhir::{RawJson, Reference, Resource, ResourceType, Systems},
    hub::Summary,
    protocol::{Entry, Event, Put, Scopes},
    session::{Channel, Context, Subscriber, Unseen},
};

/// An entry's key is repeated for each of its further values, up to this length.
const MAX_REPEATED_KEY: usize = 256;

/// `is_idle` is for a stream of all sessions, while there are none that it could have.
pub fn status(link: &Link, is_idle: bool) -> api::StreamStatus {
    let (state, detail) = match link {
        Link::Live if is_idle => (api::StreamState::Live, "no session of the upstream hub is joined; call JoinSession"),
        Link::Live => (api::StreamState::Live, ""),
        Link::Down(why) => (api::StreamState::Reconnecting, &**why),
    };
    api::StreamStatus { state: state.into(), detail: detail.into() }
}

/// An encoded `AnchorContext`.
pub fn context(Shown { context, parts }: &Shown, systems: &Systems) -> Vec<u8> {
    let open = Some(context.opened()).filter(|_| parts.resources);
    let mut fields = api::AnchorContext {
        anchor: context.anchor.as_str().into(),
        version_id: version(&context.version),
        resources: open.map(|_| resources_of(context, systems)),
        content: Vec::new(),
        selection: references(if parts.selection { &context.selection } else { &[] }),
        content_incomplete: context.unseen != Unseen::Nothing || parts.is_withheld,
    }
    .encode_to_vec();
    if parts.content {
        append_content(context.content.iter().collect(), open, &mut fields);
    }
    fields
}

/// A context as far as its open alone shows it.
pub fn opened(open: &Event, systems: &Systems) -> api::AnchorContext {
    api::AnchorContext {
        anchor: reference(open.action().anchor()),
        version_id: version(&open.version),
        resources: Some(resources(open, systems)),
        ..Default::default()
    }
}

/// Encodes one resource at a time, since typed ones take many times their text. `open` is their context's latest.
pub fn append_content(puts: Vec<&Put>, open: Option<&Event>, fields: &mut Vec<u8>) {
    fields.reserve(puts.iter().map(|it| 128 + it.resource.text().len() * 3 / 2).sum());
    with_findings(&puts, open, |put, finding| {
        let resource = api::Resource {
            resource_type: put.reference.type_name().into(),
            id: put.reference.id().into(),
            json: put.resource.text().into(),
            // `Type/id` is what a Bundle entry has when there is nowhere to fetch the resource from.
            full_url: put.full_url.as_deref().filter(|url| *url != put.reference.as_str()).unwrap_or_default().into(),
            finding,
        };
        prost::encoding::message::encode(field::RESOURCES, &resource, fields);
    });
}

/// Those of its latest open. If that has left the patient out, it is the one from before.
pub fn resources_of(context: &Context, systems: &Systems) -> api::ContextResources {
    let latest = resources(context.opened(), systems);
    let earlier = || {
        context
            .latest_open
            .entry_for(ResourceType::PATIENT)
            .map(|it| patient(it.target.as_ref(), it.resource.as_ref(), systems))
    };
    api::ContextResources { patient: latest.patient.or_else(earlier), ..latest }
}

pub fn resources(event: &Event, systems: &Systems) -> api::ContextResources {
    let mut all = api::ContextResources::default();
    for entry in event.entries() {
        let (target, json) = (entry.target.as_ref(), entry.resource.as_ref());
        let is = |wanted| entry.has_key_for(wanted) && target.map_or(json.is_some(), |it| it.is_a(wanted));
        if is(ResourceType::PATIENT) && all.patient.is_none() {
            all.patient = Some(patient(target, json, systems));
        } else if is(ResourceType::ENCOUNTER) && all.encounter.is_none() {
            all.encounter = Some(encounter(target, json));
        } else if is(ResourceType::STUDY) {
            all.studies.push(study(target, json, systems));
        } else if is(ResourceType::REPORT) && all.report.is_none() {
            all.report = Some(report(target, json, systems));
        } else {
            all.other.extend(items(entry));
        }
    }
    all
}

/// One item for each of the entry's values, so that none is lost.
pub fn items(entry: &Entry) -> Vec<api::ContextItem> {
    let members = entry.json.view().object().unwrap_or_default();
    let mut key = String::from(members.string("key").unwrap_or_default());
    let mut item = |name: &str, json: &str| {
        let repeated = key.chars().take(MAX_REPEATED_KEY).collect();
        api::ContextItem { key: std::mem::replace(&mut key, repeated), json: json.into(), value_name: name.into() }
    };
    let values = members.by_name().into_iter().filter(|(name, _)| *name != "key");
    let items: Vec<_> = values.map(|(name, value)| item(name, value.text())).collect();
    if items.is_empty() { vec![item("", "")] } else { items }
}

pub fn patient(target: Option<&Reference>, json: Option<&RawJson>, systems: &Systems) -> api::Patient {
    let (id, json, identifiers, view) = common(target, json);
    let (family_name, given_names) = view.name();
    let (mrn, birth_date, gender) =
        (view.mrn(systems).unwrap_or_default(), view.string("birthDate"), view.string("gender"));
    api::Patient { id, json, identifiers, mrn, family_name, given_names, birth_date, gender }
}

pub fn encounter(target: Option<&Reference>, json: Option<&RawJson>) -> api::Encounter {
    let (id, json, identifiers, view) = common(target, json);
    api::Encounter { id, json, identifiers, status: view.string("status") }
}

pub fn study(target: Option<&Reference>, json: Option<&RawJson>, systems: &Systems) -> api::ImagingStudy {
    let (id, json, identifiers, view) = common(target, json);
    let study_instance_uid = view.study_instance_uid().unwrap_or_default();
    let accession_number = view.study_accession_number(systems).unwrap_or_default();
    api::ImagingStudy {
        id,
        json,
        identifiers,
        study_instance_uid,
        accession_number,
        description: view.string("description"),
    }
}

pub fn report(target: Option<&Reference>, json: Option<&RawJson>, systems: &Systems) -> api::DiagnosticReport {
    let (id, json, identifiers, view) = common(target, json);
    let accession_number = view.report_accession_number(systems).unwrap_or_default();
    api::DiagnosticReport { id, json, identifiers, accession_number, status: view.string("status") }
}

pub fn summary(summary: &Summary, scopes: &Scopes) -> api::SessionSummary {
    api::SessionSummary {
        topic: summary.topic.to_string(),
        open_anchors: summary
            .anchors
            .iter()
            .filter_map(|it| if_visible(Some(it), scopes))
            .map(|it| it.as_str().into())
            .collect(),
        current_anchor: reference(if_visible(summary.current.as_ref(), scopes)),
        subscribers: summary.subscribers.iter().map(subscriber).collect(),
    }
}

pub fn reference(reference: Option<&Reference>) -> String {
    reference.map(|it| it.as_str().into()).unwrap_or_default()
}

pub fn references(references: &[Reference]) -> Vec<String> {
    references.iter().map(|it| it.as_str().into()).collect()
}

pub fn version(version: &Option<Arc<str>>) -> String {
    version.as_deref().unwrap_or_default().into()
}

fn subscriber(subscriber: &Subscriber) -> api::Subscriber {
    let channel = match subscriber.channel {
        Channel::Websocket => api::ChannelType::Websocket,
        Channel::Grpc => api::ChannelType::Grpc,
    };
    api::Subscriber {
        name: subscriber.terms.name.as_deref().unwrap_or_default().into(),
        channel_type: channel.into(),
        events: subscriber.terms.events.names().map(ToString::to_string).collect(),
        connected: subscriber.connection.is_some(),
    }
}

/// The id, JSON text and identifiers that every typed resource has, and a view for the rest.
fn common<'a>(
    target: Option<&Reference>,
    json: Option<&'a RawJson>,
) -> (String, String, Vec<api::Identifier>, Resource<'a>) {
    let view = json.map(|json| Resource::new(json.view())).unwrap_or_default();
    let identifiers = view.identifiers().into_iter().map(|it| api::Identifier {
        system: it.system,
        value: it.value,
        type_code: it.type_code,
        type_text: it.type_text,
    });
    (
        target.map(Reference::id).unwrap_or_default().into(),
        json.map(RawJson::text).unwrap_or_default().into(),
        identifiers.collect(),
        view,
    )
}
