//! FHIRcast's OAuth scopes, and what a request's token grants.

use std::{
    sync::{Arc, LazyLock},
    time::SystemTime,
};

use super::{Error, EventFilter, EventName, Reason, Verb};
use crate::fhir::Reference;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
}

impl Access {
    fn name(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Write => "write",
        }
    }
}

/// Scopes of the form `fhircast/EVENT.ACCESS`, where either part may be `*`. Each is held without `fhircast/`.
#[derive(Clone, Debug)]
pub struct Scopes(pub Arc<[Box<str>]>);

impl Scopes {
    pub fn all() -> Self {
        Self::parse(["fhircast/*.*"].into_iter())
    }

    /// Keeps those that are FHIRcast's.
    pub fn parse<'a>(scopes: impl Iterator<Item = &'a str>) -> Self {
        Self(scopes.filter_map(|scope| scope.strip_prefix("fhircast/")).map(Box::from).collect())
    }

    pub fn is_well_formed(scope: &str) -> bool {
        let parts = scope.strip_prefix("fhircast/").and_then(|it| it.rsplit_once('.'));
        parts.is_some_and(|(event, access)| {
            // A proprietary name has a dot.
            let is_known = || !event.contains('*') && (event.contains('.') || !EventName::parse(event).is_misspelled());
            (event == "*" || is_known()) && ["read", "write", "*"].contains(&access)
        })
    }

    /// What both allow.
    pub fn within(&self, ceiling: &Self) -> Self {
        fn narrower<'a>(one: &'a str, other: &'a str) -> Option<&'a str> {
            if one == "*" {
                Some(other)
            } else {
                (other == "*" || EventName::parse(one) == EventName::parse(other)).then_some(one)
            }
        }
        let pairs = self.parts().flat_map(|ours| ceiling.parts().map(move |theirs| (ours, theirs)));
        let common = |((a, b), (c, d))| Some(format!("{}.{}", narrower(a, c)?, narrower(b, d)?).into());
        Self(pairs.filter_map(common).collect())
    }

    pub fn allow(&self, name: &EventName, access: Access) -> bool {
        self.events_for(access).any(|event| event == "*" || EventName::parse(event) == *name)
    }

    /// Whether they allow reading that event of an anchor's type.
    pub fn show(&self, anchor: &Reference, verb: Verb) -> bool {
        self.events_for(Access::Read).any(|event| {
            event == "*"
                || matches!(EventName::parse(event), EventName::Anchored(of, it) if it == verb && anchor.is_a(of))
        })
    }

    /// Those of `wanted` that may be read, where none stands for all. `None` if that leaves nothing.
    pub fn readable(&self, wanted: &EventFilter) -> Option<EventFilter> {
        if self.events_for(Access::Read).any(|event| event == "*") {
            return Some(wanted.clone());
        }
        let granted = || EventFilter::from(Vec::from_iter(self.events_for(Access::Read).map(Arc::from)));
        match wanted.is_empty() {
            true => granted().narrowed(|name| *name != EventName::Heartbeat),
            false => wanted.narrowed(|name| self.allow(name, Access::Read)),
        }
    }

    pub fn require(&self, name: &EventName, access: Access) -> Result<(), Error> {
        if self.allow(name, access) {
            return Ok(());
        }
        let scope = match name {
            EventName::Other(_) => format!("fhircast/EVENT.{} for this event", access.name()),
            standard => format!("fhircast/{standard}.{}", access.name()),
        };
        Err(Reason::Forbidden.because(format!("this needs the scope {scope}, which has not been granted")))
    }

    fn events_for(&self, access: Access) -> impl Iterator<Item = &str> {
        self.parts().filter(move |(_, granted)| *granted == "*" || *granted == access.name()).map(|(event, _)| event)
    }

    fn parts(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().filter_map(|scope| scope.rsplit_once('.'))
    }
}

/// What the sender of a request may do.
#[derive(Clone, Debug)]
pub struct Grant {
    /// Who it is, for the audit log.
    pub subject: Arc<str>,
    pub scopes: Scopes,
    /// The only topic that it may use.
    pub topic: Option<Arc<str>>,
    pub expires: Option<SystemTime>,
}

impl Grant {
    /// The grant of everyone on a listener that checks no tokens.
    pub fn anonymous() -> Self {
        static ANONYMOUS: LazyLock<Grant> =
            LazyLock::new(|| Grant { subject: "anonymous".into(), scopes: Scopes::all(), topic: None, expires: None });
        ANONYMOUS.clone()
    }

    pub fn for_another_topic() -> Error {
        Reason::Forbidden.because("the token is for another hub.topic")
    }

    pub fn require_topic(&self, topic: &str) -> Result<(), Error> {
        match &self.topic {
            Some(bound) if **bound != *topic => Err(Self::for_another_topic()),
            _ => Ok(()),
        }
    }
}
