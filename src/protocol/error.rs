//! The one error table behind both protocols.

use std::{fmt, sync::Arc};

use hyper::StatusCode;
use tonic::Code;

use super::Origin;

/// Why a request was refused. A request is checked in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    Unauthenticated,
    TooLarge,
    InvalidRequest,
    Forbidden,
    UnknownSession,
    ContextNotOpen,
    ContextNotCurrent,
    VersionConflict,
    IdentityChange,
    LimitReached,
    SubscriberTooSlow,
    UnsupportedByHub,
    RejectedByHub,
    HubUnavailable,
}

impl Reason {
    pub const ALL: [Self; 14] = [
        Self::Unauthenticated,
        Self::TooLarge,
        Self::InvalidRequest,
        Self::Forbidden,
        Self::UnknownSession,
        Self::ContextNotOpen,
        Self::ContextNotCurrent,
        Self::VersionConflict,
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
            Self::ContextNotOpen =>    ("CONTEXT_NOT_OPEN",    Http::CONFLICT,            Grpc::FailedPrecondition),
            Self::ContextNotCurrent => ("CONTEXT_NOT_CURRENT", Http::CONFLICT,            Grpc::FailedPrecondition),
            Self::VersionConflict =>   ("VERSION_CONFLICT",    Http::BAD_REQUEST,         Grpc::Aborted),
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

    /// `message` names the field and the mend. It never quotes a topic, endpoint or resource.
    pub fn because(self, message: impl Into<String>) -> Error {
        Error { reason: self, message: message.into(), current_version: None }
    }
}

/// A refusal. The request changed nothing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    pub reason: Reason,
    pub message: String,
    /// With a version conflict, the version to try again with.
    pub current_version: Option<Arc<str>>,
}

impl Error {
    pub fn invalid(message: impl Into<String>) -> Self {
        Reason::InvalidRequest.because(message)
    }

    pub fn version_conflict(origin: Origin, current_version: Option<Arc<str>>) -> Self {
        let message = format!(
            "{} is stale; read the changes since, then send the request again with the current version{}",
            origin.field("event.context.versionId", "version_id"),
            current_version.as_ref().map(|version| format!(", {version}")).unwrap_or_default(),
        );
        Self { reason: Reason::VersionConflict, message, current_version }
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
