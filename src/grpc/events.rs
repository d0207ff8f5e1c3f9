//! A broadcast as a protobuf event.

use std::time::SystemTime;

use prost::Message;

use super::{
    access::Parts,
    encoded::{Encoded, field},
    views,
};
use crate::{
    api::{self, session_event::Kind},
    fhir::Systems,
    hub::Broadcast,
    protocol::{Action, Entry, Event, EventName, SyncError, Update, timestamp},
    session::Applied,
};

/// What one stream is shown beside an event itself.
pub struct Sight {
    /// Of an open or a close.
    pub context: Option<Encoded>,
    /// Of the event's anchor.
    pub parts: Option<Parts>,
    pub shows_current: bool,
}

pub fn event(broadcast: &Broadcast, Sight { context, parts, shows_current }: Sight, systems: &Systems) -> Encoded {
    let envelope = |kind| envelope(broadcast, shows_current, kind);
    let Applied { event, within, deleted, implied, resumed, .. } = &*broadcast.applied;
    let (anchor, version_id) = (views::reference(event.action().anchor()), views::version(&event.version));
    let (number, kind) = match event.action() {
        Action::Open(_) => {
            let context = context.unwrap_or_else(|| Encoded::of(&views::opened(event, systems)));
            let open = api::Open { context: None, implied: *implied, resumed: *resumed };
            (field::OPEN, Encoded::of(&open).with(field::CONTEXT, context))
        }
        Action::Update(_, update) => {
            let mut fields = api::Update {
                anchor,
                version_id,
                prior_version_id: views::version(&event.prior_version),
                puts: Vec::new(),
                deletes: views::references(deleted),
                other: other_items(event, Update::key_among(event.entries())),
            }
            .encode_to_vec();
            if let Some(parts) = parts.filter(|it| it.content) {
                let open = within.as_ref().filter(|_| parts.resources).map(|it| &it.event);
                views::append_content(update.puts().collect(), open, &mut fields);
            }
            (field::UPDATE, Encoded::default().and(fields))
        }
        Action::Close(_) => {
            let close = api::Close { anchor, resources: Some(views::resources(event, systems)), context: None };
            (field::CLOSE, context.into_iter().fold(Encoded::of(&close), |all, it| all.with(field::CLOSED_CONTEXT, it)))
        }
        Action::Select(_, selection) => {
            let (selection, other) = (views::references(selection), other_items(event, "select"));
            return envelope(Some(Kind::Select(api::Select { anchor, version_id, selection, other })));
        }
        Action::Notify => return envelope(Some(notice(event))),
    };
    envelope(None).with(number, kind)
}

fn envelope(broadcast: &Broadcast, shows_current: bool, kind: Option<Kind>) -> Encoded {
    let Applied { event, current, .. } = &*broadcast.applied;
    // Protobuf's timestamps begin with the year 1.
    let stated = timestamp::read(&event.timestamp).filter(|it| it.as_second() >= -62_135_596_800);
    let stated = stated.and_then(|it| SystemTime::try_from(it).ok());
    Encoded::of(&api::SessionEvent {
        topic: event.topic.to_string(),
        id: event.id.to_string(),
        name: event.name.text(),
        time: Some(stated.unwrap_or(broadcast.arrived).into()),
        current_anchor: views::reference(current.as_ref().filter(|_| shows_current)),
        traceparent: event.traceparent.as_deref().unwrap_or_default().into(),
        kind,
    })
}

fn notice(event: &Event) -> Kind {
    match event.name {
        EventName::HomeOpen => Kind::HomeOpen(api::HomeOpen {}),
        EventName::UserLogout => Kind::UserLogout(api::UserLogout { reason: reason(event).unwrap_or_default() }),
        EventName::UserHibernate => {
            Kind::UserHibernate(api::UserHibernate { reason: reason(event).unwrap_or_default() })
        }
        EventName::SyncError => {
            let failure = SyncError::read(event);
            let outcome = event.entry("operationoutcome").and_then(|it| it.resource.as_ref());
            Kind::SyncError(api::SyncError {
                failed_event_id: failure.event_id,
                failed_event_name: failure.event_name,
                subscriber_name: failure.subscriber,
                diagnostics: failure.diagnostics,
                json: outcome.map(|it| it.text().into()).unwrap_or_default(),
            })
        }
        _ => Kind::Other(api::Other { items: event.entries().iter().flat_map(views::items).collect() }),
    }
}

/// The entries besides the anchor and those under `key`.
fn other_items(event: &Event, key: &str) -> Vec<api::ContextItem> {
    let is_other = |entry: &&Entry| entry.key != key && entry.target.as_ref() != event.action().anchor();
    event.entries().iter().filter(is_other).flat_map(views::items).collect()
}

/// The `code` parameter of a logout or hibernation.
fn reason(event: &Event) -> Option<String> {
    let parameters = event.entry("parameters")?.resource.as_ref()?.view().object()?;
    let code = parameters.objects("parameter").find(|it| it.string("name").is_some_and(|name| name == "code"))?;
    code.object("valueCoding").and_then(|it| it.string("code")).or(code.string("valueCode")).map(String::from)
}
