//! One event on its way to many subscribers, encoded once for each form in which they take it.

use std::{
    sync::{Arc, OnceLock},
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
    /// By the spelling of the event's name.
    frames: Mutex<Vec<(Arc<str>, Bytes)>>,
    /// By how much of the event a stream is shown.
    messages: Mutex<Vec<(Form, Encoding)>>,
    memory: GaugeShare,
}

/// Which parts of an event a stream is shown. Only the gRPC edge knows what each says.
type Form = [bool; 6];
/// The parts of a gRPC message. It has a lock of its own, since a large one is encoded on another thread.
type Encoding = Arc<OnceLock<Vec<Bytes>>>;

impl Broadcast {
    pub(super) fn new(applied: Arc<Applied>, env: &Environment, metrics: &Metrics) -> Arc<Self> {
        let size = applied.event.size();
        let content = applied.context.as_ref().map_or(0, |context| context.content.size());
        let memory = GaugeShare::new(&metrics.queued_bytes, size + content);
        let (frames, messages) = Default::default();
        Arc::new(Self { applied, arrived: env.now, queued: env.instant, size, frames, messages, memory })
    }

    /// The WebSocket frame for subscribers that spell the event's name this way.
    pub fn frame(&self, spelling: Arc<str>) -> Bytes {
        let mut frames = self.frames.lock();
        if let Some((_, frame)) = frames.iter().find(|(known, _)| *known == spelling) {
            return frame.clone();
        }
        // Counted until the last connection has written it, which may be after this is gone.
        let frame = self.applied.event.to_json_named(&spelling).into_bytes();
        let frame = self.memory.another(frame.len()).attach_to(frame);
        frames.push((spelling, frame.clone()));
        frame
    }

    /// The gRPC message, which the first stream to need it in this form encodes.
    pub fn protobuf(&self, form: Form) -> Encoding {
        let mut messages = self.messages.lock();
        let known = messages.iter().find(|(known, _)| *known == form).map(|(_, it)| it.clone());
        known.unwrap_or_else(|| messages.push_mut((form, Encoding::default())).1.clone())
    }

    /// For a gRPC message.
    pub fn new_share(&self) -> GaugeShare {
        self.memory.another(0)
    }
}
