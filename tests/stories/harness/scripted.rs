//! A hub that behaves as a test says, for the ways in which real hubs differ.

use std::{collections::HashMap, sync::Arc};

use axum::{
    Router,
    extract::{Request, State},
    http::{HeaderMap, Method, StatusCode},
    response::{IntoResponse, Response},
};
use futures_util::{SinkExt, StreamExt};
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};
use tokio_websockets::Message;

use super::*;

pub type Form = HashMap<String, String>;
/// Takes a posted event, and gives the status to answer with, or `None` to leave it unanswered.
pub type OnPublish = Box<dyn FnMut(&mut Script, Value) -> Option<u16> + Send>;

/// By default it is a bare relay: no well-known document, confirmation, replay or versions.
#[derive(Default)]
pub struct Script {
    pub well_known: Option<Value>,
    /// What each new socket is sent.
    pub greeting: Vec<Value>,
    /// The body of get-context.
    pub context: String,
    /// The status of get-context, if not 200.
    pub context_status: Option<u16>,
    /// Every request gets 503, with this `Retry-After`.
    pub retry_after: Option<&'static str>,
    /// Every form gets this status.
    pub form_status: Option<u16>,
    /// Every handshake of a socket gets this status.
    pub handshake_status: Option<u16>,
    /// Sent to the sockets while the next get-context is being answered.
    pub during_get: Vec<Value>,
    pub on_publish: Option<OnPublish>,
    pub takes_events_only_at_topic: bool,
    pub renews_with_new_endpoint: bool,
    /// The only `Authorization` that it takes.
    pub authorization: Option<String>,

    pub forms: Vec<Form>,
    pub posted: Vec<Value>,
    pub acknowledgements: Vec<Value>,
    pub authorizations: Vec<String>,
    pub sockets: HashMap<String, UnboundedSender<String>>,
}

impl Script {
    pub fn send(&self, frame: &Value) {
        self.send_text(&frame.to_string());
    }

    pub fn send_text(&self, frame: &str) {
        self.sockets.values().for_each(|socket| drop(socket.send(frame.into())));
    }

    pub fn forms_in_mode(&self, mode: &str) -> Vec<Form> {
        self.forms.iter().filter(|form| form["hub.mode"] == mode).cloned().collect()
    }
}

pub struct ScriptedHub {
    script: Arc<Mutex<Script>>,
    server: Mock,
}

impl ScriptedHub {
    pub async fn start(script: Script) -> Self {
        let script = Arc::new(Mutex::new(script));
        Self { server: Mock::serve(Router::new().fallback(answer).with_state(script.clone())).await, script }
    }

    pub fn url(&self) -> String {
        format!("{}/hub", self.server.url)
    }

    pub fn bridge(&self, flags: &[&str]) -> Sidecar {
        Sidecar::start(&[&["--upstream", &self.url()], flags].concat())
    }

    pub fn script(&self) -> MutexGuard<'_, Script> {
        self.script.lock()
    }
}

pub fn versioned(event: Value, version: &str) -> Value {
    with(event, "/event/context.versionId", version)
}

/// The broadcast of an update that added an Observation.
pub fn measured(prior: &str, version: &str, id: &str) -> Value {
    with(measure(version, id), "/event/context.priorVersionId", prior)
}

/// Get-context's answer for report `r1` with these Observations.
pub fn report_context(version: &str, ids: &[&str]) -> Value {
    let entries: Vec<_> = ids.iter().map(|id| json!({"resource": observation(id)})).collect();
    let context = with(
        open_report("r1", "p1")["event"]["context"].clone(),
        "/-",
        keyed("content", json!({"resourceType": "Bundle", "entry": entries})),
    );
    json!({"context.type": "DiagnosticReport", "context.versionId": version, "context": context})
}

