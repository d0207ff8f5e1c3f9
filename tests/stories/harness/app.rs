//! An application on a WebSocket.

use futures_util::{SinkExt, StreamExt};
use tokio::net::TcpStream;
use tokio_websockets::{ClientBuilder, CloseCode, Message, WebSocketStream};

use super::*;

pub struct App {
    pub endpoint: String,
    pub confirmation: Value,
    pub socket: WebSocketStream<TcpStream>,
    client: Client,
}

impl App {
    /// Connects through whichever replica's turn it is. The error is the HTTP status.
    pub async fn connect(client: &Client, endpoint: &str) -> Result<Self, u16> {
        let stream = TcpStream::connect(client.url().split('/').nth(2).unwrap()).await.unwrap();
        stream.set_nodelay(true).unwrap();
        match soon(ClientBuilder::new().uri(endpoint).unwrap().connect_on(stream)).await {
            Ok((socket, _)) => {
                Ok(Self { endpoint: endpoint.into(), confirmation: Value::Null, socket, client: client.clone() })
            }
            Err(tokio_websockets::Error::Upgrade(tokio_websockets::upgrade::Error::DidNotSwitchProtocols(status))) => {
                Err(status)
            }
            Err(error) => panic!("{error}"),
        }
    }

    /// The next text frame, or else the close code. 1006 stands for a connection that just ended.
    pub async fn next_or_close(&mut self) -> Result<String, u16> {
        loop {
            let Some(Ok(message)) = soon(self.socket.next()).await else { return Err(1006) };
            if let Some((code, _)) = message.as_close() {
                let _ = self.socket.flush().await;
                return Err(code.into());
            } else if let Some(text) = message.as_text() {
                return Ok(text.into());
            }
        }
    }

    pub async fn next_text(&mut self) -> String {
        loop {
            let text = self.next_or_close().await.expect("the socket closed");
            if !text.contains(&format!(r#""hub.event":"{MARKER}""#)) {
                return text;
            }
        }
    }

    pub async fn next(&mut self) -> Value {
        serde_json::from_str(&self.next_text().await).unwrap()
    }

    /// Everything that it has been sent until now. A marker event shows where that ends.
    pub async fn received(&mut self) -> Vec<Value> {
        let (marker, mut frames) = (event(MARKER, json!([])), Vec::new());
        self.client.publish(&marker).await;
        loop {
            let frame: Value = serde_json::from_str(&self.next_or_close().await.expect("the socket closed")).unwrap();
            if frame["id"] == marker["id"] {
                return frames;
            } else if frame["event"]["hub.event"] != MARKER {
                frames.push(frame);
            }
        }
    }

    /// [`Self::received`], each as its name and the id in its first entry.
    pub async fn story(&mut self) -> Vec<String> {
        self.received().await.iter().map(headline).collect()
    }

    pub async fn send(&mut self, frame: &Value) {
        self.socket.send(Message::text(frame.to_string())).await.unwrap();
    }

    /// Returns once the hub has read everything that was sent before.
    pub async fn settle(&mut self) {
        let marker = event(MARKER, json!([]));
        self.send(&marker).await;
        while !self.next_or_close().await.unwrap().contains(&text(&marker["id"])) {}
    }

    /// Reads an event and answers it.
    pub async fn answer(&mut self, status: Value) -> Value {
        let event = self.next().await;
        self.send(&json!({"id": event["id"], "status": status})).await;
        event
    }

    /// Reads on to the close frame.
    pub async fn close_code(&mut self) -> u16 {
        loop {
            if let Err(code) = self.next_or_close().await {
                return code;
            }
        }
    }

    /// Asserts a denial and a normal close.
    pub async fn is_denied(&mut self) {
        let denial = self.next().await;
        assert_eq!((&denial["hub.mode"], &denial["hub.topic"]), (&json!("denied"), &json!(TOPIC)));
        assert_eq!(self.close_code().await, 1000);
    }

    pub async fn close(mut self, code: Option<u16>) -> String {
        self.socket.send(Message::close(code.map(|it| CloseCode::try_from(it).unwrap()), "")).await.unwrap();
        self.close_code().await;
        self.endpoint
    }
}

pub fn headline(frame: &Value) -> String {
    let name = frame["event"]["hub.event"].as_str().or(frame["hub.mode"].as_str()).unwrap();
    format!("{name} {}", frame["event"]["context"][0]["resource"]["id"].as_str().unwrap_or_default()).trim().into()
}

/// A SyncError's codes: the event's id and name, and the subscriber twice.
pub fn blame(sync_error: &Value) -> Vec<String> {
    let codings = &issue(sync_error)["details"]["coding"];
    codings.as_array().unwrap().iter().map(|coding| text(&coding["code"])).collect()
}

pub fn issue(sync_error: &Value) -> &Value {
    &entry(&sync_error["event"]["context"], "operationoutcome")["resource"]["issue"][0]
}
