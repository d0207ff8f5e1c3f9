//! What is known of how one hub behaves, from its settings, its well-known document and what it has sent.

use std::sync::Arc;

use super::UpstreamSettings;
use crate::{
    fhir::{Json, Object, Release, ResourceType},
    protocol::{EventName, Profile, Verb},
    session::{IMPLIED, Suspension},
};

#[derive(Clone, Default)]
pub struct Habits {
    /// The events that its well-known document lists.
    pub listed: Arc<[EventName]>,
    /// The FHIR version that it states there.
    pub release: Option<Release>,
    pub suspension: Suspension,
    pub has_shown_a_version: bool,
    /// Whether it confirms a new socket. `None` until that has been seen.
    pub confirms: Option<bool>,
    /// All subscribers of a topic have one endpoint, and an unsubscribe is a denial for them all.
    pub shares_endpoints: bool,
}

impl Habits {
    /// `document` is empty if the hub has none.
    pub fn read_document(&mut self, document: &Object<'_>, settings: &UpstreamSettings) {
        let spellings = document.get("eventsSupported").and_then(Json::array).into_iter().flatten();
        let spellings: Vec<_> = spellings.filter_map(Json::string).collect();
        let names = spellings.iter().filter(|it| !it.contains(['*', ',']) && !it.trim().is_empty());
        self.listed = names.map(|it| EventName::parse(it)).filter(|it| *it != EventName::Heartbeat).collect();

        self.release = document.string("fhirVersion").and_then(|it| Release::named(&it));

        let has_medplums_path = ["/fhircast/STU2", "/fhircast/STU3"]
            .iter()
            .any(|it| settings.url.path().trim_end_matches('/').ends_with(it));
        let has_medplums_document = document.string("fhircastVersion").is_some_and(|it| it.starts_with("STU"))
            && ["heartbeat", "userlogout"].iter().all(|name| spellings.iter().any(|it| it == name));
        let is_medplum = has_medplums_path || has_medplums_document;
        let takes_updates = document.object("capabilities").and_then(|it| it.get("supportsNonCurrentContextUpdates"));
        self.suspension = Suspension {
            takes_updates: takes_updates.map_or(settings.profile == Profile::Ira, |it| it.text() == "true"),
            is_unsupported: settings.single_context.unwrap_or(is_medplum),
        };
        if is_medplum {
            // Until a confirmation says otherwise, since an unsubscribe may come before one.
            self.shares_endpoints |= self.confirms.is_none();
            self.confirms = Some(true);
        }
    }

    pub fn seems_to_assign_versions(&self) -> bool {
        self.has_shown_a_version || self.listed_updates().next().is_some()
    }

    /// Whether it lists updates, and not this one, which it would then pass on unchecked. A hub that
    /// takes any anchor cannot list them all, so beyond the catalog's that is known only of one with one context.
    pub fn only_relays(&self, update: &EventName) -> bool {
        let EventName::Anchored(anchor_type, Verb::Update) = update else { return false };
        let is_in_catalog = IMPLIED.contains(anchor_type) || *anchor_type == ResourceType::REPORT;
        self.listed_updates().next().is_some()
            && !self.listed.contains(update)
            && (is_in_catalog || self.suspension.is_unsupported)
    }

    fn listed_updates(&self) -> impl Iterator<Item = &EventName> {
        self.listed.iter().filter(|name| matches!(name, EventName::Anchored(_, Verb::Update)))
    }
}
