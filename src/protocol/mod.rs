//! FHIRcast's messages. Every real dialect is read; 3.0.0 is written.

mod action;
pub mod compose;
mod context;
mod current;
mod error;
mod event;
pub mod frame;
mod heading;
mod limits;
mod name;
mod notice;
mod request;
mod scope;
mod subscription;
mod sync_error;
mod text;
pub mod timestamp;
mod trace;
mod update;

pub use action::Action;
pub use context::{Entry, key_for};
pub use current::{Current, Fetched, NoEvidence};
pub use error::{Error, Reason};
pub use event::Event;
pub use heading::Heading;
pub use limits::{EventLimits, check_members};
pub use name::{EventFilter, EventName, Verb};
pub use notice::Notice;
pub use request::{Findings, Fingerprint, NewFinding, Origin, Request, RetryKey, read_json};
pub use scope::{Access, Grant, Scopes};
pub use subscription::{Mode, SubscriptionRequest};
pub use sync_error::SyncError;
pub use text::{checked_name, decode_text};
pub use trace::{TRACE_HEADER, read_traceparent};
pub use update::{Edit, Put, Target, Update, ensure_distinct};

use crate::fhir::Release;

/// Where a hub's well-known document is, under `hub.url`.
pub const DISCOVERY_PATH: &str = ".well-known/fhircast-configuration";
/// The response header that holds an error's [`Reason`].
pub const ERROR_HEADER: &str = "fhircast-error";
/// The response header that marks the answer to a retry, and holds the version that it made.
pub const REPEAT_HEADER: &str = "fhircast-repeat";
/// The response header that holds the current version, with a version conflict.
pub const VERSION_HEADER: &str = "fhircast-current-version";

/// Whose rules apply.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Profile {
    /// HL7 FHIRcast 3.0.0
    #[default]
    Standard,
    /// Also the stricter rules and the shapes of IHE Integrated Reporting Applications
    Ira,
}

impl Profile {
    /// The FHIR version that our own hub states.
    pub fn release(self) -> Release {
        if self == Self::Ira { Release::R5 } else { Release::R4 }
    }
}
