//! FHIRcast applications, as lean as they can be: they share the machine with the server.

use std::{
    io::{Read, Write},
    time::Duration,
};

use bytes::Bytes;
use futures_util::{SinkExt, StreamExt};
use http_body_util::{BodyExt, Full};
use hyper::{Request, client::conn::http1};
use hyper_util::rt::TokioIo;
use tokio::{net::TcpStream, sync::mpsc::UnboundedSender};
use tokio_websockets::{ClientBuilder, Message, WebSocketStream};
use url::Url;

use crate::events;

pub type Socket = WebSocketStream<TcpStream>;

/// One HTTP connection, kept alive.
pub struct Connection {
    sender: http1::SendRequest<Full<Bytes>>,
    url: Url,
}

impl Connection {
    pub async fn to(url: &str) -> Self {
        let url = Url::parse(url).unwrap();
        let (sender, connection) = http1::handshake(TokioIo::new(dial(&url).await)).await.unwrap();
        tokio::spawn(connection);
        Self { sender, url }
    }

    pub async fn get(&mut self, path: &str) -> String {
        self.send(Request::get(path), String::new()).await.1
    }

    pub async fn publish(&mut self, topic: &str, event: String) {
        let path = format!("{}/{topic}", self.url.path().trim_end_matches('/'));
        let (status, reply) = self.send(Request::post(path).header("content-type", "application/json"), event).await;
        assert!(status.is_success(), "{status}: {reply}");
    }

    pub async fn subscribe(&mut self, topic: &str) -> Socket {
        let endpoint = ClientBuilder::new().uri(&self.subscribe_to(topic, events::NAMES).await).unwrap();
        endpoint.connect_on(dial(&self.url).await).await.unwrap().0
    }

    /// Returns the endpoint.
    pub async fn subscribe_to(&mut self, topic: &str, events: &str) -> String {
        let form = form_urlencoded::Serializer::new(String::new())
            .extend_pairs([("hub.channel.type", "websocket"), ("hub.mode", "subscribe"), ("hub.topic", topic)])
            .extend_pairs([("hub.events", events), ("subscriber.name", &uuid::Uuid::new_v4().to_string())])
            .finish();
        let request = Request::post(self.url.path()).header("content-type", "application/x-www-form-urlencoded");
        let (status, reply) = self.send(request, form).await;
        let json: serde_json::Value = serde_json::from_str(&reply).unwrap_or_else(|_| panic!("{status}: {reply}"));
        json["hub.channel.endpoint"].as_str().unwrap().into()
    }

    async fn send(&mut self, request: hyper::http::request::Builder, body: String) -> (hyper::StatusCode, String) {
        self.sender.ready().await.unwrap();
        let request = request.header("host", self.url.authority()).body(body.into()).unwrap();
        let (head, body) = self.sender.send_request(request).await.unwrap().into_parts();
        (head.status, String::from_utf8_lossy(&body.collect().await.unwrap().to_bytes()).into())
    }
}

/// It holds the load generator's thread, so the time of a request has no reading of its deliveries in it.
pub struct BlockingConnection(std::net::TcpStream, Url);

impl BlockingConnection {
    pub fn to(url: &str) -> Self {
        let url = Url::parse(url).unwrap();
        Self(std::net::TcpStream::connect(url.authority()).unwrap(), url)
    }

    pub fn publish(&mut self, event: &str) {
        let (Self(stream, url), length, mut reply) = (self, event.len(), [0; 1024]);
        let request = format!(
            "POST {} HTTP/1.1\r\nhost: {}\r\ncontent-length: {length}\r\n\r\n{event}",
            url.path(),
            url.authority()
        );
        stream.write_all(request.as_bytes()).unwrap();
        let read = stream.read(&mut reply).unwrap();
        assert!(reply.starts_with(b"HTTP/1.1 202") && reply[..read].ends_with(b"\r\n\r\n"));
    }
}

/// Acknowledges each event, and reports how late it came.
pub async fn acknowledge(mut socket: Socket, deliveries: UnboundedSender<Duration>) {
    while let Some(Ok(frame)) = socket.next().await {
        if let Some((id, delay)) = frame.as_text().and_then(events::find_id) {
            let _ = socket.send(Message::text(format!(r#"{{"id":"{id}","status":200}}"#))).await;
            let _ = deliveries.send(delay);
        }
    }
}

async fn dial(url: &Url) -> TcpStream {
    let stream = TcpStream::connect(url.authority()).await.unwrap();
    stream.set_nodelay(true).unwrap();
    stream
}
