//! Decisions about subscriptions and their connections.

use std::time::SystemTime;

use super::{
    Accepted, Change, Channel, ConnectionId, Decision, Departure, Environment, Rules, Session, Subscriber,
    SubscriberId, Terms,
};
use crate::protocol::{Access, Error, EventName, Reason, Scopes, SyncError};

impl Session {
    /// Whether [`super::Command::Expire`] would change anything.
    pub fn has_expired_parts(&self, now: SystemTime, rules: &Rules) -> bool {
        self.expired(now, rules).next().is_some() || !self.abandoned_after(&[]).is_empty()
    }

    pub(super) fn subscribe(
        &self,
        subscriber: &SubscriberId,
        terms: &Terms,
        channel: Channel,
        connection: Option<ConnectionId>,
        env: &Environment,
    ) -> Result<Decision, Error> {
        if self.subscriber(subscriber).is_some() {
            return Ok(Decision::default());
        }
        let max = env.rules.max_subscriptions;
        if self.subscribers.len() >= max {
            return Err(
                Reason::LimitReached.because(format!("a session may have at most {max} subscriptions; end one"))
            );
        }
        self.require_room(terms.events.size(), 0, env)?;
        (env.admit)(terms.events.size())?;
        let subscribed = Change::Subscribed { subscriber: subscriber.clone(), terms: terms.clone(), channel };
        let connected = connection.map(|connection| Change::Connected { subscriber: subscriber.clone(), connection });
        Ok([subscribed].into_iter().chain(connected).collect())
    }

    pub(super) fn renew(&self, id: &SubscriberId, terms: &Terms, env: &Environment) -> Result<Decision, Error> {
        let subscriber = self.require_subscriber(id)?;
        self.require_room(terms.events.size(), subscriber.terms.events.size(), env)?;
        (env.admit)(terms.events.size().saturating_sub(subscriber.terms.events.size()))?;
        let terms = Terms { name: terms.name.clone().or(subscriber.terms.name.clone()), ..terms.clone() };
        Ok(Decision::from_iter([Change::Subscribed { subscriber: id.clone(), terms, channel: subscriber.channel }]))
    }

    pub(super) fn unsubscribe(&self, id: &SubscriberId, scopes: &Scopes) -> Result<Decision, Error> {
        if !self.require_subscriber(id)?.terms.events.names().any(|name| scopes.allow(name, Access::Read)) {
            return Err(Reason::Forbidden.because(
                "to unsubscribe, the token needs a read scope for at least one of this subscription's events",
            ));
        }
        Ok(Decision::from_iter([unsubscribed(id, "unsubscribed on request")]))
    }

    pub(super) fn connect(&self, id: &SubscriberId, connection: ConnectionId) -> Result<Decision, Error> {
        self.require_subscriber(id)?;
        Ok(Decision::from_iter([Change::Connected { subscriber: id.clone(), connection }]))
    }

    pub(super) fn restore(&self, id: &SubscriberId, connection: ConnectionId) -> Decision {
        let vacant = self.subscriber(id).filter(|subscriber| subscriber.connection.is_none());
        vacant.map(|_| Change::Connected { subscriber: id.clone(), connection }).into_iter().collect()
    }

    pub(super) fn confirm(&self, id: &SubscriberId, position: u64, acknowledges: bool) -> Decision {
        let is_news = |it: &&Subscriber| it.owes_receipt_up_to(position) || (acknowledges && !it.acknowledges);
        let confirmed = Change::Confirmed { subscriber: id.clone(), position, acknowledges };
        self.subscriber(id).filter(is_news).map(|_| confirmed).into_iter().collect()
    }

    /// A connection that was already replaced or ended changes nothing, so each fault is told once.
    pub(super) fn disconnect(&self, connection: ConnectionId, departure: &Departure, env: &Environment) -> Decision {
        let Some(subscriber) = self.subscribers().find(|it| it.connection == Some(connection)) else {
            return Decision::default();
        };
        let (failure, denial) = match departure {
            Departure::Normal => (None, None),
            Departure::Abnormal(how) => {
                let name = subscriber.terms.display_name();
                let failure = SyncError::without_event(&(env.new_id)(), name, format!("{name} {how}"));
                (Some(failure), env.rules.is_ira().then_some("the connection ended abnormally"))
            }
            Departure::Unresponsive(failure) => (Some(failure.clone()), Some("an event was not acknowledged in time")),
        };
        let left = match denial.or((subscriber.channel == Channel::Grpc).then_some("the stream ended")) {
            Some(reason) => unsubscribed(&subscriber.id, reason),
            None => Change::Disconnected { subscriber: subscriber.id.clone() },
        };
        let told = failure.map(|failure| self.tell_others(&subscriber.id, &failure, env));
        told.into_iter().chain([left]).collect()
    }

    pub(super) fn tell_others(&self, culprit: &SubscriberId, failure: &SyncError, env: &Environment) -> Change {
        let event = failure.hub_event((env.new_id)(), env.now, self.topic.clone(), env.rules.profile);
        Change::Event(Accepted { except: Some(culprit.clone()), ..Accepted::new(self.in_time(event)) })
    }

    pub(super) fn expired(&self, now: SystemTime, rules: &Rules) -> impl Iterator<Item = Change> {
        let lifetime = if self.is_known() { rules.idle_timeout } else { rules.retry_window.min(rules.idle_timeout) };
        let is_idle = now.duration_since(self.last_active).is_ok_and(|it| it >= lifetime)
            && !self.is_blank()
            && !self.has_connected_subscriber();
        let subscribers = self.subscribers().filter_map(move |it| Some(unsubscribed(&it.id, it.expiry(now, rules)?)));
        subscribers.chain(is_idle.then_some(Change::Expired))
    }

    /// After a logout, streams do not keep the contexts once the last socket has left. With no stream
    /// either, [`Self::apply`] discards them itself. The first release knows only that case, so this is written out.
    pub(super) fn abandoned_after(&self, changes: &[Change]) -> Vec<Change> {
        let name = changes.iter().find_map(|change| Some(&self.event_of(change)?.name));
        let is_logged_out =
            name == Some(&EventName::UserLogout) || (self.logged_out && !name.is_some_and(EventName::is_open));
        let is_connected_after = |it: &&Subscriber| {
            changes.iter().fold(it.connection.is_some(), |was, change| match change {
                Change::Connected { subscriber, .. } if *subscriber == it.id => true,
                Change::Disconnected { subscriber } | Change::Unsubscribed { subscriber, .. }
                    if *subscriber == it.id =>
                {
                    false
                }
                _ => was,
            })
        };
        let channels = || self.subscribers().filter(is_connected_after).map(|it| it.channel);
        if !is_logged_out || channels().any(|it| it == Channel::Websocket) || channels().next().is_none() {
            return Vec::new();
        }
        self.anchors().cloned().map(Change::Evicted).collect()
    }

    fn require_subscriber(&self, id: &SubscriberId) -> Result<&Subscriber, Error> {
        self.subscriber(id).ok_or_else(Error::unknown_endpoint)
    }
}

fn unsubscribed(subscriber: &SubscriberId, reason: &str) -> Change {
    Change::Unsubscribed { subscriber: subscriber.clone(), reason: reason.into() }
}
