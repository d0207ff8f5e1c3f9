//! An application that speaks FHIRcast: it subscribes over HTTP, and hears and answers events on a WebSocket.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use futures_util::{SinkExt, StreamExt};
use serde_json::{Value, json};
use tokio::{net::TcpStream, sync::mpsc};
use tokio_util::task::AbortOnDropHandle;
use tokio_websockets::{ClientBuilder, MaybeTlsStream, Message, WebSocketStream};

use super::{Outcome, TOPIC};

pub struct App {
    outbox: mpsc::Sender<(&'static str, Value)>,
    refuses: Arc<AtomicBool>,
    _running: AbortOnDropHandle<Outcome<()>>,
}

impl App {
    pub async fn join(name: &str, events: &str, hub_url: &str) -> Outcome<Self> {
        let form = [
            ("hub.channel.type", "websocket"),
            ("hub.mode", "subscribe"),
            ("hub.topic", TOPIC),
            ("hub.events", events),
            ("subscriber.name", name),
        ];
        let http = reqwest::Client::builder().no_proxy().tls_certs_only([]).build()?;
        let reply = http.post(hub_url).form(&form).send().await?.error_for_status()?;
        let reply: Value = serde_json::from_slice(&reply.bytes().await?)?;
        let endpoint = text(&reply, "/hub.channel.endpoint").ok_or("the hub gave no endpoint")?;
        let (socket, _) = ClientBuilder::new().uri(endpoint)?.connect().await?;
        let ((outbox, outgoing), refuses) = (mpsc::channel(4), Arc::new(AtomicBool::new(false)));
        let running = AbortOnDropHandle::new(tokio::spawn(run(socket, outgoing, refuses.clone())));
        Ok(Self { outbox, refuses, _running: running })
    }

    pub async fn publish(&self, name: &'static str, context: Value) -> Outcome<()> {
        self.outbox.send((name, context)).await.map_err(|_| "an application has lost its socket".into())
    }

    pub fn refuse_next_open(&self) {
        self.refuses.store(true, Relaxed);
    }
}

/// FHIRcast has events posted to the hub's URL. These go over the socket, which this hub takes too,
/// so that the inspector can tell apart three senders that have one address and no token.
async fn run(
    mut socket: WebSocketStream<MaybeTlsStream<TcpStream>>,
    mut outgoing: mpsc::Receiver<(&'static str, Value)>,
    refuses: Arc<AtomicBool>,
) -> Outcome<()> {
    let mut version = None;
    loop {
        let frame = tokio::select! {
            Some((name, context)) = outgoing.recv() => {
                let version = version.as_ref().filter(|_| name.ends_with("-update"));
                json!({
                    "timestamp": jiff::Timestamp::now(),
                    "id": uuid::Uuid::new_v4().to_string(),
                    "event": {"hub.topic": TOPIC, "hub.event": name, "context.versionId": version, "context": context},
                })
            }
            received = socket.next() => {
                let received = received.ok_or("the hub hung up")??;
                let event: Value = serde_json::from_slice(received.as_payload()).unwrap_or_default();
                let Some(name) = text(&event, "/event/hub.event") else { continue };
                version = text(&event, "/event/context.versionId").map(String::from).or(version);
                let status = if name.ends_with("-open") && refuses.swap(false, Relaxed) { 409 } else { 200 };
                json!({"id": text(&event, "/id"), "status": status})
            }
        };
        socket.send(Message::text(frame.to_string())).await?;
    }
}

fn text<'a>(json: &'a Value, pointer: &str) -> Option<&'a str> {
    json.pointer(pointer)?.as_str()
}
