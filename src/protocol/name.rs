//! Event names, which match in any letter case.

use std::{
    fmt,
    hash::{Hash, Hasher},
    sync::Arc,
};

use indexmap::IndexMap;

use super::{Error, checked_name};
use crate::fhir::ResourceType;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Verb {
    Open,
    Close,
    Update,
    Select,
}

impl Verb {
    const ALL: [Self; 4] = [Self::Open, Self::Close, Self::Update, Self::Select];

    pub fn name(self) -> &'static str {
        match self {
            Self::Open => "open",
            Self::Close => "close",
            Self::Update => "update",
            Self::Select => "select",
        }
    }
}

/// A `hub.event`. It displays in its canonical spelling.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum EventName {
    Anchored(ResourceType, Verb),
    HomeOpen,
    UserLogout,
    UserHibernate,
    SyncError,
    Heartbeat,
    Other(Caseless),
}

/// A name that keeps its spelling and equals any other spelling of itself.
#[derive(Clone, Debug, Eq)]
pub struct Caseless(Arc<str>);

impl PartialEq for Caseless {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0 || self.folded().eq(other.folded())
    }
}

impl Hash for Caseless {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.folded().collect::<String>().hash(hasher);
    }
}

impl Caseless {
    fn folded(&self) -> impl Iterator<Item = char> {
        self.0.chars().flat_map(char::to_lowercase)
    }
}

impl EventName {
    /// Every value of [`Self::kind`].
    pub const KINDS: [&str; 9] =
        ["open", "close", "update", "select", "home_open", "user_logout", "user_hibernate", "sync_error", "other"];

    pub fn parse(text: &str) -> Self {
        let text = text.trim();
        let anchored = || {
            let (type_name, verb) = text.split_once('-')?;
            let verb = Verb::ALL.into_iter().find(|it| it.name().eq_ignore_ascii_case(verb))?;
            Some(Self::Anchored(ResourceType::named(type_name)?, verb))
        };
        anchored().unwrap_or_else(|| match text.to_ascii_lowercase().as_str() {
            "home-open" => Self::HomeOpen,
            "userlogout" => Self::UserLogout,
            "userhibernate" => Self::UserHibernate,
            "syncerror" => Self::SyncError,
            "heartbeat" => Self::Heartbeat,
            _ => Self::Other(Caseless(text.into())),
        })
    }

    /// The event catalog of FHIRcast 3.0.0.
    pub fn catalog() -> Vec<Self> {
        use ResourceType as Type;
        let opens_and_closes = [Type::PATIENT, Type::ENCOUNTER, Type::STUDY, Type::REPORT]
            .into_iter()
            .flat_map(|anchor| [Verb::Open, Verb::Close].map(|verb| Self::Anchored(anchor, verb)));
        let content = [Verb::Update, Verb::Select].map(|verb| Self::Anchored(Type::REPORT, verb));
        let others = [Self::HomeOpen, Self::UserLogout, Self::UserHibernate, Self::SyncError];
        opens_and_closes.chain(content).chain(others).collect()
    }

    /// Content sharing on the catalog's other anchors.
    pub fn content_beyond_catalog() -> impl Iterator<Item = Self> {
        let anchors = [ResourceType::PATIENT, ResourceType::ENCOUNTER, ResourceType::STUDY];
        anchors.into_iter().flat_map(|anchor| [Verb::Update, Verb::Select].map(|verb| Self::Anchored(anchor, verb)))
    }

    /// Whether it is neither standard nor of the form that FHIRcast asks of a proprietary name.
    pub fn is_misspelled(&self) -> bool {
        matches!(self, Self::Other(Caseless(name)) if !name.contains('.') || name.contains('-'))
    }

    pub fn is_open(&self) -> bool {
        matches!(self, Self::Anchored(_, Verb::Open) | Self::HomeOpen)
    }

    /// Whether this is an open or a close.
    pub fn switches_context(&self) -> bool {
        matches!(self, Self::Anchored(_, Verb::Open | Verb::Close) | Self::HomeOpen)
    }

