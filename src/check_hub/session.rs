//! One random topic on the hub that is being checked, and all that a check has begun there.

use std::sync::Arc;

use hyper::header::CONTENT_TYPE;
use parking_lot::Mutex;
use reqwest::RequestBuilder;
use serde_json::Value;
use tokio::sync::OnceCell;
use tokio_websockets::CloseCode;
use url::Url;

use super::{
    Absent, Miss, Seen,
    app::App,
    fixtures::{at, is_named, text, with},
    require,
};
use crate::{
    hub::{Address, new_id},
    protocol::{DISCOVERY_PATH, EventName},
    upstream::{self, HubClient, header_text, open_socket},
};

const MAX_REPLY: usize = 1 << 20;
pub const USUAL_EVENTS: &str = "Patient-open,Patient-close,DiagnosticReport-open,DiagnosticReport-close,\
                                DiagnosticReport-update,DiagnosticReport-select,syncerror";

/// The hub, with what every check needs to know of it.
pub struct Target {
    pub client: Arc<HubClient>,
    pub takes_events_at_the_topic: bool,
    pub demands_a_name: bool,
}

pub struct Session {
    pub target: Arc<Target>,
    pub address: Address,
    check: &'static str,
    witness: OnceCell<App>,
    apps: Mutex<Vec<App>>,
    /// Each is a topic and an endpoint.
    subscriptions: Mutex<Vec<[String; 2]>>,
    opens: Mutex<Vec<Value>>,
}

pub struct Reply {
    pub status: u16,
    pub content_type: String,
    pub body: String,
    /// `null` if the body is none.
    pub json: Value,
}

impl Reply {
    pub fn is_success(&self) -> bool {
        (200..300).contains(&self.status)
    }

    pub fn endpoint(&self) -> Option<String> {
        Some(text(&self.json, "/hub.channel.endpoint").to_owned()).filter(|it| !it.is_empty())
    }
}

impl Target {
    /// The error says why no check could run.
    pub async fn find(client: HubClient) -> Result<Self, String> {
        let client = Arc::new(client);
        let target =
            |at_topic| Self { client: client.clone(), takes_events_at_the_topic: at_topic, demands_a_name: false };
        let mut outcome = Err(String::new());
        for at_topic in [client.settings.publish_to_topic, !client.settings.publish_to_topic] {
            let session = Session::new(Arc::new(target(at_topic)), "start");
            let has_joined = session.witness().await.is_ok();
            let tried = async {
                session.publish(&session.open_patient("a")).await?;
                let demands_a_name = session.form(&[("subscriber.name", "")]).await?.status == 400;
                Ok(Self { demands_a_name, ..target(at_topic) })
            };
            outcome = tried
                .await
                .map_err(|(Miss::Failed(seen) | Miss::NotOffered(seen))| format!("check-hub cannot start: {seen}"));
            session.clean_up().await;
            if outcome.is_ok() || !has_joined {
                break;
            }
        }
        outcome
    }
}

impl Session {
    pub fn new(target: Arc<Target>, check: &'static str) -> Self {
        let (witness, apps, subscriptions, opens) = Default::default();
        Self { target, address: Address::new(new_id(), None), check, witness, apps, subscriptions, opens }
    }

    /// A subscriber of the usual events, which has been there from the start.
    pub async fn witness(&self) -> Seen<&App> {
        self.witness.get_or_try_init(|| self.join(USUAL_EVENTS)).await
    }

    /// Posts a subscription. `changes` replace its fields, and an empty one removes a field.
    pub async fn form(&self, changes: &[(&str, &str)]) -> Seen<Reply> {
        let name = self.new_name();
        let usual = [("hub.channel.type", "websocket"), ("hub.mode", "subscribe"), ("hub.topic", &self.address.topic)];
        let usual = usual.into_iter().chain([("hub.events", "Patient-open"), ("subscriber.name", &name)]);
        let mut fields: indexmap::IndexMap<_, _> = usual.chain(changes.iter().copied()).collect();
        fields.retain(|_, value| !value.is_empty());
        let reply = self.send(|http| http.post(self.hub_url()).form(&fields)).await?;
        let made = reply.endpoint().filter(|_| fields.get("hub.mode") != Some(&"unsubscribe"));
        let topic = fields.get("hub.topic").copied().unwrap_or_default();
        self.subscriptions.lock().extend(made.map(|endpoint| [topic.into(), endpoint]));
        Ok(reply)
    }

    pub async fn unsubscribe(&self, endpoint: &str, changes: &[(&str, &str)]) -> Seen<Reply> {
        let usual = [("hub.mode", "unsubscribe"), ("hub.channel.endpoint", endpoint), ("endpoint", endpoint)];
        self.form(&[&usual, changes].concat()).await
    }

    pub async fn join(&self, events: &str) -> Seen<App> {
        self.join_with(&[("hub.events", events)]).await
    }

    pub async fn join_with(&self, changes: &[(&str, &str)]) -> Seen<App> {
        let name = self.new_name();
        let reply = self.form(&[&[("subscriber.name", &*name)], changes].concat()).await?;
        let endpoint = reply.endpoint().or_fail(&format!("a subscription got {} and no endpoint", reply.status))?;
        self.connect(&endpoint, name).await
    }

