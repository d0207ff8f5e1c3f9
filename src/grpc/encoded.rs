//! Protobuf messages in their wire form, in parts, so that a large field is shared and never copied.

use bytes::Bytes;
use prost::{
    Message,
    encoding::{WireType, encode_key, encode_varint},
};

use crate::telemetry::GaugeShare;

/// A shorter message is written as one part.
const JOINED_BYTES: usize = 32 << 10;

/// A message with gRPC's five bytes before it. It is in the memory budget until its last part has been written.
pub type Framed = Vec<Bytes>;

#[derive(Default)]
pub struct Encoded {
    parts: Vec<Bytes>,
    /// How much of it has a share of the budget already.
    counted: usize,
}

impl Encoded {
    pub fn of(message: &impl Message) -> Self {
        Self::default().and(message.encode_to_vec())
    }

    pub fn counted(bytes: Bytes) -> Self {
        Self { counted: bytes.len(), parts: vec![bytes] }
    }

    /// Adds encoded fields. Protobuf takes a message's fields in any order.
    pub fn and(mut self, fields: Vec<u8>) -> Self {
        self.parts.push(fields.into());
        self
    }

    /// Adds a field that is a message.
    pub fn with(self, number: u32, field: Self) -> Self {
        let mut head = Vec::with_capacity(8);
        encode_key(number, WireType::LengthDelimited, &mut head);
        encode_varint(field.len() as u64, &mut head);
        let Self { mut parts, counted } = self.and(head);
        parts.extend(field.parts);
        Self { parts, counted: counted + field.counted }
    }

    /// A message that has this as its only field.
    pub fn within(self, number: u32) -> Self {
        Self::default().with(number, self)
    }

    pub fn framed(mut self, mut share: GaugeShare) -> Framed {
        let length = self.len();
        self.parts.retain(|part| !part.is_empty());
        if length < JOINED_BYTES {
            let mut joined = Vec::with_capacity(5 + length);
            joined.extend(frame_head(length));
            self.parts.drain(..).for_each(|part| joined.extend_from_slice(&part));
            (self.counted, self.parts) = (0, vec![joined.into()]);
        } else {
            self.parts.insert(0, frame_head(length).to_vec().into());
        }
        share.set(length - self.counted);
        let last = self.parts.pop().map(|last| share.attach_to(last));
        self.parts.extend(last);
        self.parts
    }

    fn len(&self) -> usize {
        self.parts.iter().map(Bytes::len).sum()
    }
}

/// Says that what follows is not compressed, and how long it is.
pub fn frame_head(length: usize) -> [u8; 5] {
    let [a, b, c, d] = u32::try_from(length).unwrap_or(u32::MAX).to_be_bytes();
    [0, a, b, c, d]
}

/// The numbers of the fields that are put together in parts.
pub mod field {
    pub const SNAPSHOT: u32 = 1;
    pub const EVENT: u32 = 2;
    pub const TASK: u32 = 1;
    pub const SESSION_CONTEXTS: u32 = 2;
    pub const OPEN: u32 = 6;
    pub const UPDATE: u32 = 7;
    pub const CLOSE: u32 = 9;
    /// Of `Open` and of `GetContextResponse`.
    pub const CONTEXT: u32 = 1;
    pub const CLOSED_CONTEXT: u32 = 3;
    pub const TASK_CONTEXT: u32 = 4;
    /// `AnchorContext.content` and `Update.puts`.
    pub const RESOURCES: u32 = 4;
}
