//! The limit: the sidecar's HTTP and WebSocket stack, forwarding each body to its topic's sockets unread.

use std::sync::Arc;

use aws_lc_rs::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};
use axum::{
    Router,
    extract::{Request, State},
    http::{StatusCode, header},
    response::{IntoResponse, Response},
};
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use dashmap::DashMap;
use futures_util::{SinkExt, StreamExt};
use http_body_util::BodyExt;
use hyper::{server::conn::http1, upgrade::OnUpgrade};
use hyper_util::{rt::TokioIo, service::TowerToHyperService};
use tokio::{
    net::{TcpListener, TcpStream},
    sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel},
};
use tokio_websockets::{Message, ServerBuilder};

type Topics = Arc<DashMap<String, Vec<UnboundedSender<Bytes>>>>;

pub async fn serve() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    println!("FHIRcast  http://{}\nadmin     none", listener.local_addr().unwrap());
    let router = Router::new().fallback(handle).with_state(Topics::default());
    let accept = async move {
        while let Ok((stream, _)) = listener.accept().await {
            stream.set_nodelay(true).unwrap();
            let service = TowerToHyperService::new(router.clone());
            tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service).with_upgrades());
        }
    };
    tokio::spawn(accept).await.unwrap();
}

async fn handle(State(topics): State<Topics>, request: Request) -> Response {
    let (mut head, body) = request.into_parts();
    let topic = head.uri.path().trim_start_matches('/');
    if let Some(key) = head.headers.get(header::SEC_WEBSOCKET_KEY) {
        let (sender, events) = unbounded_channel();
        topics.entry(topic.into()).or_default().push(sender);
        tokio::spawn(forward(head.extensions.remove().unwrap(), events));
        let proof =
            digest(&SHA1_FOR_LEGACY_USE_ONLY, &[key.as_bytes(), b"258EAFA5-E914-47DA-95CA-C5AB0DC85B11"].concat());
        let accept = BASE64_STANDARD.encode(proof);
        let headers = [("connection", "upgrade"), ("upgrade", "websocket"), ("sec-websocket-accept", &accept)];
        return (StatusCode::SWITCHING_PROTOCOLS, headers).into_response();
    }
    let body = body.collect().await.unwrap().to_bytes();
    if topic.is_empty() {
        let (_, topic) = form_urlencoded::parse(&body).find(|(name, _)| name == "hub.topic").unwrap();
        let endpoint = format!("ws://{}/{topic}", head.headers[header::HOST].to_str().unwrap());
        return (StatusCode::ACCEPTED, serde_json::json!({"hub.channel.endpoint": endpoint}).to_string())
            .into_response();
    }
    for socket in topics.get(topic).iter().flat_map(|sockets| sockets.iter()) {
        let _ = socket.send(body.clone());
    }
    StatusCode::ACCEPTED.into_response()
}

async fn forward(upgrade: OnUpgrade, mut events: UnboundedReceiver<Bytes>) {
    let stream = upgrade.await.unwrap().downcast::<TokioIo<TcpStream>>().unwrap().io.into_inner();
    let mut socket = ServerBuilder::new().serve(stream);
    loop {
        tokio::select! {
            biased;
            Some(event) = events.recv() => {
                let _ = socket.feed(Message::text(event)).await;
                if events.is_empty() {
                    let _ = socket.flush().await;
                }
            }
            frame = socket.next() => if !matches!(frame, Some(Ok(_))) {
                return;
            }
        }
    }
}
