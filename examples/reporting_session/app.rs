//! An application that speaks FHIRcast: HTTP to ask, and a WebSocket to hear.

use futures_util::{SinkExt, StreamExt};
use serde_json::{Value, json};
use tokio::net::TcpStream;
use tokio_websockets::{ClientBuilder, MaybeTlsStream, Message, WebSocketStream};

use crate::{TOPIC, say};

pub type Outcome<T> = Result<T, Box<dyn std::error::Error>>;

const EVENTS: &str =
    "Patient-open,DiagnosticReport-open,DiagnosticReport-update,DiagnosticReport-select,DiagnosticReport-close";

pub struct App {
    name: &'static str,
    hub_url: String,
    http: reqwest::Client,
    socket: WebSocketStream<MaybeTlsStream<TcpStream>>,
    /// The newest that it has heard.
    version: Option<String>,
}

impl App {
    pub async fn join(name: &'static str, hub_url: &str) -> Outcome<Self> {
        let http = reqwest::Client::builder().no_proxy().build()?;
        let form = [
            ("hub.channel.type", "websocket"),
            ("hub.mode", "subscribe"),
            ("hub.topic", TOPIC),
            ("hub.events", EVENTS),
            ("subscriber.name", name),
        ];
        let reply: Value = serde_json::from_slice(&http.post(hub_url).form(&form).send().await?.bytes().await?)?;
        let endpoint = text(&reply, "/hub.channel.endpoint").ok_or("the hub gave no endpoint")?;
        let (mut socket, _) = ClientBuilder::new().uri(endpoint)?.connect().await?;
        socket.next().await.ok_or("the hub did not confirm")??;
        say(name, format!("joins {TOPIC}"));
        Ok(Self { name, hub_url: hub_url.into(), http, socket, version: None })
    }

    pub async fn publish(&self, name: &str, context: Value) -> Outcome<()> {
        let version = self.version.as_ref().filter(|_| name.ends_with("-update"));
        say(self.name, format!("-> {name}{}", version.map(|it| format!(" on {}", short(it))).unwrap_or_default()));
        let event = json!({
            "timestamp": jiff::Timestamp::now(),
            "id": uuid::Uuid::new_v4().to_string(),
            "event": {"hub.topic": TOPIC, "hub.event": name, "context.versionId": version, "context": context},
        });
        self.http.post(&self.hub_url).body(event.to_string()).send().await?.error_for_status()?;
        Ok(())
    }

    /// Reads one event, and acknowledges it.
    pub async fn receive(&mut self) -> Outcome<()> {
        let frame = self.socket.next().await.ok_or("the hub hung up")??;
        let event: Value = serde_json::from_slice(frame.as_payload())?;
        self.socket.send(Message::text(json!({"id": text(&event, "/id"), "status": 200}).to_string())).await?;
        self.version = text(&event, "/event/context.versionId").map(String::from);
        let version = self.version.as_ref().map(|it| format!(", now at {}", short(it))).unwrap_or_default();
        say(self.name, format!("<- {}{version}", text(&event, "/event/hub.event").unwrap_or_default()));
        Ok(())
    }

    pub async fn get_context(&self) -> Outcome<Value> {
        Ok(serde_json::from_slice(&self.http.get(format!("{}/{TOPIC}", self.hub_url)).send().await?.bytes().await?)?)
    }
}

fn text<'a>(json: &'a Value, pointer: &str) -> Option<&'a str> {
    json.pointer(pointer)?.as_str()
}

/// The versions of one report begin alike, so their ends tell them apart.
fn short(version: &str) -> &str {
    version.rsplit('-').next().unwrap_or(version)
}
