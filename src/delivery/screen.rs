//! What a connection is known to show, so that it is not sent an implied open of the same again.
//!
//! Sending one too many is harmless, and one too few leaves the wrong patient on a screen. So any
//! doubt ends the knowledge, whether or not the connection was sent what gave rise to it.

use std::sync::Arc;

use crate::{
    fhir::ResourceType,
    protocol::{Action, EventName, SyncError},
    session::{Applied, IMPLIED, Open, Shown},
};

/// At most one of each type whose opens can be implied.
#[derive(Default)]
pub struct Screen(Vec<Known>);

struct Known {
    shown: Shown,
    /// Of the event that was sent, and of the open that implied it.
    event_ids: [Arc<str>; 2],
}

impl Screen {
    pub fn shows_a(&self, resource_type: ResourceType) -> bool {
        self.0.iter().any(|it| it.shown.resource_type == resource_type)
    }

    /// It must be given every event of the session, in order.
    pub fn witness(&mut self, Applied { event, open, .. }: &Applied) {
        match (open, event.action(), &event.name) {
            _ if self.0.is_empty() => {}
            (Some(open), ..) => self.0.retain(|it| it.shown.survives(open)),
            (_, Action::Close(anchor), _) => self.0.retain(|it| it.shown.survives_close_of(anchor)),
            (.., EventName::UserLogout) => self.forget(),
            (.., EventName::SyncError) => self.doubt_event(&SyncError::read(event).event_id),
            _ => {}
        }
    }

    /// The resource of this type in `open` was sent, in an event with `sent_id`.
    pub fn show(&mut self, open: &Open, resource_type: ResourceType, sent_id: &Arc<str>) {
        if IMPLIED.contains(&resource_type) {
            self.0.retain(|it| it.shown.resource_type != resource_type);
            let event_ids = [sent_id.clone(), open.event.id.clone()];
            self.0.extend(Shown::of(open, resource_type).map(|shown| Known { shown: shown.detached(), event_ids }));
        }
    }

    /// An application that did not follow one open may not have followed those that came with it.
    pub fn doubt_event(&mut self, event_id: &str) {
        if self.0.iter().flat_map(|it| &it.event_ids).any(|id| **id == *event_id) {
            self.forget();
        }
    }

    pub fn forget(&mut self) {
        self.0.clear();
    }
}
