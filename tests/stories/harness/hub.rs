//! A hub in any of the three ways to run, and a FHIRcast client of it.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use reqwest::{RequestBuilder, header::HeaderMap};

use super::*;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Way {
    Memory,
    /// Applications use a hub, and services a second sidecar that joins it.
    Bridge,
    /// Two replicas take requests in turn.
    Replicas,
    /// Like [`Self::Bridge`], with somebody else's hub.
    BridgeTo(Model),
}

pub struct Hub {
    pub nodes: Vec<Sidecar>,
    pub bridge: Option<Sidecar>,
    client: Client,
    pub modelled: Option<ModelledHub>,
    nats: Option<Nats>,
}

impl Way {
    pub async fn start(self, flags: &[&str]) -> Hub {
        if let Self::BridgeTo(model) = self {
            let hub = ModelledHub::start(model).await;
            let (client, bridge) =
                (Client::of([hub.url.clone()]), Sidecar::start(&[&["--upstream", &hub.url], flags].concat()));
            return Hub { nodes: Vec::new(), bridge: Some(bridge), client, modelled: Some(hub), nats: None };
        } else if self == Self::Replicas {
            let nats = Nats::start(1, "max_payload: 16MB").await;
            let flags = &[&["--nats-catch-up-window=3s"], flags].concat();
            let nodes = vec![nats.replica(flags).await, nats.replica(flags).await];
            return Hub { nats: Some(nats), ..Hub::of(nodes) };
        }
        let hub = Hub::start(flags);
        let profile =
            if flags.contains(&"--profile=ira") { "--upstream-profile=ira" } else { "--upstream-profile=standard" };
        let bridge = (self == Self::Bridge).then(|| Sidecar::start(&["--upstream", &hub.nodes[0].url, profile]));
        Hub { bridge, ..hub }
    }
}

impl Hub {
    pub fn start(flags: &[&str]) -> Self {
        Self::of(vec![Sidecar::start(flags)])
    }

    pub fn of(nodes: Vec<Sidecar>) -> Self {
        Self {
            client: Client::of(nodes.iter().map(|node| node.url.clone())),
            nodes,
            bridge: None,
            modelled: None,
            nats: None,
        }
    }

    pub fn service(&self) -> Service {
        self.bridge
            .as_ref()
            .unwrap_or_else(|| &self.nodes[self.turn.fetch_add(1, Relaxed) % self.nodes.len()])
            .service()
    }

    /// A sidecar that has seen nothing of the session so far. A hub in memory has none.
    pub async fn newcomer(&self) -> Option<Sidecar> {
        match (&self.nats, &self.bridge) {
            (Some(nats), _) => Some(nats.replica(&[]).await),
            (_, Some(_)) => Some(Sidecar::start(&["--upstream", self.url()])),
            _ => None,
        }
    }

    /// Waits until the hub knows that this many sockets are connected.
    pub async fn until_connected(&self, count: usize) {
        eventually(async || {
            let sessions = self.nodes[0].service().list().await;
            sessions.iter().flat_map(|it| &it.subscribers).filter(|it| it.connected).count() == count
        })
        .await;
    }
}

impl std::ops::Deref for Hub {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

pub fn http() -> reqwest::Client {
    http_trusting(tls_trusting(None, None))
}

pub fn http_trusting(tls: rustls::ClientConfig) -> reqwest::Client {
    reqwest::Client::builder().tls_backend_preconfigured(tls).no_proxy().timeout(PATIENCE).build().unwrap()
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: String,
}

impl Reply {
    pub async fn to(request: RequestBuilder) -> Self {
        Self::try_to(request).await.unwrap()
    }

    pub async fn try_to(request: RequestBuilder) -> reqwest::Result<Self> {
        let response = request.send().await?;
        Ok(Self {
            status: response.status().as_u16(),
            headers: response.headers().clone(),
            body: response.text().await?,
        })
    }

    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap_or_else(|_| panic!("not JSON: {self:?}"))
    }

    #[track_caller]
    pub fn accepted(self) -> Self {
        assert_eq!(self.status, 202, "{}", self.body);
        self
    }

