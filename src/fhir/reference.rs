//! The identity of a resource.

use std::sync::Arc;

use super::{Json, Object, ResourceType};

/// A resource's type and id, as `Type/id`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Reference(Arc<str>);

impl Reference {
    /// `None` unless `type_name` could be a resource type and there is an id.
    pub fn new(type_name: &str, id: &str) -> Option<Self> {
        let type_name = ResourceType::named(type_name).map_or(type_name, |known| known.name());
        let plausible = type_name.starts_with(|first: char| first.is_ascii_uppercase())
            && type_name.bytes().all(|byte| byte.is_ascii_alphanumeric());
        (plausible && !id.is_empty()).then(|| Self([type_name, "/", id].concat().into()))
    }

    /// Reads `Type/id` or a URL that ends so, with or without `/_history/n`.
    pub fn parse(text: &str) -> Option<Self> {
        let text = text.trim();
        let versioned = text.contains('_').then(|| text.rsplit_once("/_history/")).flatten();
        let text = versioned.map_or(text, |(base, _)| base);
        let (first, rest) = text.split_once('/')?;
        if !first.contains(':') && ResourceType::named(first).is_some() {
            return Self::new(first, rest);
        }
        let mut segments = text.rsplit('/');
        let id = segments.next()?;
        Self::new(segments.next()?, id)
    }

    /// Reads a FHIR Reference, or the bare string that some clients write in its place.
    pub fn read(value: Json<'_>) -> Option<Self> {
        match value.object() {
            Some(reference) => Self::parse(&reference.string("reference")?),
            None => Self::parse(&value.string()?),
        }
    }

    /// The identity of a resource that states its type and id.
    pub fn of(resource: &Object<'_>) -> Option<Self> {
        Self::new(&resource.string("resourceType")?, &resource.string("id")?)
    }

    pub fn type_name(&self) -> &str {
        self.parts().0
    }

    pub fn id(&self) -> &str {
        self.parts().1
    }

    pub fn is_a(&self, resource_type: ResourceType) -> bool {
        self.0.strip_prefix(resource_type.name()).is_some_and(|rest| rest.starts_with('/'))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    fn parts(&self) -> (&str, &str) {
        self.0.split_once('/').unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn references_are_read_in_every_form() {
        for text in [
            "Patient/p1",
            "patient/p1",
            "Patient/p1/_history/7",
            "https://ehr.example/fhir/Patient/p1",
            "https://ehr.example/Group/fhir/Patient/p1/_history/7",
        ] {
            assert_eq!(Reference::parse(text).unwrap().as_str(), "Patient/p1");
        }
        for text in ["", "p1", "Patient/", "urn:uuid:1", "https://hub.example/topic/fhir"] {
            assert_eq!(Reference::parse(text), None, "{text}");
        }
    }
}
