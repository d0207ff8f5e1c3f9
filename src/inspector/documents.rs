//! What the page shows, as JSON. `page/types.d.ts` describes it. Resources are read as they are for services.

use std::sync::Arc;

use serde_json::{Value, json};

use super::Hubs;
use crate::{
    api,
    fhir::{ResourceType, Systems},
    grpc::{resources_of, with_findings},
    history::Entry,
    hub::{Address, Hub},
    large::off_thread,
    protocol::{Error, Heading, Put},
    session::{Channel, Context, Session, Snapshot, Subscriber},
};

const MAX_SESSIONS: usize = 200;
const MAX_FINDINGS: usize = 200;
/// Of the studies of a context, and the measurements of a finding.
const MAX_PARTS: usize = 32;

pub async fn sessions(hubs: &Hubs) -> Result<Value, Error> {
    let (mut sessions, mut has_more) = (Vec::new(), false);
    for (name, hub) in hubs {
        let found = hub.list(None, "", MAX_SESSIONS + 1).await?;
        has_more |= found.len() > MAX_SESSIONS;
        sessions.extend(found.iter().take(MAX_SESSIONS).map(|it| {
            let current = it.current.as_ref().map(|anchor| anchor.type_name());
            json!({"hub": name, "topic": it.topic, "current": current, "subscribers": it.subscribers.len()})
        }));
    }
    Ok(json!({"sessions": sessions, "hasMore": has_more}))
}

pub async fn session(hub: &Arc<Hub>, address: &Address) -> Result<Value, Error> {
    let look = |session: &Session| (session.snapshot(), Vec::from_iter(session.subscribers().map(subscriber)));
    let (snapshot, subscribers) = hub.peek(address, look).await?.unzip();
    let (contexts, current) =
        snapshot.map(|Snapshot { contexts, current, .. }| (contexts, current)).unwrap_or_default();
    let (size, systems) = (contexts.iter().map(|it| it.size()).sum(), hub.settings().systems.clone());
    let contexts = off_thread(size, move || {
        Vec::from_iter(contexts.iter().rev().map(|it| context(it, Some(&it.anchor) == current.as_ref(), &systems)))
    });
    let history = Vec::from_iter(hub.history(address).await?.iter().map(entry));
    Ok(json!({"contexts": contexts.await, "subscribers": subscribers.unwrap_or_default(), "history": history}))
}

fn context(context: &Context, is_current: bool, systems: &Systems) -> Value {
    let api::ContextResources { patient, studies, report, .. } = resources_of(context, systems);
    let patient = patient.map(|it| {
        let name = [it.given_names.join(" "), it.family_name].join(" ");
        texts([("id", &it.id), ("name", name.trim()), ("mrn", &it.mrn), ("birthDate", &it.birth_date)])
    });
    let study = |it: &api::ImagingStudy| {
        texts([("description", &it.description), ("accession", &it.accession_number), ("uid", &it.study_instance_uid)])
    };
    let is_an_observation = |it: &&Put| it.reference.is_a(ResourceType::OBSERVATION);
    let mut findings = Vec::new();
    if is_current {
        with_findings(&Vec::from_iter(context.content.iter()), Some(context.opened()), |_, found| {
            findings.extend(found.filter(|_| findings.len() < MAX_FINDINGS).map(finding));
        });
    }
    json!({
        "anchor": context.anchor.as_str(),
        "isCurrent": is_current,
        "patient": patient,
        "studies": Vec::from_iter(studies.iter().take(MAX_PARTS).map(study)),
        "report": report.map(|it| texts([("id", &it.id), ("accession", &it.accession_number), ("status", &it.status)])),
        "observations": context.content.iter().filter(is_an_observation).count(),
        "findings": findings,
    })
}

fn finding(api::Finding { concept, label, body_site, measurements, status, .. }: api::Finding) -> Value {
    let words = |concept: Option<api::Concept>| {
        let api::Concept { text, codings } = concept.unwrap_or_default();
        codings.into_iter().next().filter(|_| text.is_empty()).map_or(text, |coding| coding.code)
    };
    let measurement = |it: api::Measurement| {
        let value = format!("{}{} {}{}{}", it.comparator, it.decimal, it.unit, words(it.choice), it.text);
        texts([("name", &words(it.concept)), ("value", value.trim())])
    };
    let measurements = Vec::from_iter(measurements.into_iter().take(MAX_PARTS).map(measurement));
    let about = texts([("name", &words(concept)), ("label", &label), ("site", &words(body_site)), ("status", &status)]);
    json!({"about": about, "measurements": measurements})
}

fn subscriber(Subscriber { terms, channel, connection, .. }: &Subscriber) -> Value {
    json!({
        "name": terms.display_name(),
        "who": terms.subject,
        "channel": if *channel == Channel::Grpc { "gRPC" } else { "WebSocket" },
        "isConnected": connection.is_some(),
        "events": Vec::from_iter(terms.events.names().take(MAX_PARTS).map(ToString::to_string)),
    })
}

fn entry(entry: &Entry) -> Value {
    let receipts =
        entry.receipts.iter().map(|it| json!({"name": it.subscriber_name(), "state": it.state, "status": it.status}));
    json!({
        "time": jiff::Timestamp::try_from(entry.time).ok(),
        "name": entry.name,
        "id": entry.event_id,
        "anchor": entry.anchor,
        "sender": entry.sender,
        "subscriber": entry.subscriber,
        "refusal": entry.refusal,
        "detail": entry.detail,
        "receipts": Vec::from_iter(receipts),
    })
}

fn texts<const N: usize>(members: [(&str, &str); N]) -> Value {
    members.into_iter().map(|(name, text)| (name, Heading::short(text))).collect()
}
