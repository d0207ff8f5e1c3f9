//! The patients and events of a story. Nobody in them exists.

use std::fmt;

use crate::{fhir::RawJson, protocol::EventFilter};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Patient,
    Encounter,
    ImagingStudy,
    DiagnosticReport,
}

pub const KINDS: [Kind; 4] = [Kind::Patient, Kind::Encounter, Kind::ImagingStudy, Kind::DiagnosticReport];

/// A person is known by a letter, which is also their medical record number.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Patient {
    pub person: char,
    pub id: char,
}

/// One system knows A by another id, and another has given A's id to C.
pub const PATIENTS: [Patient; 4] = [
    Patient { person: 'A', id: 'a' },
    Patient { person: 'B', id: 'b' },
    Patient { person: 'A', id: 'x' },
    Patient { person: 'C', id: 'a' },
];

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Anchor {
    pub kind: Kind,
    pub id: char,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Open {
    pub anchor: Anchor,
    pub patient: Option<Patient>,
    pub encounter: Option<char>,
    pub study: Option<char>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum What {
    Open(Open),
    Close(Anchor),
    Home,
    Logout,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Published {
    pub what: What,
    pub id: usize,
    /// By its sender's clock.
    pub second: i64,
}

impl Open {
    /// Its anchor, and what else it names.
    pub fn anchors(&self) -> impl Iterator<Item = Anchor> {
        let named = [
            (Kind::ImagingStudy, self.study),
            (Kind::Encounter, self.encounter),
            (Kind::Patient, self.patient.map(|it| it.id)),
        ];
        let named = named.into_iter().filter_map(|(kind, id)| Some(Anchor { kind, id: id? }));
        [self.anchor].into_iter().chain(named.filter(|it| it.kind != self.anchor.kind))
    }
}

impl Published {
    /// With `respelled`, the same values in another order.
    pub fn to_json(self, respelled: bool) -> RawJson {
        let entry = |anchor: Anchor, patient: Option<Patient>| {
            let key = ["patient", "encounter", "study", "report"][anchor.kind as usize];
            let number = patient.filter(|_| anchor.kind == Kind::Patient).map(|it| it.person);
            let identifier = number.map(|it| format!(r#","identifier":[{{"system":"urn:mrn","value":"{it}"}}]"#));
            let resource = format!(r#"{{"id":"{}"{}}}"#, anchor.id, identifier.unwrap_or_default());
            if respelled {
                format!(r#"{{"resource":{resource},"key":"{key}"}}"#)
            } else {
                format!(r#"{{"key":"{key}","resource":{resource}}}"#)
            }
        };
        let (name, entries) = match self.what {
            What::Open(open) => {
                (format!("{:?}-open", open.anchor.kind), open.anchors().map(|it| entry(it, open.patient)).collect())
            }
            What::Close(anchor) => (format!("{:?}-close", anchor.kind), vec![entry(anchor, None)]),
            What::Home => ("Home-open".into(), Vec::new()),
            What::Logout => ("UserLogout".into(), Vec::new()),
        };
        let (time, id, context) = (jiff::Timestamp::from_second(self.second).unwrap(), self.id, entries.join(","));
        let event = format!(r#"{{"hub.topic":"t","hub.event":"{name}","context":[{context}]}}"#);
        RawJson::parse(&format!(r#"{{"timestamp":"{time}","id":"{id}","event":{event}}}"#)).unwrap()
    }
}

/// A set of [`Filter::NAMES`].
#[derive(Clone, Copy, PartialEq)]
pub struct Filter(pub u16);

impl Filter {
    pub const NAMES: [&str; 11] = [
        "Patient-open",
        "Encounter-open",
        "ImagingStudy-open",
        "DiagnosticReport-open",
        "Patient-close",
        "Encounter-close",
        "ImagingStudy-close",
        "DiagnosticReport-close",
        "Home-open",
        "UserLogout",
        "SyncError",
    ];

    pub fn takes_opens_of(self, kind: Kind) -> bool {
        self.0 & (1 << kind as u16) != 0
    }

    pub fn events(self) -> EventFilter {
        self.names().map(Into::into).collect::<Vec<_>>().into()
    }

    /// Each is one name short, and none is empty.
    pub fn narrower(self) -> impl Iterator<Item = Self> {
        (0..Self::NAMES.len()).map(move |bit| Self(self.0 & !(1 << bit))).filter(move |it| *it != self && it.0 != 0)
    }

    fn names(self) -> impl Iterator<Item = &'static str> {
        Self::NAMES.into_iter().enumerate().filter(move |(bit, _)| self.0 & (1 << bit) != 0).map(|(_, name)| name)
    }
}

impl fmt::Debug for Filter {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.names().collect::<Vec<_>>().join(","))
    }
}

impl fmt::Display for Published {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let named = |it: Anchor| format!("{:?}/{}", it.kind, it.id);
        let what = match self.what {
            What::Open(open) => {
                let whose = open.patient.map(|it| format!(" of {}", it.person)).unwrap_or_default();
                format!("open {}{whose}", open.anchors().map(named).collect::<Vec<_>>().join(" with "))
            }
            What::Close(anchor) => format!("close {}", named(anchor)),
            other => format!("{other:?}"),
        };
        write!(formatter, "{what} (id {}, stamped {} s)", self.id, self.second)
    }
}