async fn answer(State(shared): State<Arc<Mutex<Script>>>, mut request: Request) -> Response {
    let path = request.uri().path().to_owned();
    if path.starts_with("/bind/") {
        return upgrade(shared, &mut request, path);
    }
    let (head, body) = request.into_parts();
    let body = axum::body::to_bytes(body, usize::MAX).await.unwrap();
    let response = respond(&mut shared.lock(), &head.method, &path, &head.headers, &body);
    match response {
        Some(response) => response,
        None => std::future::pending().await,
    }
}

fn respond(script: &mut Script, method: &Method, path: &str, headers: &HeaderMap, body: &[u8]) -> Option<Response> {
    let header = |name| headers.get(name).map_or("", |it| it.to_str().unwrap());
    if path.contains(".well-known") {
        return Some(script.well_known.as_ref().map(Value::to_string).ok_or(StatusCode::NOT_FOUND).into_response());
    }
    script.authorizations.push(header("authorization").into());
    if let Some(wait) = script.retry_after {
        return Some((StatusCode::SERVICE_UNAVAILABLE, [("retry-after", wait)]).into_response());
    } else if script.authorization.as_ref().is_some_and(|it| it != header("authorization")) {
        return Some((StatusCode::UNAUTHORIZED, format!("{} is no good", header("authorization"))).into_response());
    } else if method == Method::GET {
        std::mem::take(&mut script.during_get).iter().for_each(|frame| script.send(frame));
        return Some(
            (StatusCode::from_u16(script.context_status.unwrap_or(200)).unwrap(), script.context.clone())
                .into_response(),
        );
    } else if header("content-type") != "application/json" {
        let form: Form = form_urlencoded::parse(body).into_owned().collect();
        let kept = form.get("hub.channel.endpoint").filter(|_| !script.renews_with_new_endpoint).cloned();
        let endpoint = kept.unwrap_or(format!("ws://{}/bind/{}", header("host"), script.forms.len()));
        script.forms.push(form);
        if let Some(status) = script.form_status {
            return Some(StatusCode::from_u16(status).unwrap().into_response());
        }
        return Some((StatusCode::ACCEPTED, json!({"hub.channel.endpoint": endpoint}).to_string()).into_response());
    } else if script.takes_events_only_at_topic && path != format!("/hub/{TOPIC}") {
        return Some(StatusCode::NOT_FOUND.into_response());
    }
    let event: Value = serde_json::from_slice(body).unwrap();
    script.posted.push(event.clone());
    let Some(mut on_publish) = script.on_publish.take() else {
        script.send(&event);
        return Some(StatusCode::OK.into_response());
    };
    let status = on_publish(script, event);
    script.on_publish = Some(on_publish);
    Some((StatusCode::from_u16(status?).unwrap(), format!("words about {TOPIC}")).into_response())
}

fn upgrade(shared: Arc<Mutex<Script>>, request: &mut Request, path: String) -> Response {
    let (sender, mut frames) = unbounded_channel();
    let mut script = shared.lock();
    // AWS's firewall rules refuse a request with no User-Agent.
    if let Some(status) = script.handshake_status.or((!request.headers().contains_key("user-agent")).then_some(403)) {
        return StatusCode::from_u16(status).unwrap().into_response();
    }
    script.greeting.iter().for_each(|frame| sender.send(frame.to_string()).unwrap());
    script.sockets.insert(path, sender);
    drop(script);
    let mut response = accept_socket(request, async move |mut socket| {
        loop {
            tokio::select! {
                biased;
                frame = frames.recv() => match frame {
                    Some(frame) => drop(socket.send(Message::text(frame)).await),
                    None => return,
                },
                message = socket.next() => match message {
                    Some(Ok(message)) => shared.lock().acknowledgements.extend(message.as_text().map(|it| it.parse::<Value>().unwrap())),
                    _ => return,
                },
            }
        }
    });
    // Each gateway on the way adds its own.
    for _ in 0..40 {
        response.headers_mut().append("via", "1.1 gateway".parse().unwrap());
    }
    response
}
