//! A call's one message, read within the limits of an HTTP body before anything decodes it.

use std::sync::Arc;

use axum::{
    body::Body,
    extract::{Request, State},
    middleware::Next,
    response::Response,
};
use bytes::Bytes;

use super::{GrpcEdge, refuse};
use crate::{protocol::Error, telemetry::GaugeShare};

const ENCODING: &str = "grpc-encoding";

pub async fn read(State(edge): State<Arc<GrpcEdge>>, mut request: Request, next: Next) -> Response {
    match read_plain(&edge, &mut request).await {
        Ok((frame, _share)) => next.run(request.map(|_| Body::from(frame))).await,
        Err(error) => refuse(&edge.metrics, request.extensions().get(), &error),
    }
}

/// A frame is a byte that says whether it is compressed, four of length, and the message.
async fn read_plain(edge: &GrpcEdge, request: &mut Request) -> Result<(Bytes, GaugeShare), Error> {
    let (frame, mut share) = edge.bodies.read(request.body_mut()).await?;
    let encoding = request.headers_mut().remove(ENCODING);
    let (Some(encoding), [1, _, _, _, _, packed @ ..]) = (encoding, &frame[..]) else { return Ok((frame, share)) };
    let message = edge.bodies.inflate(encoding.to_str().unwrap_or_default(), packed, &mut share)?;
    let length = u32::try_from(message.len()).map_err(|_| edge.bodies.limits.too_large())?;
    Ok(([&[0][..], &length.to_be_bytes(), &message].concat().into(), share))
}
