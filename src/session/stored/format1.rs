//! Format 1. Replicas of several releases read and write it side by side, so it is frozen.
//!
//! No name or type here may change. A member may be added only if it is optional, and if a release
//! that ignores it stays correct. Such a release also drops it from the checkpoints that it writes,
//! so each member marked *added* must be read with caution when it is missing.

use std::{collections::BTreeMap, sync::Arc, time::SystemTime};

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use crate::fhir::RawJson;

/// A FHIRcast notification, as subscribers get it.
pub type Event = RawJson;
/// `Type/id`.
pub type Reference = String;
pub type Fingerprint = [u64; 2];

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Change {
    Event(Accepted),
    Resent,
    Evicted(Reference),
    Subscribed { member: Arc<str>, terms: Terms, channel: Channel },
    Connected { member: Arc<str>, connection: Connection },
    Confirmed { member: Arc<str>, position: u64, acknowledges: bool },
    Disconnected { member: Arc<str> },
    Unsubscribed { member: Arc<str>, reason: String },
    Expired,
}

#[derive(Serialize, Deserialize)]
pub struct Accepted {
    pub event: Event,
    pub fingerprint: Option<Fingerprint>,
    pub dropped: Vec<Reference>,
    pub except: Option<Arc<str>>,
    /// Added: a second fingerprint of an open or close.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub by_value: Option<Fingerprint>,
    /// Added: the event in its sender's dialect, if the first release could not read that.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub as_sent: Option<Event>,
    /// Added: the trace context of its request.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub traceparent: Option<Arc<str>>,
}

#[derive(Serialize, Deserialize)]
pub struct Terms {
    pub name: Option<Arc<str>>,
    pub events: Vec<Arc<str>>,
    pub lease_end: Option<SystemTime>,
    pub subject: Arc<str>,
    /// Each without `fhircast/`.
    pub scopes: Vec<Box<str>>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Channel {
    Websocket,
    Grpc,
}

#[derive(Serialize, Deserialize)]
pub struct Connection {
    pub process: u64,
    pub serial: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Session {
    pub topic: Arc<str>,
    pub contexts: IndexMap<Reference, Context>,
    pub current: Option<Reference>,
    pub replay: Vec<Replayed>,
    pub latest_open_time: Option<jiff::Timestamp>,
    pub latest_switch: Option<Switch>,
    pub logged_out: bool,
    pub members: IndexMap<Arc<str>, Member>,
    pub endings: BTreeMap<u64, Event>,
    /// Oldest first.
    pub retries: Vec<(Fingerprint, Answer)>,
    pub position: u64,
    pub last_active: SystemTime,
    /// Added. It takes the place of `replay`, which is still written.
    #[serde(default)]
    pub last_opens: Option<Vec<LastOpen>>,
    /// Added.
    #[serde(default)]
    pub latest_ending_time: Option<jiff::Timestamp>,
}

#[derive(Serialize, Deserialize)]
pub struct Context {
    pub anchor: Reference,
    pub version: Option<Arc<str>>,
    pub opened: Event,
    pub content: Vec<Put>,
    pub selection: Vec<Reference>,
    /// The first open that had a patient, or else the first, unless that is `opened`.
    pub first_opened: Option<Event>,
    /// Added: the opens before `opened` that identity is measured against, if `first_opened` is not all of them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub earlier_opens: Vec<Event>,
    /// Added.
    #[serde(default)]
    pub revisions: Option<Revisions>,
}

/// Each version and each reference is its XXH3.
#[derive(Serialize, Deserialize)]
pub struct Revisions {
    pub opening: Option<[u8; 6]>,
    /// Oldest first.
    pub versions: Vec<u64>,
    /// The number of the last of those, counting from 1.
    pub latest: u64,
    /// References, each with the number of the version that last changed it.
    pub changed: Vec<(u64, u64)>,
    pub gap_until: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Put {
    pub reference: Reference,
    pub resource: RawJson,
    pub full_url: Option<Arc<str>>,
}

/// An anchor type's latest open, unless that was closed.
#[derive(Serialize, Deserialize)]
pub struct Replayed {
    pub event: Event,
    /// Resources that it implies and that have been closed since.
    pub closed: Vec<Reference>,
    /// The names of later opens, since closed, that implied another patient.
    #[serde(default)]
    pub overtaken_by: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct LastOpen {
    /// As it was sent. Without it, this is the next entry of `replay`.
    pub implied: Option<Implied>,
    pub position: u64,
    pub doubted: bool,
    pub closed: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Implied {
    pub event: Event,
    /// The name of the open that implied it.
    pub by: String,
    pub patient: Option<Person>,
}

#[derive(Serialize, Deserialize)]
pub struct Switch {
    pub event: Event,
    pub fingerprint: Option<Fingerprint>,
    pub disputed: bool,
    /// Added: a second fingerprint of an open or close.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub by_value: Option<Fingerprint>,
}

#[derive(Serialize, Deserialize)]
pub struct Member {
    pub id: Arc<str>,
    pub terms: Terms,
    pub channel: Channel,
    pub connection: Option<Connection>,
    pub acknowledges: bool,
    pub waiting_since: Option<SystemTime>,
    pub unconfirmed: Vec<u64>,
    /// Added.
    #[serde(default)]
    pub whereabouts: Option<Whereabouts>,
}

#[derive(Serialize, Deserialize)]
pub struct Whereabouts {
    pub patient: LastPatient,
    pub moved_at: Option<u64>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LastPatient {
    Nobody,
    Known(Person),
    Unknown,
}

/// Each number is the XXH3 of a text.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Person {
    pub id: Option<u64>,
    /// Each is its system, its value, whether it is a medical record number, and whether it is retired.
    pub identifiers: Vec<(Option<u64>, u64, bool, bool)>,
    pub birth_date: Option<u64>,
    pub name: Option<u64>,
}

#[derive(Serialize, Deserialize)]
pub struct Answer {
    pub version: Option<Arc<str>>,
    pub prior_version: Option<Arc<str>>,
    pub dropped: Vec<Reference>,
    /// Added: a second fingerprint of an open or close.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub by_value: Option<Fingerprint>,
}