    /// Whether this takes something off a subscriber's screen.
    pub fn is_ending(&self) -> bool {
        matches!(self, Self::Anchored(_, Verb::Close) | Self::UserLogout)
    }

    /// In FHIRcast's spelling.
    pub fn text(&self) -> String {
        String::from(match self {
            Self::Anchored(anchor, verb) => return [anchor.name(), "-", verb.name()].concat(),
            Self::HomeOpen => "Home-open",
            Self::UserLogout => "UserLogout",
            Self::UserHibernate => "UserHibernate",
            Self::SyncError => "SyncError",
            Self::Heartbeat => "Heartbeat",
            Self::Other(name) => &name.0,
        })
    }

    /// The kind of event, from a small fixed set: safe for logs and metric labels.
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Anchored(_, verb) => verb.name(),
            Self::HomeOpen => "home_open",
            Self::UserLogout => "user_logout",
            Self::UserHibernate => "user_hibernate",
            Self::SyncError => "sync_error",
            Self::Heartbeat | Self::Other(_) => "other",
        }
    }
}

impl fmt::Display for EventName {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.text())
    }
}

/// The events that a subscriber asked for, each as it spelled it. Empty means all but `Heartbeat`.
#[derive(Clone, Debug, Default)]
pub struct EventFilter(Arc<Events>);

#[derive(Debug, Default)]
struct Events {
    spellings: IndexMap<EventName, Arc<str>, foldhash::fast::RandomState>,
    bytes: usize,
}

impl EventFilter {
    const MAX_EVENTS: usize = 1024;

    /// `field` is for the error.
    pub fn parse<'a>(field: &str, names: impl Iterator<Item = &'a str>) -> Result<Self, Error> {
        let mut events = IndexMap::new();
        for spelling in names.map(str::trim).filter(|name| !name.is_empty()) {
            if spelling.contains('*') {
                return Err(Error::invalid(format!("{field} has a wildcard; list each event by name")));
            }
            if events.len() == Self::MAX_EVENTS {
                return Err(Error::invalid(format!("{field} must list at most {} events", Self::MAX_EVENTS)));
            }
            let name = EventName::parse(spelling);
            events.entry(name).or_insert(checked_name(field, spelling)?);
        }
        Ok(events.into_iter().collect())
    }

    pub fn wants(&self, name: &EventName) -> bool {
        self.spelling(name).is_some() || (self.is_empty() && *name != EventName::Heartbeat)
    }

    pub fn spelling(&self, name: &EventName) -> Option<&Arc<str>> {
        self.0.spellings.get(name)
    }

    pub fn names(&self) -> impl Iterator<Item = &EventName> {
        self.0.spellings.keys()
    }

    pub fn spellings(&self) -> Vec<Arc<str>> {
        self.0.spellings.values().cloned().collect()
    }

    pub fn is_empty(&self) -> bool {
        self.0.spellings.is_empty()
    }

    /// An estimate of the memory that it takes.
    pub fn size(&self) -> usize {
        self.0.bytes
    }

    /// The events that pass `keep`, or `None` if none does.
    pub fn narrowed(&self, keep: impl Fn(&EventName) -> bool) -> Option<Self> {
        let kept = self.0.spellings.iter().filter(|(name, _)| keep(name));
        let kept: Self = kept.map(|(name, spelling)| (name.clone(), spelling.clone())).collect();
        (!kept.is_empty()).then_some(kept)
    }
}

impl From<Vec<Arc<str>>> for EventFilter {
    fn from(spellings: Vec<Arc<str>>) -> Self {
        spellings.into_iter().map(|it| (EventName::parse(&it), it)).collect()
    }
}

impl FromIterator<(EventName, Arc<str>)> for EventFilter {
    fn from_iter<I: IntoIterator<Item = (EventName, Arc<str>)>>(events: I) -> Self {
        let spellings: IndexMap<_, Arc<str>, _> = events.into_iter().collect();
        Self(Arc::new(Events { bytes: spellings.values().map(|it| 64 + 2 * it.len()).sum(), spellings }))
    }
}
