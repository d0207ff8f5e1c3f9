//! A broadcast as a protobuf event.

use std::time::SystemTime;

use super::views::{self, Options};
use crate::{
    api::{self, session_event::Kind},
    hub::Broadcast,
    protocol::{Action, Entry, Event, EventName, SyncError, Update, timestamp},
    session::Applied,
};

pub fn event(broadcast: &Broadcast, options: Options) -> api::SessionEvent {
    let Applied { event, current, .. } = &*broadcast.applied;
    // Protobuf's timestamps begin with the year 1.
    let stated = timestamp::read(&event.timestamp).filter(|it| it.as_second() >= -62_135_596_800);
    let stated = stated.and_then(|it| SystemTime::try_from(it).ok());
    api::SessionEvent {
        topic: event.topic.to_string(),
        id: event.id.to_string(),
        name: event.name.to_string(),
        time: Some(stated.unwrap_or(broadcast.arrived).into()),
        current_anchor: views::reference(current.as_ref()),
        kind: Some(kind(broadcast, options)),
    }
}

fn kind(broadcast: &Broadcast, options: Options) -> Kind {
    let Applied { event, context, within, deleted, implied, resumed, .. } = &*broadcast.applied;
    let anchor = views::reference(event.action().anchor());
    let version_id = views::version(&event.version);
    match event.action() {
        Action::Open(_) => {
            let context = match context {
                Some(context) => views::context(context, options),
                None => views::opened(event, options.systems),
            };
            Kind::Open(api::Open { context: Some(context), implied: *implied, resumed: *resumed })
        }
        Action::Update(_, update) => Kind::Update(api::Update {
            anchor,
            version_id,
            prior_version_id: views::version(&event.prior_version),
            puts: views::content(update.puts(), within.as_ref().map(|it| &it.event), options),
            deletes: views::references(deleted),
            other: other_items(event, Update::key_among(event.entries())),
        }),
        Action::Select(_, selection) => Kind::Select(api::Select {
            anchor,
            version_id,
            selection: views::references(selection),
            other: other_items(event, "select"),
        }),
        Action::Close(_) => Kind::Close(api::Close {
            anchor,
            resources: Some(views::resources(event, options.systems)),
            context: context
                .as_ref()
                .filter(|_| options.closed_content)
                .map(|it| views::context(it, Options::whole(options.systems))),
        }),
        Action::Notify => notice(event),
    }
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
