//! The WebSocket protocol. Frames are written from shared bytes, so a socket keeps no write buffer.

use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::{SinkExt, StreamExt};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio_websockets::{CloseCode, Limits, Message, ServerBuilder, WebSocketStream};

use crate::{
    budget::Budget,
    net::{BodyReader, Stream},
    telemetry::GaugeShare,
};

/// Each ping queues a pong, so a peer that pings and never reads would take ever more memory.
const MAX_PINGS_UNANSWERED: u8 = 64;

pub enum Inbound {
    Data(Bytes),
    /// With the number that our ping carried.
    Pong(u64),
    Ping,
    /// The peer is gone.
    Gone(Farewell),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Farewell {
    /// It closed with 1000, 1001 or no code.
    Normal,
    OtherCode,
    /// It sent no close frame, and had read all that reached it.
    HungUp,
    Broken,
    /// It sent more than the hub takes.
    Excessive,
    /// It began a frame that is too large to be read.
    TooLong,
}

pub struct Wire {
    stream: WebSocketStream<Stream>,
    /// The share of the memory budget that the message being read takes.
    reading: GaugeShare,
    is_flushed: bool,
    pings_unanswered: u8,
}

impl Wire {
    pub async fn take_over(upgrade: OnUpgrade, bodies: &BodyReader) -> Option<Self> {
        let parts = upgrade.await.ok()?.downcast::<TokioIo<Stream>>().ok()?;
        let mut io = parts.io.into_inner();
        io.put_back(&parts.read_buf);
        io.bytes_read = 0;
        let stream = ServerBuilder::new()
            .limits(Limits::default().max_payload_len(Some(bodies.limits.max_frame_bytes())))
            .serve(io);
        Some(Self { stream, reading: bodies.budget.request(), is_flushed: true, pings_unanswered: 0 })
    }

    /// Ready when another frame may be queued.
    pub fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Farewell>> {
        self.stream.poll_ready_unpin(context).map_err(|_| Farewell::Broken)
    }

    pub fn queue_text(&mut self, text: Bytes) {
        self.queue(Message::text(text));
    }

    pub fn queue_ping(&mut self, number: u64) {
        self.queue(Message::ping(Bytes::copy_from_slice(&number.to_be_bytes())));
    }

    pub fn poll_flush(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Farewell>> {
        if !self.is_flushed {
            ready!(self.stream.poll_flush_unpin(context)).map_err(|_| Farewell::Broken)?;
            (self.is_flushed, self.pings_unanswered) = (true, 0);
        }
        Poll::Ready(Ok(()))
    }

    pub fn poll_read(&mut self, context: &mut Context<'_>, budget: &Budget) -> Poll<Inbound> {
        let polled = self.stream.poll_next_unpin(context);
        if budget.grow(&mut self.reading, self.stream.get_ref().bytes_read).is_err() {
            return Poll::Ready(Inbound::Gone(Farewell::Excessive));
        }
        let message = match ready!(polled) {
            Some(Ok(message)) => message,
            Some(Err(tokio_websockets::Error::PayloadTooLong { .. })) => {
                return Poll::Ready(Inbound::Gone(Farewell::TooLong));
            }
            Some(Err(_)) => return Poll::Ready(Inbound::Gone(Farewell::Broken)),
            None => return Poll::Ready(Inbound::Gone(Farewell::HungUp)),
        };
        // A control frame may come between the fragments of a message, which stay counted.
        let bytes_read = &mut self.stream.get_mut().bytes_read;
        let is_data = message.is_text() || message.is_binary();
        *bytes_read = if is_data { 0 } else { bytes_read.saturating_sub(message.as_payload().len() + 6) };
        Poll::Ready(self.interpret(message))
    }

    /// Closes, or answers the peer's close, and waits for the peer to let go.
    pub async fn close(&mut self, code: CloseCode, reason: &'static str) {
        let _ = self.stream.send(Message::close(Some(code), reason)).await;
        while let Some(Ok(message)) = self.stream.next().await
            && !message.is_ping()
        {}
        let _ = tokio::io::AsyncWriteExt::shutdown(self.stream.get_mut()).await;
    }

    fn interpret(&mut self, message: Message) -> Inbound {
        if let Some((code, _)) = message.as_close() {
            let is_normal = matches!(u16::from(code), 1000 | 1001 | 1005);
            Inbound::Gone(if is_normal { Farewell::Normal } else { Farewell::OtherCode })
        } else if message.is_ping() {
            self.is_flushed = false;
            self.pings_unanswered += 1;
            if self.pings_unanswered > MAX_PINGS_UNANSWERED {
                Inbound::Gone(Farewell::Excessive)
            } else {
                Inbound::Ping
            }
        } else if message.is_pong() {
            Inbound::Pong(message.as_payload().first_chunk().copied().map_or(0, u64::from_be_bytes))
        } else {
            Inbound::Data(message.into_payload().into())
        }
    }

    /// On a socket that has closed this does nothing, and the next read says why.
    fn queue(&mut self, message: Message) {
        self.is_flushed = false;
        let _ = self.stream.start_send_unpin(message);
    }
}