    pub async fn connect(&self, endpoint: &str, name: String) -> Seen<App> {
        let socket =
            open_socket(endpoint, &self.target.client, MAX_REPLY).await.map_err(|it| Miss::Failed(it.message))?;
        let app = App::on(socket, endpoint.into(), name);
        self.apps.lock().push(app.clone());
        // Some hubs send a socket nothing until they have confirmed it.
        app.first_frame().await;
        Ok(app)
    }

    pub async fn post(&self, event: &Value) -> Seen<Reply> {
        let Target { client, takes_events_at_the_topic, .. } = &*self.target;
        let address = Address::new(text(event, "/event/hub.topic").into(), None);
        let url = if *takes_events_at_the_topic { client.topic_url(&address) } else { self.hub_url() };
        self.post_as(url, "application/json", event).await
    }

    pub async fn post_as(&self, url: Url, content_type: &str, event: &Value) -> Seen<Reply> {
        if text(event, "/event/hub.event").to_ascii_lowercase().ends_with("-open") {
            self.opens.lock().push(event.clone());
        }
        // A JSON value cannot hold a number's precision, so a string stands for it.
        let body = event.to_string().replace(r#""1.50""#, "1.50");
        self.send(|http| http.post(url.clone()).header(CONTENT_TYPE, content_type).body(body.clone())).await
    }

    /// Its broadcast, or `None` if it was refused by a status or by a SyncError. A 2xx alone proves nothing.
    pub async fn offer(&self, event: &Value) -> Seen<Option<Value>> {
        let (witness, reply) = (self.witness().await?, self.post(event).await?);
        if !reply.is_success() {
            return Ok(None);
        }
        let name = text(event, "/event/hub.event");
        let heard =
            witness.hears_of(event).await.or_fail(&format!("{name} got {}, and nobody was sent it", reply.status))?;
        Ok(Some(heard).filter(|it| is_named(it, name)))
    }

    pub async fn publish(&self, event: &Value) -> Seen<Value> {
        self.offer(event).await?.or_fail(&format!("{} was refused", text(event, "/event/hub.event")))
    }

    /// Publishes an open or an update, and returns the version that it made.
    pub async fn versioned(&self, event: &Value) -> Seen<String> {
        let version = text(&self.publish(event).await?, "/event/context.versionId").to_owned();
        Some(version).filter(|it| !it.is_empty()).or_not_offered("the hub assigns no versions")
    }

    pub async fn context(&self) -> Seen<Reply> {
        let reply = self.send(|http| http.get(self.target.client.topic_url(&self.address))).await?;
        let is_offered = ![404, 405, 501].contains(&reply.status) && at(&reply.json, "/context.type").is_string();
        require(reply.status < 500 || reply.status == 501, format!("get-context got {}", reply.status))?;
        Some(reply).filter(|_| is_offered).or_not_offered("get-context does not say what is open")
    }

    pub async fn document(&self) -> Seen<Reply> {
        let url = format!("{}/{DISCOVERY_PATH}", self.hub_url().as_str().trim_end_matches('/'));
        self.send(|http| http.get(&url)).await
    }

    pub fn hub_url(&self) -> Url {
        self.target.client.settings.url.clone()
    }

    pub async fn clean_up(&self) {
        let (opens, subscriptions) = (std::mem::take(&mut *self.opens.lock()), self.subscriptions.lock().clone());
        let apps = std::mem::take(&mut *self.apps.lock());
        apps.iter().for_each(|app| app.answer_with(Some(200.into())));
        for open in opens.into_iter().rev() {
            let name = EventName::parse(text(&open, "/event/hub.event")).to_string().replace("-open", "-close");
            let close = self.event(&name, at(&open, "/event/context").clone());
            let _ = self.post(&with(close, "/event/hub.topic", at(&open, "/event/hub.topic").clone())).await;
        }
        for [topic, endpoint] in &subscriptions {
            let _ = self.unsubscribe(endpoint, &[("hub.topic", topic)]).await;
        }
        futures_util::future::join_all(apps.iter().map(|app| app.close(Some(CloseCode::NORMAL_CLOSURE)))).await;
    }

    /// Some hubs take subscribers of one name for the same.
    fn new_name(&self) -> String {
        format!("check-hub-{}-{}", self.check, new_id())
    }

    async fn send(&self, request: impl Fn(&reqwest::Client) -> RequestBuilder) -> Seen<Reply> {
        let client = &self.target.client;
        let request = || request(&client.settings.net.http).timeout(client.settings.timeout / 2);
        let reply: upstream::Reply =
            client.send(&self.address, request, MAX_REPLY).await.map_err(|it| Miss::Failed(it.message))?;
        Ok(Reply {
            status: reply.status().as_u16(),
            content_type: header_text(&reply, "content-type").unwrap_or_default().into(),
            body: String::from_utf8_lossy(reply.body()).into(),
            json: serde_json::from_slice(reply.body()).unwrap_or_default(),
        })
    }
}
