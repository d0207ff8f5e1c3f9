//! HTTP/2 responses that carry gRPC messages.

use std::convert::Infallible;

use axum::{
    body::Body,
    http::{HeaderMap, HeaderValue, header},
    response::Response,
};
use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use http_body_util::StreamBody;
use hyper::body::Frame;
use tonic::Status;

use super::{encoded::Framed, status};
use crate::protocol::Error;

pub fn of_one(message: Framed) -> Response {
    response(stream::iter(message.into_iter().map(Frame::data).chain([trailers(None)])))
}

/// An error ends it.
pub fn of_many(messages: impl Stream<Item = Result<Framed, Error>> + Send + 'static) -> Response {
    let frames = messages.flat_map(|message| {
        let ending = message.as_ref().err().map(|error| trailers(Some(error)));
        stream::iter(message.unwrap_or_default().into_iter().map(Frame::data).chain(ending))
    });
    response(frames.chain(stream::once(async { trailers(None) })))
}

fn trailers(error: Option<&Error>) -> Frame<Bytes> {
    let mut trailers = HeaderMap::new();
    match error {
        // It fails only for a text that is no header value, and every text is percent-encoded.
        Some(error) => drop(status::of(error).add_header(&mut trailers)),
        None => drop(trailers.insert(Status::GRPC_STATUS, HeaderValue::from_static("0"))),
    }
    Frame::trailers(trailers)
}

fn response(frames: impl Stream<Item = Frame<Bytes>> + Send + 'static) -> Response {
    let mut response = Response::new(Body::new(StreamBody::new(frames.map(Ok::<_, Infallible>))));
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    response
}
