//! Other people's hubs as they behave, faults included: their HTTP side and their sockets.

use std::{sync::Arc, time::Duration};

use axum::{
    Router,
    extract::{Request, State},
    http::{Method, StatusCode},
    response::{IntoResponse, Response},
};
use futures_util::{SinkExt, StreamExt};
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};
use tokio_websockets::Message;

use super::{modelled_contexts::Contexts, *};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Model {
    /// Before August 2026.
    OldMedplum,
    Medplum,
    /// It has a context for each anchor, and checks an update's version and nothing else.
    VersionsOnly,
}

pub struct ModelledHub {
    pub url: String,
    state: Arc<Mutex<ModelState>>,
    _server: Mock,
}

pub struct ModelState {
    pub forms: Vec<Form>,
    pub posted: Vec<Value>,
    model: Model,
    contexts: Contexts,
    /// Those that hear events, by their paths.
    sockets: Vec<(String, UnboundedSender<Value>)>,
}

impl ModelledHub {
    pub async fn start(model: Model) -> Self {
        let (forms, posted, sockets) = Default::default();
        let state = Arc::new(Mutex::new(ModelState { forms, posted, model, contexts: Contexts::new(model), sockets }));
        let server = Mock::serve(Router::new().fallback(answer).with_state(state.clone())).await;
        let path = if model == Model::VersionsOnly { "hub" } else { "fhircast/STU3" };
        Self { url: format!("{}/{path}", server.url), state, _server: server }
    }

    pub fn state(&self) -> MutexGuard<'_, ModelState> {
        self.state.lock()
    }
}

impl ModelState {
    pub fn socket_count(&self) -> usize {
        self.sockets.iter().filter(|(_, socket)| !socket.is_closed()).count()
    }

    fn subscription(&mut self, form: Form, host: &str) -> Response {
        self.forms.push(form.clone());
        let mut path = format!("/ws/{}", if self.model == Model::OldMedplum { 0 } else { self.forms.len() });
        if form["hub.mode"] == "unsubscribe" {
            let Some(named) = form.get("endpoint").or(form.get("hub.channel.endpoint")) else {
                return outcome(400, "Missing endpoint");
            };
            path = format!("/ws/{}", named.rsplit('/').next().unwrap());
            let denial =
                json!({"hub.mode": "denied", "hub.topic": TOPIC, "hub.reason": "Subscriber unsubscribed from topic"});
            self.sockets.iter().filter(|(it, _)| *it == path).for_each(|(_, socket)| drop(socket.send(denial.clone())));
        }
        (StatusCode::ACCEPTED, json!({"hub.channel.endpoint": format!("ws://{host}{path}")}).to_string())
            .into_response()
    }
}

async fn answer(State(state): State<Arc<Mutex<ModelState>>>, mut request: Request) -> Response {
    let (path, model) = (request.uri().path().to_owned(), state.lock().model);
    if path.starts_with("/ws/") {
        return serve_socket(state, &mut request, path);
    }
    let (head, body) = request.into_parts();
    let body = axum::body::to_bytes(body, usize::MAX).await.unwrap();
    if path.contains(".well-known") {
        return well_known(model);
    } else if head.method == Method::GET {
        return state.lock().contexts.current().to_string().into_response();
    }
    // Parsing and writing it again turns 1.50 into 1.5.
    let Ok(mut event) = serde_json::from_slice::<Value>(&body) else {
        let form = form_urlencoded::parse(&body).into_owned().collect();
        return state.lock().subscription(form, head.headers["host"].to_str().unwrap());
    };
    state.lock().posted.push(event.clone());
    let read = state.lock().contexts.clone();
    if model != Model::VersionsOnly {
        // Medplum reads the context from Redis, and writes it back.
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
    let mut state = state.lock();
    match state.contexts.take(&mut event["event"], read) {
        Ok(()) => state.sockets.iter().for_each(|(_, socket)| drop(socket.send(event.clone()))),
        Err((status, words)) => return outcome(status, &words),
    }
    (StatusCode::ACCEPTED, json!({"success": true}).to_string()).into_response()
}

fn well_known(model: Model) -> Response {
    if model == Model::VersionsOnly {
        return StatusCode::NOT_FOUND.into_response();
    }
    let anchored = ["Patient", "ImagingStudy", "Encounter", "DiagnosticReport"]
        .map(|it| [format!("{it}-open"), format!("{it}-close")]);
    let others =
        ["syncerror", "heartbeat", "userlogout", "userhibernate", "DiagnosticReport-select", "DiagnosticReport-update"];
    let events: Vec<_> = others.map(String::from).into_iter().chain(anchored.concat()).collect();
    json!({"eventsSupported": events, "getCurrentSupport": true, "fhircastVersion": "STU3"}).to_string().into_response()
}

fn outcome(status: u16, words: &str) -> Response {
    let issue = json!({"severity": "error", "code": "invalid", "details": {"text": words}});
    let outcome = json!({"resourceType": "OperationOutcome", "meta": {"tag": ["x".repeat(400)]}, "issue": [issue]});
    (StatusCode::from_u16(status).unwrap(), outcome.to_string()).into_response()
}

/// Pings are answered at once, and events are heard only from the confirmation on.
fn serve_socket(state: Arc<Mutex<ModelState>>, request: &mut Request, path: String) -> Response {
    let (sender, mut frames) = unbounded_channel();
    tokio::spawn(async move {
        tokio::time::sleep(Duration::from_millis(20)).await;
        let mut state = state.lock();
        let form = path.rsplit('/').next().unwrap().parse::<usize>().unwrap().checked_sub(1);
        let events = form.map_or("", |index| &state.forms[index]["hub.events"]);
        let _ = sender.send(
            json!({"hub.mode": "subscribe", "hub.topic": TOPIC, "hub.events": events, "hub.lease_seconds": 3600}),
        );
        state.sockets.push((path, sender));
    });
    accept_socket(request, async move |mut socket| {
        loop {
            tokio::select! {
                biased;
                Some(frame) = frames.recv() => drop(socket.send(Message::text(frame.to_string())).await),
                message = socket.next() => if !matches!(message, Some(Ok(_))) { return },
            }
        }
    })
}
