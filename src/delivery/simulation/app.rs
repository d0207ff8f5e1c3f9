//! An application or a service: what it shows, given what it reads.

use std::collections::VecDeque;

use super::{
    story::{Channel, Refusal, Role},
    truth::Truth,
};
use crate::{
    delivery::Message,
    fhir::{Reference, ResourceType},
    protocol::{Action, Event, EventName, timestamp},
    session::{ConnectionId, Snapshot, SubscriberId},
};

pub struct App {
    pub role: Role,
    pub subscriber: Option<SubscriberId>,
    pub connection: Option<ConnectionId>,
    /// On their way to it, each with the step at which it was sent.
    pub unread: VecDeque<(usize, Message)>,
    pub is_stalled: bool,
    pub will_refuse: Option<Refusal>,
    /// The position that its next pong is a receipt for.
    pub receipt: u64,
    pub screen: Screen,
}

#[derive(Default)]
pub struct Screen {
    pub person: Option<char>,
    anchor: Option<Reference>,
    patient: Option<Reference>,
    /// The timestamp of the event that made this its context.
    since: Option<jiff::Timestamp>,
}

impl App {
    pub fn new(role: Role) -> Self {
        let (unread, screen) = Default::default();
        Self {
            role,
            subscriber: None,
            connection: None,
            unread,
            is_stalled: false,
            will_refuse: None,
            receipt: 0,
            screen,
        }
    }

    pub fn read_snapshot(&mut self, snapshot: &Snapshot, truth: &Truth) {
        let current = snapshot.contexts.iter().find(|it| Some(&it.anchor) == snapshot.current.as_ref());
        self.screen = current.map(|it| Screen::of(it.opened(), truth)).unwrap_or_default();
    }

    /// Returns how it refuses the event, if it does.
    pub fn read_event(&mut self, event: &Event, truth: &Truth) -> Option<Refusal> {
        let (time, screen) = (timestamp::read(&event.timestamp), &mut self.screen);
        // FHIRcast 3.0.0, section 2.5. A stream's order is the truth.
        if self.role.channel == Channel::Socket && time < screen.since {
            return None;
        }
        let blank = Screen { since: time, ..Screen::default() };
        match (event.action(), &event.name) {
            (Action::Open(_), _) if self.will_refuse.is_some() => return self.will_refuse.take(),
            (Action::Open(_), _) => *screen = Screen::of(event, truth),
            (Action::Close(anchor), _) if screen.patient.as_ref() == Some(anchor) => *screen = blank,
            (Action::Close(anchor), _) if screen.anchor.as_ref() == Some(anchor) => {
                *screen = if self.role.keeps_patient {
                    Screen { anchor: None, since: time, ..std::mem::take(screen) }
                } else {
                    blank
                };
            }
            (_, EventName::HomeOpen | EventName::UserLogout) => *screen = blank,
            _ => {}
        }
        None
    }
}

impl Screen {
    /// Whether a close made its context, and may have come after the current open.
    pub fn may_ignore_a_replay(&self) -> bool {
        self.person.is_some() && self.anchor.is_none()
    }

    fn of(open: &Event, truth: &Truth) -> Self {
        let entry = open.entry_for(ResourceType::PATIENT);
        let stated = entry.and_then(|it| it.view().identifiers().pop()?.value.chars().next());
        Self {
            person: stated.or_else(|| Some(truth.patient_of(open.version.as_ref()?)?.person)),
            anchor: open.action().anchor().cloned(),
            patient: entry.and_then(|it| it.target.clone()),
            since: timestamp::read(&open.timestamp),
        }
    }
}
