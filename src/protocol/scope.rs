//! FHIRcast's OAuth scopes, and what a request's token grants.

use std::{
    sync::{Arc, LazyLock},
    time::SystemTime,
};

use super::{Error, EventName, Reason};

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

    pub fn allow(&self, name: &EventName, access: Access) -> bool {
        self.0.iter().filter_map(|scope| scope.rsplit_once('.')).any(|(event, granted)| {
            (granted == "*" || granted == access.name()) && (event == "*" || EventName::parse(event) == *name)
        })
    }

    pub fn require(&self, name: &EventName, access: Access) -> Result<(), Error> {
        if self.allow(name, access) {
            return Ok(());
        }
        let scope = match name {
            EventName::Other(_) => format!("fhircast/EVENT.{} for this event", access.name()),
            standard => format!("fhircast/{standard}.{}", access.name()),
        };
        Err(Reason::Forbidden.because(format!("the token lacks the scope {scope}")))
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

    pub fn require_topic(&self, topic: &str) -> Result<(), Error> {
        match &self.topic {
            Some(bound) if **bound != *topic => Err(Reason::Forbidden.because("the token is for another hub.topic")),
            _ => Ok(()),
        }
    }
}
