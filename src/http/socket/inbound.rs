//! What a subscriber sends on its socket: acknowledgements and events. Anything else is ignored.

use bytes::Bytes;

use super::Socket;
use crate::{
    fhir::{Object, Outline},
    history::State,
    http::Audit,
    large::off_thread,
    protocol::{Access, Error, EventName, Heading, Reason, Request, SyncError, frame::Acknowledgement, read_json},
};

impl Socket {
    pub async fn receive(&mut self, frame: Bytes) {
        match Acknowledgement::read_usual(&frame) {
            Some(acknowledgement) => self.acknowledge(acknowledgement).await,
            None => Box::pin(self.receive_any(frame)).await,
        }
    }

    async fn receive_any(&mut self, frame: Bytes) {
        let Ok(json) = off_thread(frame.len(), move || read_json(&frame)).await else { return };
        let members = json.view().object().unwrap_or_default();
        if members.object("event").is_some() {
            self.publish(&json, &members).await;
        } else if let Some(acknowledgement) = Acknowledgement::read(&members) {
            self.acknowledge(acknowledgement).await;
        }
    }

    async fn acknowledge(&mut self, acknowledgement: Acknowledgement) {
        let is_first = !self.pending.acknowledges;
        let Some(sent) = self.pending.acknowledge(&acknowledgement.id) else { return };
        let state = if acknowledgement.refusal().is_some() { State::Refused } else { State::Followed };
        self.connection.note_answer(sent.in_history(), state, acknowledgement.status.unwrap_or(0));
        self.confirm(sent.receipt, is_first).await;
        if let Some(status) = acknowledgement.refusal() {
            let failure =
                self.failure(&sent.id, &sent.name, |who| format!("{who} answered {} with status {status}", sent.name));
            let failure = SyncError { is_too_long: status == 413, ..failure };
            if let Err(error) = Box::pin(self.connection.refuse(failure)).await {
                tracing::warn!(session = %self.connection.handle.address.key, reason = error.reason.name(), "cannot send a SyncError");
            }
        }
    }

    async fn publish(&mut self, json: &Outline, members: &Object<'_>) {
        let mut audit = Audit::new("websocket", "publish");
        audit.session = Some(self.connection.handle.address.key);
        let heading = Heading::glean(members);
        audit.event = Some(heading.clone());
        let outcome = self.try_publish(json, &mut audit).await;
        audit.record(&self.edge.hub.shared.metrics, outcome.as_ref().err());
        self.edge.hub.remember(&audit, outcome.as_ref().err());

        let [id, name] = [&*heading.id, &heading.name].map(|it| if it.is_empty() { "unknown" } else { it });
        let name = EventName::parse(name);
        if let Some(error) = outcome.err().filter(|_| name != EventName::SyncError) {
            let failure = self.failure(id, &name, |_| error.to_string());
            self.connection.tell(&SyncError { is_too_long: error.reason == Reason::TooLarge, ..failure });
        }
    }

    async fn try_publish(&mut self, json: &Outline, audit: &mut Audit) -> Result<(), Error> {
        let terms =
            self.connection.subscription(|subscriber| subscriber.terms.clone()).ok_or_else(Error::unknown_endpoint)?;
        (audit.who, audit.subscriber) = (Some(terms.subject), terms.name);
        let settings = self.edge.hub.settings();
        let request = Request::read(json, &settings.events, settings.rules.profile)?;
        (audit.action, audit.event) = (request.event.name.kind(), Some(Heading::of(&request.event)));
        if request.event.topic != self.connection.handle.address.topic {
            return Err(Error::invalid("event.hub.topic must be the topic that this socket subscribed to"));
        }
        terms.scopes.require(&request.event.name, Access::Write)?;
        self.connection.publish(request).await.map(|answer| audit.is_retry = answer.repeated)
    }
}
