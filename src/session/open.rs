//! An open that a session has applied: whom it is about, and the opens that it implies.

use std::sync::Arc;

use crate::{
    fhir::{Person, RawJson, Resource, ResourceType, Systems, array},
    protocol::{Action, Entry, Event, EventFilter, EventName, Fingerprint, Verb},
};

/// The types whose opens can be implied, in the order in which they are sent.
pub const IMPLIED: [ResourceType; 3] = [ResourceType::PATIENT, ResourceType::ENCOUNTER, ResourceType::STUDY];

/// A `Type-open` or a `Home-open`.
#[derive(Debug)]
pub struct Open {
    pub event: Event,
    pub patient: Option<Arc<Person>>,
    /// An open that resumes a context may leave its patient out. This is then the earlier entry.
    earlier_patient: Option<Entry>,
}

impl Open {
    /// `resumes` is its context's open before it. `after` is the session's, whose patient is often the same.
    pub fn new(event: Event, resumes: Option<&Self>, after: Option<&Self>, systems: &Systems) -> Self {
        let Some(entry) = event.patient_entry().filter(|_| matches!(event.action(), Action::Open(_))) else {
            let subject = || Some(Arc::new(Person::new(Some(&event.subject()?), &Resource::default(), systems)));
            let patient = resumes.and_then(|it| it.patient.clone()).or_else(subject);
            let earlier_patient = resumes.and_then(|it| it.entry_for(ResourceType::PATIENT).cloned());
            return Self { event, patient, earlier_patient };
        };
        let twin = after.filter(|it| it.event.patient_entry().is_some_and(|theirs| theirs.json == entry.json));
        let patient = twin.and_then(|it| it.patient.clone()).unwrap_or_else(|| Arc::new(entry.person(systems)));
        Self { event, patient: Some(patient), earlier_patient: None }
    }

    pub fn is_about_another_than(&self, person: &Person) -> bool {
        self.patient.as_ref().is_some_and(|ours| ours.is_another_than(person))
    }

    pub fn is_about_another_patient_than(&self, other: &Self) -> bool {
        other.patient.as_ref().is_some_and(|theirs| self.is_about_another_than(theirs))
    }

    /// The first entry that names a resource of this type.
    pub fn entry_for(&self, resource_type: ResourceType) -> Option<&Entry> {
        let earlier = || self.earlier_patient.as_ref().filter(|_| resource_type == ResourceType::PATIENT);
        self.event.entry_for(resource_type).or_else(earlier)
    }

    /// Its context array, with the patient that it may have left out.
    pub fn whole_context(&self) -> RawJson {
        match &self.earlier_patient {
            Some(patient) => array(self.event.entries().iter().chain([patient]).map(|it| it.json.clone())),
            None => self.event.context().clone(),
        }
    }

    /// `None` for `Home-open`.
    pub fn anchor_type(&self) -> Option<ResourceType> {
        if let EventName::Anchored(anchor_type, _) = self.event.name { Some(anchor_type) } else { None }
    }

    /// Whether a subscriber to `events` takes it, or an open that it implies.
    pub fn reaches(&self, events: &EventFilter) -> bool {
        events.wants(&self.event.name)
            || self.implied_types().any(|it| events.wants(&EventName::Anchored(it, Verb::Open)))
    }

    /// Whether this is its id, or that of an open that it implies.
    pub fn has_id(&self, id: &str) -> bool {
        *self.event.id == *id || self.implied_types().any(|it| *self.implied_id(it) == *id)
    }

    /// The types whose opens it implies.
    pub fn implied_types(&self) -> impl Iterator<Item = ResourceType> {
        let anchor = self.event.action().anchor();
        IMPLIED.into_iter().filter(move |it| anchor.is_some_and(|own| !own.is_a(*it)) && self.entry_for(*it).is_some())
    }

    /// It comes from this open's own id and version, so that all replicas agree on it.
    fn implied_id(&self, resource_type: ResourceType) -> Arc<str> {
        let Event { id, version, .. } = &self.event;
        let seed = Fingerprint::of(id.as_bytes()).and(version.as_deref().unwrap_or_default().as_bytes());
        seed.and(resource_type.name().as_bytes()).to_uuid()
    }

    /// The open of one of [`Self::implied_types`], with only that event's own keys.
    pub fn implied(&self, resource_type: ResourceType) -> Option<Event> {
        let own_keys = IMPLIED.into_iter().rev().skip_while(|it| *it != resource_type);
        let context = array(own_keys.filter_map(|it| Some(self.entry_for(it)?.json.clone())));
        let (id, name) = (self.implied_id(resource_type), EventName::Anchored(resource_type, Verb::Open));
        let mut open = Event::new(id, std::time::UNIX_EPOCH, self.event.topic.clone(), name, context).ok()?;
        (open.timestamp, open.traceparent) = (self.event.timestamp.clone(), self.event.traceparent.clone());
        Some(open)
    }
}
