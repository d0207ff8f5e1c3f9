//! Decisions about subscriptions and their connections.

use std::time::SystemTime;

use super::{
    Accepted, Change, Channel, ConnectionId, Decision, Departure, Member, MemberId, Moment, Rules, Session, Terms,
};
use crate::protocol::{Access, Error, Reason, Scopes, SyncError};

impl Session {
    /// Whether [`super::Command::Expire`] would change anything.
    pub fn has_expired_parts(&self, now: SystemTime, rules: &Rules) -> bool {
        self.expired(now, rules).next().is_some()
    }

    pub(super) fn subscribe(
        &self,
        member: &MemberId,
        terms: &Terms,
        channel: Channel,
        connection: Option<ConnectionId>,
        moment: &Moment,
    ) -> Result<Decision, Error> {
        if self.member(member).is_some() {
            return Ok(Decision::default());
        }
        let max = moment.rules.max_subscriptions;
        if self.members.len() >= max {
            return Err(Reason::LimitReached.because(format!("a session may have {max} subscriptions; end one")));
        }
        self.require_room(terms.events.size(), 0, moment)?;
        (moment.admit)(terms.events.size())?;
        let subscribed = Change::Subscribed { member: member.clone(), terms: terms.clone(), channel };
        let connected = connection.map(|connection| Change::Connected { member: member.clone(), connection });
        Ok([subscribed].into_iter().chain(connected).collect())
    }

    pub(super) fn renew(&self, id: &MemberId, terms: &Terms, moment: &Moment) -> Result<Decision, Error> {
        let member = self.require_member(id)?;
        self.require_room(terms.events.size(), member.terms.events.size(), moment)?;
        (moment.admit)(terms.events.size().saturating_sub(member.terms.events.size()))?;
        let terms = Terms { name: terms.name.clone().or(member.terms.name.clone()), ..terms.clone() };
        Ok(Decision::from_iter([Change::Subscribed { member: id.clone(), terms, channel: member.channel }]))
    }

    pub(super) fn unsubscribe(&self, id: &MemberId, scopes: &Scopes) -> Result<Decision, Error> {
        if !self.require_member(id)?.terms.events.names().any(|name| scopes.allow(name, Access::Read)) {
            return Err(Reason::Forbidden.because("the token may read none of this subscription's events"));
        }
        Ok(Decision::from_iter([unsubscribed(id, "unsubscribed on request")]))
    }

    pub(super) fn connect(&self, id: &MemberId, connection: ConnectionId) -> Result<Decision, Error> {
        self.require_member(id)?;
        Ok(Decision::from_iter([Change::Connected { member: id.clone(), connection }]))
    }

    pub(super) fn restore(&self, id: &MemberId, connection: ConnectionId) -> Decision {
        let vacant = self.member(id).filter(|member| member.connection.is_none());
        vacant.map(|_| Change::Connected { member: id.clone(), connection }).into_iter().collect()
    }

    pub(super) fn confirm(&self, id: &MemberId, position: u64, acknowledges: bool) -> Decision {
        let is_news = |member: &&Member| {
            member.unconfirmed.front().is_some_and(|oldest| *oldest <= position)
                || (acknowledges && !member.acknowledges)
        };
        let confirmed = Change::Confirmed { member: id.clone(), position, acknowledges };
        self.member(id).filter(is_news).map(|_| confirmed).into_iter().collect()
    }

    /// A connection that was already replaced or ended changes nothing, so each fault is told once.
    pub(super) fn disconnect(&self, connection: ConnectionId, departure: &Departure, moment: &Moment) -> Decision {
        let Some(member) = self.members().find(|it| it.connection == Some(connection)) else {
            return Decision::default();
        };
        let (failure, denial) = match departure {
            Departure::Normal => (None, None),
            Departure::Abnormal(how) => {
                let name = member.terms.display_name();
                let failure = SyncError::without_event(&(moment.new_id)(), name, format!("{name} {how}"));
                (Some(failure), moment.rules.is_ira().then_some("the connection ended abnormally"))
            }
            Departure::Unresponsive(failure) => (Some(failure.clone()), Some("an event was not acknowledged in time")),
        };
        let left = match denial.or((member.channel == Channel::Grpc).then_some("the stream ended")) {
            Some(reason) => unsubscribed(&member.id, reason),
            None => Change::Disconnected { member: member.id.clone() },
        };
        let told = failure.map(|failure| self.tell_others(&member.id, &failure, moment));
        told.into_iter().chain([left]).collect()
    }

    pub(super) fn tell_others(&self, culprit: &MemberId, failure: &SyncError, moment: &Moment) -> Change {
        let event = failure.hub_event((moment.new_id)(), moment.now, self.topic.clone(), moment.rules.profile);
        Change::Event(Accepted { except: Some(culprit.clone()), ..Accepted::new(self.in_time(event)) })
    }

    pub(super) fn expired(&self, now: SystemTime, rules: &Rules) -> impl Iterator<Item = Change> {
        let lifetime = if self.is_known() { rules.idle_timeout } else { rules.retry_window.min(rules.idle_timeout) };
        let is_idle = now.duration_since(self.last_active).is_ok_and(|it| it >= lifetime)
            && !self.is_blank()
            && !self.has_connected_member();
        let members = self.members().filter_map(move |it| Some(unsubscribed(&it.id, it.expiry(now, rules)?)));
        members.chain(is_idle.then_some(Change::Expired))
    }

    fn require_member(&self, id: &MemberId) -> Result<&Member, Error> {
        self.member(id).ok_or_else(Error::unknown_endpoint)
    }
}

fn unsubscribed(member: &MemberId, reason: &str) -> Change {
    Change::Unsubscribed { member: member.clone(), reason: reason.into() }
}
