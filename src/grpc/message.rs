//! A call's one message, read within the limits of an HTTP body before anything decodes it.

use std::sync::Arc;

use axum::{
    body::Body,
    extract::{Request, State},
    http::request::Parts,
    middleware::Next,
    response::Response,
};
use bytes::Bytes;

use super::{GrpcEdge, encoded::frame_head, refuse, weight};
use crate::{
    large::off_thread,
    net::BodyReader,
    protocol::{Error, Reason},
    telemetry::GaugeShare,
};

const ENCODING: &str = "grpc-encoding";

pub struct Received {
    bytes: Bytes,
    /// Of the message as it is, and as it will be once it is decoded.
    share: GaugeShare,
}

impl Received {
    /// A frame is a byte that says whether it is compressed, four of length, and the message.
    pub async fn read(bodies: &BodyReader, head: &Parts, mut body: Body) -> Result<Self, Error> {
        let (frame, share) = bodies.read(&mut body).await?;
        let whole = frame.split_first_chunk().and_then(|([is_compressed, length @ ..], rest): (&[u8; 5], _)| {
            Some((*is_compressed != 0, frame.slice_ref(rest.get(..u32::from_be_bytes(*length) as usize)?)))
        });
        let (bytes, share) = match whole.ok_or_else(|| Error::invalid("the request must be one whole gRPC message"))? {
            (false, plain) => (plain, share),
            (true, packed) => {
                let encoding = head.headers.get(ENCODING).and_then(|it| it.to_str().ok());
                bodies.inflate(encoding.unwrap_or_default(), packed, share).await?
            }
        };
        Ok(Self { bytes, share })
    }

    /// Makes room for it in the budget, as a request to the method at `path`.
    pub async fn weigh(&mut self, path: &str, bodies: &BodyReader) -> Result<(), Error> {
        // At its worst, this much takes 1 MB.
        if self.bytes.len() <= 4096 {
            return Ok(());
        }
        let (bytes, path, max) = (self.bytes.clone(), path.to_owned(), bodies.limits.max_decoded_bytes());
        let weight = off_thread(bytes.len(), move || weight::of_request(&path, &bytes)).await;
        if weight > max {
            return Err(Reason::TooLarge.because("the request has too many entries and values; send it in parts"));
        }
        bodies.budget.grow(&mut self.share, self.bytes.len() + weight)
    }

    pub async fn decode<M: prost::Message + Default + 'static>(&mut self) -> Result<M, Error> {
        let bytes = std::mem::take(&mut self.bytes);
        let message = off_thread(self.share.get(), || M::decode(bytes)).await;
        message.map_err(|error| {
            Error::invalid(format!("the request cannot be decoded, so it is not this method's message: {error}"))
        })
    }
}

/// Gives another crate's service the same limits and compression.
pub async fn read_first(State(edge): State<Arc<GrpcEdge>>, request: Request, next: Next) -> Response {
    let (mut head, body) = request.into_parts();
    match Received::read(&edge.bodies, &head, body).await {
        Ok(Received { bytes, share: _share }) => {
            head.headers.remove(ENCODING);
            next.run(Request::from_parts(head, [&frame_head(bytes.len())[..], &bytes].concat().into())).await
        }
        Err(error) => refuse(&edge.metrics, head.extensions.get(), &error),
    }
}
