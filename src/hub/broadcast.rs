//! One event on its way to many subscribers, encoded once for each form in which they take it.

use std::{
    sync::Arc,
    time::{Instant, SystemTime},
};

use bytes::Bytes;
use parking_lot::Mutex;

use crate::{
    delivery::Environment,
    session::Applied,
    telemetry::{GaugeShare, Metrics},
};

pub struct Broadcast {
    pub applied: Arc<Applied>,
    pub arrived: SystemTime,
    pub(super) queued: Instant,
    pub(super) size: usize,
    encodings: Mutex<Vec<(Form, Bytes)>>,
    memory: GaugeShare,
}

#[derive(PartialEq)]
enum Form {
    Frame { spelling: Arc<str> },
    Protobuf { has_content: bool },
}

impl Broadcast {
    pub(super) fn new(applied: Arc<Applied>, env: &Environment, metrics: &Metrics) -> Arc<Self> {
        let size = applied.event.size();
        let content = applied.context.as_ref().map_or(0, |context| context.content.size());
        let memory = GaugeShare::new(&metrics.queued_bytes, size + content);
        Arc::new(Self { applied, arrived: env.now, queued: env.instant, size, encodings: Mutex::default(), memory })
    }

    /// The WebSocket frame for subscribers that spell the event's name this way.
    pub fn frame(&self, spelling: Arc<str>) -> Bytes {
        let form = Form::Frame { spelling: spelling.clone() };
        self.encoded(form, || self.applied.event.to_json_named(&spelling).into_bytes())
    }

    /// The gRPC message, which the first stream to need it encodes.
    pub fn protobuf(&self, has_content: bool, encode: impl FnOnce() -> Bytes) -> Bytes {
        self.encoded(Form::Protobuf { has_content }, encode)
    }

    fn encoded(&self, form: Form, encode: impl FnOnce() -> Bytes) -> Bytes {
        let mut by_form = self.encodings.lock();
        if let Some((_, bytes)) = by_form.iter().find(|(known, _)| *known == form) {
            return bytes.clone();
        }
        // Counted until the last connection has written them, which may be after this is gone.
        let bytes = encode();
        let bytes = self.memory.another(bytes.len()).attach_to(bytes);
        by_form.push((form, bytes.clone()));
        bytes
    }
}
