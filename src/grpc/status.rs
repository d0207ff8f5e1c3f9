//! Errors as gRPC statuses.

use std::collections::HashMap;

use tonic::Status;
use tonic_types::{ErrorDetails, StatusExt};

use crate::protocol::Error;

pub fn of(error: &Error) -> Status {
    let version = error.current_version.iter().map(|it| ("current_version_id".to_owned(), it.to_string()));
    let details = ErrorDetails::with_error_info(error.reason.name(), "fhircast", version.collect::<HashMap<_, _>>());
    Status::with_error_details(error.reason.grpc_code(), &error.message, details)
}
