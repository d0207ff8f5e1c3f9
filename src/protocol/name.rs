//! Event names, which match in any letter case.

use std::{fmt, sync::Arc};

use super::{Error, checked_name};
use crate::fhir::ResourceType;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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
#[derive(Clone, Debug, PartialEq, Eq)]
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
        let [ours, theirs] = [self, other].map(|name| name.0.chars().flat_map(char::to_lowercase));
        ours.eq(theirs)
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
        formatter.write_str(match self {
            Self::Anchored(anchor, verb) => return write!(formatter, "{}-{}", anchor.name(), verb.name()),
            Self::HomeOpen => "Home-open",
            Self::UserLogout => "UserLogout",
            Self::UserHibernate => "UserHibernate",
            Self::SyncError => "SyncError",
            Self::Heartbeat => "Heartbeat",
            Self::Other(name) => &name.0,
        })
    }
}

/// The events that a subscriber asked for, each as it spelled it. Empty means all but `Heartbeat`.
#[derive(Clone, Debug, Default)]
pub struct EventFilter(Arc<[(EventName, Arc<str>)]>);

impl EventFilter {
    const MAX_EVENTS: usize = 1024;

    /// `field` is for the error.
    pub fn parse<'a>(field: &str, names: impl Iterator<Item = &'a str>) -> Result<Self, Error> {
        let mut events: Vec<(EventName, Arc<str>)> = Vec::new();
        for spelling in names.map(str::trim).filter(|name| !name.is_empty()) {
            if spelling.contains('*') {
                return Err(Error::invalid(format!("{field} has a wildcard; list each event by name")));
            }
            if events.len() == Self::MAX_EVENTS {
                return Err(Error::invalid(format!("{field} must list at most {} events", Self::MAX_EVENTS)));
            }
            let name = EventName::parse(spelling);
            if events.iter().all(|(known, _)| *known != name) {
                events.push((name, checked_name(field, spelling)?));
            }
        }
        Ok(Self(events.into()))
    }

    pub fn wants(&self, name: &EventName) -> bool {
        self.spelling(name).is_some() || (self.is_empty() && *name != EventName::Heartbeat)
    }

    pub fn spelling(&self, name: &EventName) -> Option<&Arc<str>> {
        self.0.iter().find(|(known, _)| known == name).map(|(_, spelling)| spelling)
    }

    pub fn names(&self) -> impl Iterator<Item = &EventName> {
        self.0.iter().map(|(name, _)| name)
    }

    pub fn spellings(&self) -> Vec<Arc<str>> {
        self.0.iter().map(|(_, spelling)| spelling.clone()).collect()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// An estimate of the memory that it takes.
    pub fn size(&self) -> usize {
        self.0.iter().map(|(_, spelling)| 64 + 2 * spelling.len()).sum()
    }

    /// The events that pass `keep`, or `None` if none does.
    pub fn narrowed(&self, keep: impl Fn(&EventName) -> bool) -> Option<Self> {
        let kept = Self(self.0.iter().filter(|(name, _)| keep(name)).cloned().collect());
        (!kept.is_empty()).then_some(kept)
    }
}

impl From<Vec<Arc<str>>> for EventFilter {
    fn from(spellings: Vec<Arc<str>>) -> Self {
        Self(spellings.into_iter().map(|it| (EventName::parse(&it), it)).collect())
    }
}
