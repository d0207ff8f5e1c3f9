//! The `updates` Bundle.

use std::sync::Arc;

use super::{Entry, Error, EventLimits};
use crate::fhir::{Json, Object, RawJson, Reference};

#[derive(Debug)]
pub struct Update {
    pub edits: Vec<Edit>,
}

#[derive(Debug)]
pub enum Edit {
    Put(Put),
    Delete(Target),
}

/// A resource shared as content.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Put {
    pub reference: Reference,
    pub resource: RawJson,
    pub full_url: Option<Arc<str>>,
}

/// What a DELETE names.
#[derive(Debug)]
pub enum Target {
    Resource(Reference),
    /// Either the `fullUrl` that a resource was added with, or a reference.
    FullUrl(Arc<str>),
}

impl Update {
    /// `entries` were read from `context`, whose outline spares reading the Bundle again.
    pub(super) fn read(entries: &[Entry], context: Json<'_>, limits: &EventLimits) -> Result<Self, Error> {
        let key = Self::key_among(entries);
        let items = context.one_or_many().filter(|item| !item.is_null());
        let mut bundles = entries.iter().zip(items).filter(|(entry, _)| entry.key == key);
        let (Some((Entry { resource: Some(json), .. }, item)), None) = (bundles.next(), bundles.next()) else {
            return Err(Error::invalid(
                "event.context needs exactly one entry with the key `updates`, whose resource is a Bundle",
            ));
        };
        let bundle = item
            .object()
            .and_then(|it| it.object("resource"))
            .filter(|it| it.string("resourceType").is_none_or(|name| name == "Bundle"))
            .ok_or_else(|| Error::invalid("the resource under the key `updates` must be a Bundle"))?;
        if bundle.get("entry").is_some_and(|it| it.array().is_none()) {
            return Err(Error::invalid("updates.entry must be an array"));
        }
        let items = bundle.items("entry");
        limits.check_entries(items.clone().count())?;
        let edits = items.enumerate().map(|(index, item)| {
            Edit::read(json, &item.object().unwrap_or_default())
                .map_err(|problem| Error::invalid(format!("updates.entry[{index}]{problem}")))
        });
        Ok(Self { edits: edits.collect::<Result<_, _>>()? })
    }

    /// The key of an update's Bundle. PowerCast's is `content`.
    pub fn key_among(entries: &[Entry]) -> &'static str {
        if entries.iter().any(|entry| entry.key == "updates") { "updates" } else { "content" }
    }

    pub fn puts(&self) -> impl Iterator<Item = &Put> {
        self.edits.iter().filter_map(|edit| match edit {
            Edit::Put(put) => Some(put),
            Edit::Delete(_) => None,
        })
    }

    pub fn deletes(&self) -> impl Iterator<Item = &Target> {
        self.edits.iter().filter_map(|edit| match edit {
            Edit::Put(_) => None,
            Edit::Delete(target) => Some(target),
        })
    }
}

impl Edit {
    fn read(bundle: &RawJson, entry: &Object<'_>) -> Result<Self, &'static str> {
        let request = entry.object("request").unwrap_or_default();
        let resource = entry.get("resource");
        let reference = resource.and_then(|json| Reference::of(&json.object()?));
        let full_url = entry.string("fullUrl").map(Arc::from);
        match request.string("method").unwrap_or_default().trim().to_ascii_uppercase().as_str() {
            "PUT" | "POST" => {
                let (resource, reference) =
                    resource.zip(reference).ok_or(".resource needs a resourceType and an id")?;
                Ok(Self::Put(Put { reference, resource: bundle.share_outlined(resource), full_url }))
            }
            "DELETE" => {
                let url = request.string("url");
                let named = reference.or_else(|| Reference::parse(url.as_ref()?));
                let target = named.map(Target::Resource).or(full_url.map(Target::FullUrl));
                target.map(Self::Delete).ok_or(" must name what to delete, by resource, request.url or fullUrl")
            }
            _ => Err(".request.method must be PUT, POST or DELETE"),
        }
    }
}

/// Refuses an update that has one resource twice, since its outcome would hang on their order.
pub fn ensure_distinct<'a>(field: &str, mut references: impl Iterator<Item = &'a Reference>) -> Result<(), Error> {
    let mut seen = foldhash::HashSet::default();
    if references.all(|reference| seen.insert(reference)) {
        Ok(())
    } else {
        Err(Error::invalid(format!("{field} names one resource twice; name each only once")))
    }
}
