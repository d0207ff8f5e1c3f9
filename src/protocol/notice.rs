//! What a hub sends down a subscriber's WebSocket.

use super::{Event, EventFilter, EventLimits, EventName, event::Members, read_json};
use crate::fhir::Object;

#[derive(Debug)]
pub enum Notice {
    Event(Event),
    /// Any part of it may be missing.
    Confirmation {
        events: Option<EventFilter>,
        lease_seconds: Option<u64>,
        /// It has `hub.events`, and that is empty: the hub does not know whose socket this is.
        is_anonymous: bool,
    },
    Denial {
        reason: String,
    },
    /// An event that could not be read, with what is known of it.
    Unreadable {
        id: Option<String>,
        name: Option<EventName>,
        /// To answer it with.
        status: u16,
    },
    Heartbeat {
        id: Option<String>,
    },
    /// A frame that is no event, or an event of another topic.
    Other,
}

impl Notice {
    pub fn read(frame: &[u8], topic: &str, limits: &EventLimits) -> Self {
        let Ok(json) = read_json(frame) else {
            let was_an_event = frame.windows("hub.event".len()).any(|it| it == b"hub.event");
            return if was_an_event { Self::Unreadable { id: None, name: None, status: 400 } } else { Self::Other };
        };
        let is_elsewhere = |object: &Object<'_>| object.string("hub.topic").is_some_and(|it| it.trim() != topic);
        let id = |members: &Members<'_>| members.outer.string("id").map(String::from);
        let name = |members: &Members<'_>| members.inner.string("hub.event").map(|it| EventName::parse(&it));
        match Members::of(&json) {
            Ok(members) if name(&members) == Some(EventName::Heartbeat) => Self::Heartbeat { id: id(&members) },
            Ok(members) if is_elsewhere(&members.inner) => Self::Other,
            Ok(members) => match limits.check(&json).and_then(|()| Event::from_members(&members, limits)) {
                Ok(event) => Self::Event(event),
                Err(error) => Self::Unreadable {
                    id: id(&members),
                    name: name(&members),
                    status: error.reason.http_status().into(),
                },
            },
            Err(_) => match json.view().object() {
                Some(members) if !is_elsewhere(&members) => Self::about_subscription(&members),
                _ => Self::Other,
            },
        }
    }

    fn about_subscription(members: &Object<'_>) -> Self {
        match members.string("hub.mode").unwrap_or_default().to_ascii_lowercase().as_str() {
            "subscribe" => {
                let listed = members.string("hub.events");
                let lease = members
                    .get("hub.lease_seconds")
                    .or(members.get("hub.lease-seconds"))
                    .map(|it| it.string().unwrap_or(it.text().into()));
                Self::Confirmation {
                    events: listed.and_then(|it| EventFilter::parse("hub.events", it.split(',')).ok()),
                    lease_seconds: lease.and_then(|it| it.parse().ok()),
                    is_anonymous: members.get("hub.events").is_some_and(|it| it.text() == r#""""#),
                }
            }
            "denied" => {
                Self::Denial { reason: members.string("hub.reason").unwrap_or("no reason given".into()).into() }
            }
            _ => Self::Other,
        }
    }
}
