//! The one error table behind both protocols.

use std::{fmt, sync::Arc, time::Duration};

use hyper::StatusCode;
use tonic::Code;

use super::Origin;
use crate::fhir::Reference;

/// Why a request was refused. A request is checked in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    Unauthenticated,
    TooLarge,
    InvalidRequest,
    Forbidden,
    UnknownSession,
    UnknownTask,
    ContextNotOpen,
    ContextNotCurrent,
    WrongContext,
    VersionConflict,
    ContentConflict,
    IdentityChange,
    LimitReached,
    SubscriberTooSlow,
    UnsupportedByHub,
    RejectedByHub,
    HubUnavailable,
}

impl Reason {
    pub const ALL: [Self; 17] = [
        Self::Unauthenticated,
        Self::TooLarge,
        Self::InvalidRequest,
        Self::Forbidden,
        Self::UnknownSession,
        Self::UnknownTask,
        Self::ContextNotOpen,
        Self::ContextNotCurrent,
        Self::WrongContext,
        Self::VersionConflict,
        Self::ContentConflict,
        Self::IdentityChange,
        Self::LimitReached,
        Self::SubscriberTooSlow,
        Self::UnsupportedByHub,
        Self::RejectedByHub,
        Self::HubUnavailable,
    ];

    #[rustfmt::skip]
    fn row(self) -> (&'static str, StatusCode, Code) {
        use {Code as Grpc, StatusCode as Http};
        match self {
            Self::Unauthenticated =>   ("UNAUTHENTICATED",     Http::UNAUTHORIZED,        Grpc::Unauthenticated),
            Self::TooLarge =>          ("TOO_LARGE",           Http::PAYLOAD_TOO_LARGE,   Grpc::ResourceExhausted),
            Self::InvalidRequest =>    ("INVALID_REQUEST",     Http::BAD_REQUEST,         Grpc::InvalidArgument),
            Self::Forbidden =>         ("FORBIDDEN",           Http::FORBIDDEN,           Grpc::PermissionDenied),
            Self::UnknownSession =>    ("UNKNOWN_SESSION",     Http::BAD_REQUEST,         Grpc::NotFound),
            Self::UnknownTask =>       ("UNKNOWN_TASK",        Http::NOT_FOUND,           Grpc::NotFound),
            Self::ContextNotOpen =>    ("CONTEXT_NOT_OPEN",    Http::CONFLICT,            Grpc::FailedPrecondition),
            Self::ContextNotCurrent => ("CONTEXT_NOT_CURRENT", Http::CONFLICT,            Grpc::FailedPrecondition),
            Self::WrongContext =>      ("WRONG_CONTEXT",       Http::BAD_REQUEST,         Grpc::FailedPrecondition),
            Self::VersionConflict =>   ("VERSION_CONFLICT",    Http::BAD_REQUEST,         Grpc::Aborted),
            Self::ContentConflict =>   ("CONTENT_CONFLICT",    Http::CONFLICT,            Grpc::FailedPrecondition),
            Self::IdentityChange =>    ("IDENTITY_CHANGE",     Http::BAD_REQUEST,         Grpc::InvalidArgument),
            Self::LimitReached =>      ("LIMIT_REACHED",       Http::TOO_MANY_REQUESTS,   Grpc::ResourceExhausted),
            Self::SubscriberTooSlow => ("SUBSCRIBER_TOO_SLOW", Http::TOO_MANY_REQUESTS,   Grpc::ResourceExhausted),
            Self::UnsupportedByHub =>  ("UNSUPPORTED_BY_HUB",  Http::NOT_IMPLEMENTED,     Grpc::FailedPrecondition),
            Self::RejectedByHub =>     ("REJECTED_BY_HUB",     Http::BAD_GATEWAY,         Grpc::FailedPrecondition),
            Self::HubUnavailable =>    ("HUB_UNAVAILABLE",     Http::SERVICE_UNAVAILABLE, Grpc::Unavailable),
        }
    }

    pub fn name(self) -> &'static str {
        self.row().0
    }

    pub fn http_status(self) -> StatusCode {
        self.row().1
    }

    pub fn grpc_code(self) -> Code {
        self.row().2
    }

    /// Whether a hub that gives it has first seen that the request is no retry.
    pub fn is_checked_after_retries(self) -> bool {
        !matches!(self, Self::Unauthenticated | Self::Forbidden | Self::LimitReached | Self::HubUnavailable)
    }

    /// `message` names the field and how to fix it. It never quotes a topic, endpoint or resource.
    pub fn because(self, message: impl Into<String>) -> Error {
        Error { reason: self, message: message.into(), current_version: None, resource: None, retry_after: None }
    }
}

/// A refusal. The request changed nothing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    pub reason: Reason,
    pub message: String,
    /// With a version conflict, the version to try again with.
    pub current_version: Option<Arc<str>>,
    /// With a content conflict, the first resource in conflict.
    pub resource: Option<Reference>,
    /// How long an upstream hub has asked to be left alone.
    pub retry_after: Option<Duration>,
}

impl Error {
    pub fn invalid(message: impl Into<String>) -> Self {
        Reason::InvalidRequest.because(message)
    }

    pub fn not_open(origin: Origin) -> Self {
        let anchor = origin.field("the anchor in event.context", "anchor");
        Reason::ContextNotOpen.because(format!(
            "{anchor} is not open in this session: either it was closed, or the anchor or topic is wrong"
        ))
    }

    pub fn not_current(origin: Origin, why: &str) -> Self {
        let anchor = origin.field("the anchor in event.context", "anchor");
        Reason::ContextNotCurrent
            .because(format!("{anchor} is suspended (open, but not current), and {why}; try once it is opened again"))
    }

    pub fn wrong_context(origin: Origin) -> Self {
        Reason::WrongContext.because(format!(
            "{} belongs to another context, or to this one before it was closed; drop the result",
            origin.field("event.context.versionId", "version_id"),
        ))
    }

    /// `current_version` is given only if the stale one cannot be another context's.
    pub fn version_conflict(origin: Origin, current_version: Option<Arc<str>>) -> Self {
        let field = origin.field("event.context.versionId", "version_id");
        let message = match &current_version {
            Some(it) => format!(
                "{field} is stale; read the changes since, then send the request again with the current version, {it}"
            ),
            None => format!(
                "{field} is not known to be a version of this context; get the context, \
                 and check that it is still the same patient's before trying again"
            ),
        };
        Self { current_version, ..Reason::VersionConflict.because(message) }
    }

    pub fn version_missing(origin: Origin) -> Self {
        let field = origin.field("event.context.versionId", "version_id");
        Self::invalid(format!("{field} is required in an update: the newest version that the sender has seen"))
    }

    pub fn unavailable(message: impl Into<String>) -> Self {
        Reason::HubUnavailable.because(message)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}: {}", self.reason.name(), self.message)
    }
}

impl std::error::Error for Error {}
