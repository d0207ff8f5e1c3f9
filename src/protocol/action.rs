//! What an event asks a session to do.

use super::{Entry, Error, EventLimits, EventName, Reason, Update, Verb, key_for};
use crate::fhir::{Items, Json, Reference, ResourceType};

#[derive(Debug)]
pub enum Action {
    Open(Reference),
    Close(Reference),
    Update(Reference, Update),
    Select(Reference, Vec<Reference>),
    /// An event with no anchor. Its name says all.
    Notify,
}

impl Action {
    /// `entries` were read from `context`.
    pub(super) fn read(
        name: &EventName,
        entries: &[Entry],
        context: Json<'_>,
        limits: &EventLimits,
    ) -> Result<Self, Error> {
        let &EventName::Anchored(anchor_type, verb) = name else { return Ok(Self::Notify) };
        require_few(entries.iter().filter(|entry| verb != Verb::Select || entry.key != "select"))?;
        let anchor = anchor(anchor_type, entries)?;
        Ok(match verb {
            Verb::Open => Self::Open(anchor),
            Verb::Close => Self::Close(anchor),
            Verb::Update => Self::Update(anchor, Update::read(entries, context, limits)?),
            Verb::Select => Self::Select(anchor, selection(entries, limits)?),
        })
    }

    pub fn anchor(&self) -> Option<&Reference> {
        match self {
            Self::Open(anchor) | Self::Close(anchor) | Self::Update(anchor, _) | Self::Select(anchor, _) => {
                Some(anchor)
            }
            Self::Notify => None,
        }
    }
}

/// Rules compare each entry with those of the open, and must not take long over it.
fn require_few<'a>(entries: impl Iterator<Item = &'a Entry> + Clone) -> Result<(), Error> {
    const MAX_ENTRIES: usize = 1024;
    const MAX_MENTIONS: usize = 8;
    let count = entries.clone().count();
    let targets = entries.filter_map(|entry| entry.target.as_ref());
    let is_often_named = |target| targets.clone().filter(|it| *it == target).count() > MAX_MENTIONS;
    if count <= MAX_MENTIONS || (count <= MAX_ENTRIES && !targets.clone().any(is_often_named)) {
        return Ok(());
    }
    Err(Reason::TooLarge.because(format!(
        "event.context may have at most {MAX_ENTRIES} entries, and name one resource at most {MAX_MENTIONS} times"
    )))
}

fn anchor(anchor_type: ResourceType, entries: &[Entry]) -> Result<Reference, Error> {
    entries.iter().find_map(|entry| entry.names_a(anchor_type)).cloned().ok_or_else(|| {
        Error::invalid(format!(
            "event.context needs an entry with the key `{}` that names the {}, \
             by a resource with an id or by a reference",
            key_for(anchor_type),
            anchor_type.name(),
        ))
    })
}

fn selection(entries: &[Entry], limits: &EventLimits) -> Result<Vec<Reference>, Error> {
    let lists = entries.iter().filter(|entry| entry.key == "select").filter_map(selected_in);
    let items = lists.flat_map(|(_, items)| items);
    limits.check_list(items.clone().count())?;
    let selection: Option<indexmap::IndexSet<_>> = items.map(selected).collect();
    selection.map(Vec::from_iter).ok_or_else(|| {
        Error::invalid(
            "each item under the key `select` needs a reference of the form Type/id, or a resourceType and an id",
        )
    })
}

/// The member of a `select` entry that holds its items, and those items.
pub(super) fn selected_in(entry: &Entry) -> Option<(&'static str, Items<'_>)> {
    let members = entry.json.view().object()?;
    let mut places = ["resource", "resources", "reference"].into_iter();
    places.find_map(|name| Some((name, members.get(name)?.one_or_many())))
}

pub(super) fn selected(item: Json<'_>) -> Option<Reference> {
    Reference::read(item).or_else(|| Reference::of(&item.object()?))
}
