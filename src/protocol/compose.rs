//! Context arrays and Bundles that the sidecar writes or amends.

use serde_json::json;

use super::{
    Action, Entry, Error, Event, Profile, Put, Update,
    action::{selected, selected_in},
    key_for,
};
use crate::fhir::{ArrayWriter, Json, ObjectWriter, RawJson, Reference, ResourceType, array};

pub fn entry(key: &str, member: &str, value: &RawJson) -> RawJson {
    ObjectWriter::default().string("key", key).raw(member, value).finish()
}

/// Names the anchor of an update or select.
pub fn anchor_entry(anchor_type: ResourceType, anchor: &Reference, profile: Profile) -> RawJson {
    match profile {
        Profile::Standard => entry(&key_for(anchor_type), "reference", &as_reference(anchor)),
        Profile::Ira => entry(&key_for(anchor_type), "resource", &as_bare_resource(anchor)),
    }
}

pub fn select_entries(selection: &[Reference], profile: Profile) -> Vec<RawJson> {
    match profile {
        Profile::Ira => vec![entry("select", "resource", &array(selection.iter().map(as_bare_resource)))],
        // The key is required, and an empty array is how 3.0.0 clears the selection.
        Profile::Standard if selection.is_empty() => vec![entry("select", "reference", &array([]))],
        Profile::Standard => selection.iter().map(|it| entry("select", "reference", &as_reference(it))).collect(),
    }
}

pub fn updates_entry(bundle_id: &str, puts: &[Put], deletes: &[Reference]) -> RawJson {
    let bytes = puts.iter().map(|it| 128 + it.resource.text().len()).sum::<usize>();
    let bundle = |it| bundle(it, Some(bundle_id), "transaction").objects("entry", edits(puts, deletes), edit_entry);
    ObjectWriter::with_capacity(256 + bytes).string("key", "updates").object("resource", bundle).finish()
}

/// A logout or hibernation must say why. All that is known is that a service began it.
pub fn reason_entry() -> RawJson {
    let code = json!({"system": "http://fhircast.hl7.org/CodeSystem/fhircast-codesystem", "code": "system-initiated"});
    let parameters = json!({"resourceType": "Parameters", "parameter": [{"name": "code", "valueCoding": code}]});
    entry("parameters", "resource", &RawJson::from_value(&parameters))
}

/// The answer to get-context when nothing is current.
pub fn no_context() -> RawJson {
    ObjectWriter::default().string("context.type", "").raw("context", &array([])).finish()
}

/// The answer to get-context. `content` is `None` for a caller that may not see it.
pub fn current_context(opened: &Event, version: Option<&str>, content: Option<Vec<&Put>>) -> RawJson {
    let bytes = content.iter().flatten().map(|it| 64 + it.resource.text().len()).sum::<usize>();
    let resource = |entry: ObjectWriter, put: &&Put| {
        entry.optional("fullUrl", put.full_url.as_deref()).raw("resource", &put.resource)
    };
    let content_entry = |entry: ObjectWriter, puts: &Vec<&Put>| {
        let bundle = |it| bundle(it, None, "collection").objects("entry", puts, resource);
        entry.string("key", "content").object("resource", bundle)
    };
    let entries = opened.entries().iter().filter(|entry| entry.key != "content").map(|entry| entry.json.view());
    ObjectWriter::with_capacity(opened.size() + bytes)
        .optional("context.type", opened.action().anchor().map(Reference::type_name))
        .optional("context.versionId", version)
        .array("context", |items| match (entries.fold(items, ArrayWriter::json), &content) {
            (items, Some(puts)) => items.object(|entry| content_entry(entry, puts)),
            (items, None) => items,
        })
        .finish()
}

/// The update with more entries in its Bundle.
pub fn append_edits(update: &Event, puts: &[Put], deletes: &[Reference]) -> Result<Event, Error> {
    amend(update, Update::key_among(update.entries()), |entry| {
        let members = entry.json.view().object()?;
        let bundle = members.object("resource")?;
        let entries = |items: ArrayWriter| {
            let items = bundle.items("entry").fold(items, ArrayWriter::json);
            edits(puts, deletes).fold(items, |items, edit| items.object(|entry| edit_entry(entry, edit)))
        };
        let bundle = |it: ObjectWriter| it.members_except(&bundle, &["entry"]).array("entry", entries);
        Some(ObjectWriter::without(&members, &["resource"]).object("resource", bundle).finish())
    })
}

/// The update with its Bundle under FHIRcast's own key, if its sender used another.
pub fn with_standard_key(update: &Event) -> Option<Event> {
    let key = Update::key_among(update.entries());
    let rename = |entry: &Entry| {
        Some(ObjectWriter::without(&entry.json.view().object()?, &["key"]).string("key", "updates").finish())
    };
    (matches!(update.action(), Action::Update(..)) && key != "updates").then(|| amend(update, key, rename).ok())?
}

/// The select with only the items that pass `keep`, in the form that its sender chose.
pub fn narrow_selection(select: &Event, keep: impl Fn(&Reference) -> bool) -> Result<Event, Error> {
    let narrowed = amend(select, "select", |entry| {
        let (member, items) = selected_in(entry)?;
        let members = entry.json.view().object()?;
        let kept: Vec<_> = items.filter(|item| selected(*item).is_some_and(|it| keep(&it))).collect();
        if members.get(member)?.array().is_none() {
            return (!kept.is_empty()).then(|| entry.json.clone());
        }
        let kept = array(kept.into_iter().map(Json::to_raw));
        Some(ObjectWriter::without(&members, &[member]).raw(member, &kept).finish())
    })?;
    if narrowed.entry("select").is_some() {
        return Ok(narrowed);
    }
    let entries = narrowed.entries().iter().map(|entry| entry.json.clone());
    narrowed.with_context(array(entries.chain(select_entries(&[], Profile::Ira))))
}

pub fn as_bare_resource(reference: &Reference) -> RawJson {
    RawJson::from_value(&json!({"resourceType": reference.type_name(), "id": reference.id()}))
}

fn as_reference(reference: &Reference) -> RawJson {
    ObjectWriter::default().string("reference", reference.as_str()).finish()
}

/// Replaces each entry that has `key`, or removes it on `None`.
fn amend(event: &Event, key: &str, replace: impl Fn(&Entry) -> Option<RawJson>) -> Result<Event, Error> {
    let entries = event.entries().iter();
    event.with_context(array(entries.filter_map(|it| if it.key == key { replace(it) } else { Some(it.json.clone()) })))
}

/// What each is about, and the resource unless it is deleted.
fn edits<'a>(puts: &'a [Put], deletes: &'a [Reference]) -> impl Iterator<Item = (&'a Reference, Option<&'a Put>)> {
    puts.iter().map(|put| (&put.reference, Some(put))).chain(deletes.iter().map(|it| (it, None)))
}

fn edit_entry(entry: ObjectWriter, (reference, put): (&Reference, Option<&Put>)) -> ObjectWriter {
    let request = |method| move |it: ObjectWriter| it.string("method", method).string("url", reference.as_str());
    match put {
        Some(Put { full_url, resource, .. }) => {
            entry.optional("fullUrl", full_url.as_deref()).object("request", request("PUT")).raw("resource", resource)
        }
        None => entry.string("fullUrl", reference.as_str()).object("request", request("DELETE")),
    }
}

fn bundle(writer: ObjectWriter, id: Option<&str>, bundle_type: &str) -> ObjectWriter {
    writer.string("resourceType", "Bundle").optional("id", id).string("type", bundle_type)
}
