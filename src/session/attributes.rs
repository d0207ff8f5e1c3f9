//! The earlier form of an update, in which a context entry holds changed attributes.

use indexmap::IndexMap;

use super::Context;
use crate::{
    fhir::{ObjectWriter, RawJson, Reference, ResourceType},
    protocol::{Event, Put, compose},
};

/// The PUTs that the entries of `update` amount to, leaving out resources that its Bundle has.
pub fn implied_puts(context: &Context, update: &Event, in_bundle: impl Fn(&Reference) -> bool) -> Vec<Put> {
    let mut puts: IndexMap<&Reference, Put> = IndexMap::new();
    for entry in update.entries() {
        let (Some(reference), Some(changes)) = (&entry.target, &entry.resource) else { continue };
        let carries_attributes = *reference == context.anchor
            || [ResourceType::PATIENT, ResourceType::STUDY].iter().any(|it| entry.names_a(*it).is_some());
        if !carries_attributes || in_bundle(reference) {
            continue;
        }
        let bare = compose::as_bare_resource(reference);
        let known = puts.get(reference).map(|put| &put.resource).or(context.latest_copy(reference));
        if let Some(resource) = merge(known.unwrap_or(&bare), changes) {
            let full_url = context.content.get(reference).and_then(|put| put.full_url.clone());
            puts.insert(reference, Put { reference: reference.clone(), resource, full_url });
        }
    }
    puts.into_values().collect()
}

/// `known` with the top-level members of `changes` laid over it, or `None` if that changes nothing.
fn merge(known: &RawJson, changes: &RawJson) -> Option<RawJson> {
    let (known, changes) = (known.view().object()?, changes.view().object()?);
    let mut merged = known.by_name();
    let mut changed = false;
    for (name, value) in changes.by_name() {
        changed |= !merged.insert(name, value).is_some_and(|old| old.same_as(value));
    }
    let write = |writer: ObjectWriter, (name, value)| writer.json(name, value);
    changed.then(|| merged.into_iter().fold(ObjectWriter::default(), write).finish())
}