    /// Asserts the status, the reason, and that the text mentions `field`.
    #[track_caller]
    pub fn refused(&self, status: u16, reason: &str, field: &str) {
        assert_eq!((self.status, self.header("fhircast-error")), (status, reason), "{}", self.body);
        assert!(self.body.contains(field) && self.header("content-type").starts_with("text/plain"), "{self:?}");
    }
}

/// Speaks FHIRcast's HTTP side, to each of its URLs in turn.
#[derive(Clone)]
pub struct Client {
    urls: Vec<String>,
    turn: Arc<AtomicUsize>,
    token: Option<String>,
    pub http: reqwest::Client,
}

impl Client {
    pub fn of(urls: impl IntoIterator<Item = String>) -> Self {
        Self { urls: urls.into_iter().collect(), turn: Arc::default(), token: None, http: http() }
    }

    pub fn with_token(&self, token: &str) -> Self {
        Self { token: Some(token.into()), ..self.clone() }
    }

    pub fn url(&self) -> &str {
        &self.urls[self.turn.fetch_add(1, Relaxed) % self.urls.len()]
    }

    pub fn request(&self, method: reqwest::Method, path: &str) -> RequestBuilder {
        let request = self.http.request(method, format!("{}{path}", self.url()));
        self.token.iter().fold(request, RequestBuilder::bearer_auth)
    }

    pub async fn get(&self, path: &str) -> Reply {
        Reply::to(self.request(reqwest::Method::GET, path)).await
    }

    pub async fn post_to(&self, path: &str, body: impl Into<reqwest::Body>) -> Reply {
        Reply::to(self.request(reqwest::Method::POST, path).body(body)).await
    }

    pub async fn post(&self, event: &Value) -> Reply {
        self.post_to("", event.to_string()).await
    }

    pub async fn publish(&self, event: &Value) {
        self.post(event).await.accepted();
    }

    /// Publishes, and returns the current context's version.
    pub async fn publish_for_version(&self, event: &Value) -> String {
        self.publish(event).await;
        self.version().await
    }

    pub async fn context(&self) -> Value {
        self.get(&format!("/{TOPIC}")).await.json()
    }

    pub async fn version(&self) -> String {
        text(&self.context().await["context.versionId"])
    }

    /// The resources in the current context's content.
    pub async fn content(&self) -> Vec<Value> {
        let context = self.context().await;
        let entries = entry(&context["context"], "content")["resource"]["entry"].as_array().cloned();
        entries.unwrap_or_default().iter().map(|it| it["resource"].clone()).collect()
    }

    /// Posts a subscription form. `changes` replace its fields, and an empty one removes a field.
    pub async fn form(&self, changes: &[(&str, &str)]) -> Reply {
        let usual = [
            ("hub.channel.type", "websocket"),
            ("hub.mode", "subscribe"),
            ("hub.topic", TOPIC),
            ("hub.events", "Patient-open"),
            ("subscriber.name", "viewer"),
        ];
        let mut fields: std::collections::BTreeMap<_, _> = usual.iter().chain(changes).copied().collect();
        fields.retain(|_, value| !value.is_empty());
        Reply::to(self.request(reqwest::Method::POST, "").form(&fields)).await
    }

    pub async fn subscribe(&self, changes: &[(&str, &str)]) -> String {
        text(&self.form(changes).await.accepted().json()["hub.channel.endpoint"])
    }

    pub async fn unsubscribe(&self, endpoint: &str) -> Reply {
        self.form(&[("hub.mode", "unsubscribe"), ("hub.channel.endpoint", endpoint)]).await
    }

    pub async fn join(&self, events: &str) -> App {
        self.join_as("viewer", events).await
    }

    /// Subscribes, connects and reads the confirmation.
    pub async fn join_as(&self, name: &str, events: &str) -> App {
        let events = format!("{events},{MARKER}");
        self.connect(&self.subscribe(&[("subscriber.name", name), ("hub.events", &events)]).await).await
    }

    pub async fn connect(&self, endpoint: &str) -> App {
        let mut app = App::connect(self, endpoint).await.unwrap();
        app.confirmation = app.next().await;
        assert_eq!(app.confirmation["hub.mode"], "subscribe");
        app
    }
}
