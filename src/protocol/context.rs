//! The entries of an event's `context` array.

use std::borrow::Cow;

use super::Error;
use crate::fhir::{Json, Person, RawJson, Reference, Resource, ResourceType, Systems};

/// The context key under which a resource of this type belongs.
pub fn key_for(resource_type: ResourceType) -> Cow<'static, str> {
    match resource_type {
        ResourceType::REPORT => "report".into(),
        ResourceType::STUDY => "study".into(),
        other => other.name().to_ascii_lowercase().into(),
    }
}

/// One entry of a context array.
#[derive(Clone, Debug)]
pub struct Entry {
    /// In lower case.
    pub key: String,
    /// The whole entry as written.
    pub json: RawJson,
    /// Its `resource` member.
    pub resource: Option<RawJson>,
    /// What it names, by `resource` or by `reference`.
    pub target: Option<Reference>,
}

impl Entry {
    pub fn read_all(context: &RawJson) -> Result<Vec<Self>, Error> {
        Self::read_all_in(context, context.outline().view())
    }

    /// `context` is a part of `document`.
    pub(super) fn read_all_in(document: &RawJson, context: Json<'_>) -> Result<Vec<Self>, Error> {
        let items = context.array().ok_or_else(|| Error::invalid("event.context must be an array"))?;
        let present = items.enumerate().filter(|(_, item)| !item.is_null());
        present
            .map(|(index, item)| {
                Self::read(document, item)
                    .ok_or_else(|| Error::invalid(format!("event.context[{index}] must be an object")))
            })
            .collect()
    }

    fn read(document: &RawJson, item: Json<'_>) -> Option<Self> {
        let members = item.object()?;
        let key = members.string("key").unwrap_or_default().trim().to_ascii_lowercase();
        let resource = members.get("resource");
        let by_resource = resource.and_then(Json::object).and_then(|resource| {
            let stated = resource.string("resourceType");
            let type_name = stated.or_else(|| Some(type_for(&key)?.name().into()))?;
            Reference::new(&type_name, &resource.string("id")?)
        });
        Some(Self {
            target: by_resource.or_else(|| Reference::read(members.get("reference")?)),
            resource: resource.map(|resource| document.share(resource)),
            json: document.share(item),
            key,
        })
    }

    /// Whether its key is one for resources of this type.
    pub fn has_key_for(&self, resource_type: ResourceType) -> bool {
        type_for(&self.key) == Some(resource_type)
    }

    /// What it names, if both that and its key are of this type.
    pub fn names_a(&self, resource_type: ResourceType) -> Option<&Reference> {
        self.target.as_ref().filter(|it| it.is_a(resource_type) && self.has_key_for(resource_type))
    }

    /// Whom a patient entry is about.
    pub fn person(&self, systems: &Systems) -> Person {
        Person::new(self.target.as_ref(), &self.view(), systems)
    }

    /// The typed view of its resource, which is empty if it has only a reference.
    pub fn view(&self) -> Resource<'_> {
        self.resource.as_ref().map(|json| Resource::new(json.view())).unwrap_or_default()
    }
}

fn type_for(key: &str) -> Option<ResourceType> {
    match key {
        "report" => Some(ResourceType::REPORT),
        "study" => Some(ResourceType::STUDY),
        other => ResourceType::named(other),
    }
}
