//! The response stream of `Subscribe`.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use bytes::{Buf, BufMut, Bytes};
use futures_util::Stream;
use prost::{
    DecodeError, Message,
    encoding::{DecodeContext, WireType, skip_field},
};
use tonic::Status;

use super::{events, status, views};
use crate::{
    api::{self, subscribe_response::Item},
    delivery::Ending,
    fhir::Systems,
    hub::{Delivery, Inbox},
};

pub struct EventStream {
    /// `None` once it has ended.
    inbox: Option<Inbox>,
    systems: Arc<Systems>,
    omit_content: bool,
    closed_content: bool,
}

impl EventStream {
    pub fn new(inbox: Inbox, systems: Arc<Systems>, omit_content: bool, closed_content: bool) -> Self {
        Self { inbox: Some(inbox), systems, omit_content, closed_content }
    }

    fn encode(&self, delivery: Delivery) -> Option<Encoded> {
        let encode = |item| Bytes::from(api::SubscribeResponse { item: Some(item) }.encode_to_vec());
        let options = views::Options {
            systems: &self.systems,
            omit_content: self.omit_content,
            closed_content: self.closed_content,
        };
        Some(Encoded(match delivery {
            Delivery::Event { event, .. } => {
                let has_content =
                    if event.applied.event.name.is_ending() { self.closed_content } else { !self.omit_content };
                event.protobuf(has_content, || encode(Item::Event(events::event(&event, options))))
            }
            Delivery::Snapshot(snapshot) => encode(Item::Snapshot(views::snapshot(&snapshot, options))),
            Delivery::Status(link) => {
                encode(Item::Status(views::status(&link, self.inbox.as_ref()?.follows_nothing())))
            }
            Delivery::Confirmation(_) | Delivery::End(_) => return None,
        }))
    }
}

impl Stream for EventStream {
    type Item = Result<Encoded, Status>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        while let Some(inbox) = &self.inbox {
            match ready!(inbox.poll_next(context)) {
                Ok(delivery) => {
                    if let Some(encoded) = self.encode(delivery) {
                        return Poll::Ready(Some(Ok(encoded)));
                    }
                }
                Err(ending) => {
                    self.inbox = None;
                    if let Ending::Failed(error) = ending {
                        return Poll::Ready(Some(Err(status::of(&error))));
                    }
                }
            }
        }
        Poll::Ready(None)
    }
}

/// A `SubscribeResponse` in its wire form, so that an event is encoded once for all streams.
#[derive(Clone, Debug, Default)]
pub struct Encoded(Bytes);

impl Message for Encoded {
    fn encode_raw(&self, buffer: &mut impl BufMut) {
        buffer.put_slice(&self.0);
    }

    fn encoded_len(&self) -> usize {
        self.0.len()
    }

    fn clear(&mut self) {
        self.0.clear();
    }

    /// The server never decodes a response.
    fn merge_field(
        &mut self,
        tag: u32,
        wire_type: WireType,
        buffer: &mut impl Buf,
        context: DecodeContext,
    ) -> Result<(), DecodeError> {
        skip_field(wire_type, tag, buffer, context)
    }
}
