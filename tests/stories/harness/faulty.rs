//! A hub with faults: ours, behind a proxy that spoils each session in the way that its first subscriber's name picks.

use std::{collections::HashMap, sync::Arc};

use axum::{
    Router,
    extract::{Request, State},
    http::StatusCode,
    response::{IntoResponse, Response},
};
use futures_util::{SinkExt, StreamExt};
use parking_lot::Mutex;
use tokio::sync::broadcast;
use tokio_websockets::{ClientBuilder, Message};

use super::*;

/// It spares a session's first subscription. Pairs are what is replaced, and with what.
#[derive(Clone, Copy, PartialEq)]
pub enum Fault {
    Sound,
    InRequests(&'static str, &'static str),
    InReplies(&'static str, &'static str),
    InFrames(&'static str, &'static str),
    Answers(u16),
    /// What it should refuse, it accepts and broadcasts.
    Lenient,
    /// It accepts an event at `hub.url`, and does nothing.
    Swallows,
    /// It does not send frames with this text.
    Withholds(&'static str),
    ServesTheFirstAlone,
    SendsTwice,
    NeverCloses,
    TakesClosesForFaults,
    DeniesEveryone,
}

#[derive(Clone)]
struct Spoilt {
    fault: Fault,
    first_endpoint: String,
    to_all: broadcast::Sender<String>,
}

struct Faulty {
    hub: Sidecar,
    pick: fn(&str) -> Fault,
    /// By topic, and by the last part of an endpoint.
    sessions: Mutex<HashMap<String, Spoilt>>,
}

/// `pick` is given the first subscription's form, or the path of a request that is about no session.
pub async fn faulty_hub(hub: Sidecar, pick: fn(&str) -> Fault) -> Mock {
    Mock::serve(Router::new().fallback(answer).with_state(Arc::new(Faulty { hub, pick, sessions: Mutex::default() })))
        .await
}

async fn answer(State(faulty): State<Arc<Faulty>>, mut request: Request) -> Response {
    let (path, method, host) =
        (request.uri().path().to_owned(), request.method().clone(), request.headers()["host"].clone());
    let find =
        |text: &str| faulty.sessions.lock().iter().find(|(key, _)| text.contains(*key)).map(|(_, it)| it.clone());
    let url = format!("{}{path}", faulty.hub.http_address());
    if request.headers().contains_key("sec-websocket-key") {
        let (session, far) = (find(&path), ClientBuilder::new().uri(&format!("ws://{url}")).unwrap().connect().await);
        let heard = session.as_ref().map(|it| it.to_all.subscribe());
        return accept_socket(&mut request, async move |mut near| {
            if let (Some(session), Some(heard), Ok((far, _))) = (session, heard, far) {
                let is_first = path.contains(&session.first_endpoint);
                if relay(session.fault, is_first, &mut near, far, heard).await {
                    return;
                }
            } else if (faulty.pick)(&path) != Fault::Lenient {
                return;
            }
            while near.next().await.is_some() {}
        });
    }
    let sent = String::from_utf8(axum::body::to_bytes(request.into_body(), usize::MAX).await.unwrap().into()).unwrap();
    let session = find(&format!("{path} {sent}"));
    let begins = session.is_none() && sent.contains("syncerror") && sent.contains("hub.mode=subscribe");
    let fault = session.as_ref().map_or(if begins { Fault::Sound } else { (faulty.pick)(&path) }, |it| it.fault);
    let body = match fault {
        Fault::Swallows if path == "/fhircast" && sent.starts_with('{') => return StatusCode::ACCEPTED.into_response(),
        Fault::InRequests(from, to) => sent.replace(from, to),
        _ => sent.clone(),
    };
    let reply = Reply::to(http().request(method, format!("http://{url}")).header("host", host).body(body)).await;
    if let Some((_, endpoint)) =
        reply.body.trim_end_matches(['"', '}']).rsplit_once('/').filter(|_| reply.status == 202)
    {
        let (to_all, first_endpoint) = (broadcast::channel(16).0, endpoint.into());
        let fault = if begins { (faulty.pick)(&sent) } else { Fault::Sound };
        let session = session.clone().unwrap_or(Spoilt { fault, first_endpoint, to_all });
        let topic = form_urlencoded::parse(sent.as_bytes()).find(|(name, _)| name == "hub.topic").unwrap().1;
        faulty.sessions.lock().extend([(topic.into(), session.clone()), (endpoint.into(), session)]);
    }
    let broadcast = |text: String| drop(session.map(|it| it.to_all.send(text)));
    let (mut status, mut body) = (reply.status, reply.body.clone());
    match fault {
        Fault::InReplies(from, to) => body = body.replace(from, to),
        Fault::Answers(other) => status = other,
        Fault::Lenient if status >= 400 => {
            status = 202;
            broadcast(sent);
        }
        Fault::DeniesEveryone if sent.contains("unsubscribe") => broadcast(json!({"hub.mode": "denied"}).to_string()),
        _ => {}
    }
    (StatusCode::from_u16(status).unwrap(), [("content-type", reply.header("content-type"))], body).into_response()
}

type Socket<T> = tokio_websockets::WebSocketStream<T>;

/// Returns whether the subscriber's socket is to end too.
async fn relay(
    fault: Fault,
    is_first: bool,
    near: &mut Socket<hyper_util::rt::TokioIo<hyper::upgrade::Upgraded>>,
    mut far: Socket<tokio_websockets::MaybeTlsStream<tokio::net::TcpStream>>,
    mut heard: broadcast::Receiver<String>,
) -> bool {
    loop {
        let frame = tokio::select! {
            Ok(frame) = heard.recv() => frame,
            message = near.next() => {
                let Some(Ok(message)) = message else { return true };
                if message.is_close() && fault == Fault::TakesClosesForFaults {
                    return true;
                }
                let _ = far.send(message).await;
                continue;
            }
            message = far.next() => {
                let Some(Ok(message)) = message else { return fault != Fault::NeverCloses };
                let Some(frame) = message.as_text() else { continue };
                frame.to_owned()
            }
        };
        let frames = match fault {
            Fault::InFrames(from, to) => vec![frame.replace(from, to)],
            Fault::Withholds(text) if frame.contains(text) => Vec::new(),
            Fault::ServesTheFirstAlone if !is_first && frame.contains("timestamp") => Vec::new(),
            Fault::SendsTwice => vec![frame; 2],
            _ => vec![frame],
        };
        for frame in frames {
            let _ = near.send(Message::text(frame)).await;
        }
    }
}
