//! Errors as gRPC statuses.

use std::collections::HashMap;

use tonic::Status;
use tonic_types::{ErrorDetails, StatusExt};

use crate::protocol::{ERROR_HEADER, Error, VERSION_HEADER};

pub fn of(error: &Error) -> Status {
    let version = error.current_version.iter().map(|it| ("current_version_id".to_owned(), it.to_string()));
    let resource = error.resource.iter().map(|it| ("resource".to_owned(), it.as_str().to_owned()));
    let details = ErrorDetails::with_error_info(
        error.reason.name(),
        "fhircast",
        version.chain(resource).collect::<HashMap<_, _>>(),
    );
    let mut status = Status::with_error_details(error.reason.grpc_code(), &error.message, details);
    // The same again, for clients that would need further protos to read the details.
    for (name, value) in [(ERROR_HEADER, Some(error.reason.name())), (VERSION_HEADER, error.current_version.as_deref())]
    {
        if let Some(value) = value.and_then(|it| it.parse().ok()) {
            status.metadata_mut().insert(name, value);
        }
    }
    status
}
