//! A subscriber's socket, which answers every event and keeps all that it has heard.

use std::{sync::Arc, time::Duration};

use futures_util::{SinkExt, StreamExt};
use serde_json::{Value, json};
use tokio::{
    sync::{mpsc, watch},
    time::{sleep, timeout},
};
use tokio_util::task::AbortOnDropHandle;
use tokio_websockets::{CloseCode, Message, WebSocketStream};

use super::fixtures::{at, is_named, text};
use crate::net::Stream;

/// How long something is waited for, and how long its absence is.
pub const PATIENCE: Duration = Duration::from_secs(3);
pub const QUIET: Duration = Duration::from_millis(700);
const MAX_FRAMES: usize = 256;

#[derive(Default)]
struct Heard {
    frames: Vec<Value>,
    is_closed: bool,
}

#[derive(Clone)]
pub struct App {
    pub endpoint: String,
    pub name: String,
    heard: watch::Receiver<Heard>,
    /// `None` is silence.
    status: watch::Sender<Option<Value>>,
    /// `None` drops the connection.
    closing: mpsc::Sender<Option<CloseCode>>,
    _reading: Arc<AbortOnDropHandle<()>>,
}

impl App {
    pub fn on(socket: WebSocketStream<Stream>, endpoint: String, name: String) -> Self {
        let (status, (closing, closes)) = (watch::Sender::new(Some(json!(200))), mpsc::channel(1));
        let (hearing, heard) = watch::channel(Heard::default());
        let reading = tokio::spawn(read(socket, hearing, status.subscribe(), closes));
        Self { endpoint, name, heard, status, closing, _reading: Arc::new(AbortOnDropHandle::new(reading)) }
    }

    pub fn answer_with(&self, status: Option<Value>) {
        self.status.send_replace(status);
    }

    pub async fn close(&self, code: Option<CloseCode>) {
        let _ = self.closing.send(code).await;
        self.closes_within(QUIET).await;
    }

    pub async fn closes_within(&self, time: Duration) -> bool {
        matches!(timeout(time, self.heard.clone().wait_for(|it| it.is_closed)).await, Ok(Ok(_)))
    }

    /// The first frame that is `wanted`, of those that have come or come in `time`.
    pub async fn within(&self, time: Duration, wanted: impl Fn(&Value) -> bool) -> Option<Value> {
        let _ = timeout(time, self.heard.clone().wait_for(|it| it.is_closed || it.frames.iter().any(&wanted))).await;
        self.heard.borrow().frames.iter().find(|it| wanted(it)).cloned()
    }

    pub async fn hears(&self, name: &str) -> Option<Value> {
        self.within(PATIENCE, |frame| is_named(frame, name)).await
    }

    /// The broadcast of `event`, or else a SyncError about it.
    pub async fn hears_of(&self, event: &Value) -> Option<Value> {
        self.within(PATIENCE, |frame| frame.to_string().contains(text(event, "/id"))).await
    }

    /// The events of this name that it has had, once no more are likely.
    pub async fn all(&self, name: &str) -> Vec<Value> {
        sleep(QUIET).await;
        self.heard.borrow().frames.iter().filter(|it| is_named(it, name)).cloned().collect()
    }

    pub async fn denial(&self) -> Option<Value> {
        self.within(PATIENCE, |frame| text(frame, "/hub.mode") == "denied").await
    }

    pub async fn first_frame(&self) -> Value {
        self.within(QUIET, |_| true).await.unwrap_or_default()
    }
}

async fn read(
    mut socket: WebSocketStream<Stream>,
    heard: watch::Sender<Heard>,
    status: watch::Receiver<Option<Value>>,
    mut closes: mpsc::Receiver<Option<CloseCode>>,
) {
    loop {
        let reply = tokio::select! {
            message = socket.next() => {
                let Some(Ok(message)) = message else { break };
                let Ok(frame) = serde_json::from_slice::<Value>(message.as_payload()) else { continue };
                let answer = status.borrow().clone().filter(|_| at(&frame, "/event").is_object());
                let answer = answer.map(|status| json!({"id": at(&frame, "/id"), "status": status}));
                if heard.borrow().frames.len() < MAX_FRAMES {
                    heard.send_modify(|it| it.frames.push(frame));
                }
                let Some(answer) = answer else { continue };
                Message::text(answer.to_string())
            }
            code = closes.recv() => {
                let Some(Some(code)) = code else { break };
                Message::close(Some(code), "")
            }
        };
        let _ = socket.send(reply).await;
    }
    heard.send_modify(|it| it.is_closed = true);
}
