//! HTTP responses.

use axum::{
    http::{HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
};
use bytes::Bytes;

use crate::{
    fhir::RawJson,
    protocol::{ERROR_HEADER, Error, REPEAT_HEADER, Reason, VERSION_HEADER},
    session::Answer,
    telemetry::GaugeShare,
};

pub fn json(status: StatusCode, document: RawJson) -> Response {
    json_bytes(status, document.into_bytes())
}

/// A document that keeps `share` of the memory budget until the client has read it.
pub fn json_holding(share: GaugeShare, document: RawJson) -> Response {
    json_bytes(StatusCode::OK, share.attach_to(document.into_bytes()))
}

fn json_bytes(status: StatusCode, body: Bytes) -> Response {
    let headers = [(header::CONTENT_TYPE, "application/json"), (header::CACHE_CONTROL, "no-store")];
    (status, headers, body).into_response()
}

/// No body and no content type: some clients parse whatever has one.
pub fn accepted(answer: &Answer) -> Response {
    let mut response =
        if answer.dropped.is_empty() { StatusCode::ACCEPTED } else { StatusCode::PARTIAL_CONTENT }.into_response();
    if answer.repeated {
        let version = answer.version.as_deref().and_then(|it| HeaderValue::from_str(it).ok());
        response.headers_mut().insert(REPEAT_HEADER, version.unwrap_or(HeaderValue::from_static("")));
    }
    response
}

pub fn error(error: &Error) -> Response {
    let headers = [(ERROR_HEADER, error.reason.name()), ("x-content-type-options", "nosniff")];
    let advice =
        matches!(error.reason, Reason::LimitReached | Reason::HubUnavailable).then_some([(header::RETRY_AFTER, "1")]);
    let version = error.current_version.as_deref().map(|version| [(VERSION_HEADER, version)]);
    (error.reason.http_status(), headers, advice, version, format!("{}\n", error.message)).into_response()
}
