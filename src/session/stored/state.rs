//! A whole session to and from its stored form.

use std::sync::Arc;

use super::{format1, read_optional, read_reference, read_references, write_references};
use crate::{
    protocol::{Error, Event, Put},
    session::{Answer, Context, Replayed, Retries, Session, Subscriber, SubscriberId, Switch},
};

impl From<&Session> for format1::Session {
    fn from(session: &Session) -> Self {
        Self {
            topic: session.topic.clone(),
            contexts: session.contexts.values().map(|it| (it.anchor.as_str().into(), it.as_ref().into())).collect(),
            current: session.current.as_ref().map(|it| it.as_str().into()),
            replay: session.replay.iter().map(Into::into).collect(),
            latest_open_time: session.latest_open_time,
            latest_switch: session.latest_switch.as_ref().map(Into::into),
            logged_out: session.logged_out,
            members: session.subscribers.values().map(|it| (it.id.0.clone(), it.into())).collect(),
            endings: session.endings.iter().map(|(position, event)| (*position, event.to_json())).collect(),
            retries: session.retries.iter().map(|(request, answer)| (request.into(), answer.into())).collect(),
            position: session.position,
            last_active: session.last_active,
        }
    }
}

impl format1::Session {
    pub fn read(self) -> Result<Session, Error> {
        let mut session = Session {
            current: self.current.as_deref().map(read_reference).transpose()?,
            replay: self.replay.into_iter().map(TryInto::try_into).collect::<Result<_, _>>()?,
            latest_open_time: self.latest_open_time,
            latest_switch: self.latest_switch.map(TryInto::try_into).transpose()?,
            logged_out: self.logged_out,
            subscribers: self.members.into_values().map(Subscriber::from).map(|it| (it.id.clone(), it)).collect(),
            retries: read_retries(self.retries)?,
            position: self.position,
            last_active: self.last_active,
            ..Session::new(self.topic)
        };
        for context in self.contexts.into_values() {
            let context = Context::try_from(context)?;
            session.context_bytes += context.size();
            session.contexts.insert(context.anchor.clone(), Arc::new(context));
        }
        for (position, event) in self.endings {
            session.endings.insert(position, Event::read(&event)?);
        }
        Ok(session)
    }
}

impl From<&Context> for format1::Context {
    fn from(context: &Context) -> Self {
        let put = |put: &Put| format1::Put {
            reference: put.reference.as_str().into(),
            resource: put.resource.clone(),
            full_url: put.full_url.clone(),
        };
        Self {
            anchor: context.anchor.as_str().into(),
            version: context.version.clone(),
            opened: context.opened.to_json(),
            content: context.content.iter().map(put).collect(),
            selection: write_references(&context.selection),
            first_opened: context.first_opened.as_ref().map(Event::to_json),
        }
    }
}

impl TryFrom<format1::Context> for Context {
    type Error = Error;

    fn try_from(stored: format1::Context) -> Result<Self, Error> {
        let put = |format1::Put { reference, resource, full_url }| {
            Ok(Put { reference: read_reference(&reference)?, resource, full_url })
        };
        Ok(Self {
            anchor: read_reference(&stored.anchor)?,
            version: stored.version,
            opened: Event::read(&stored.opened)?,
            content: stored.content.into_iter().map(put).collect::<Result<_, Error>>()?,
            selection: read_references(&stored.selection)?,
            first_opened: read_optional(stored.first_opened)?,
        })
    }
}

impl From<&Replayed> for format1::Replayed {
    fn from(replayed: &Replayed) -> Self {
        Self {
            event: replayed.event.to_json(),
            closed: write_references(&replayed.closed),
            overtaken_by: replayed.overtaken_by.iter().cloned().collect(),
        }
    }
}

impl TryFrom<format1::Replayed> for Replayed {
    type Error = Error;

    fn try_from(stored: format1::Replayed) -> Result<Self, Error> {
        Ok(Self {
            event: Event::read(&stored.event)?,
            closed: read_references(&stored.closed)?,
            overtaken_by: stored.overtaken_by.into_iter().collect(),
        })
    }
}

impl From<&Switch> for format1::Switch {
    fn from(switch: &Switch) -> Self {
        Self {
            event: switch.event.to_json(),
            fingerprint: switch.fingerprint.map(Into::into),
            disputed: switch.disputed,
        }
    }
}

impl TryFrom<format1::Switch> for Switch {
    type Error = Error;

    fn try_from(format1::Switch { event, fingerprint, disputed }: format1::Switch) -> Result<Self, Error> {
        Ok(Self { event: Event::read(&event)?, fingerprint: fingerprint.map(Into::into), disputed })
    }
}

impl From<&Subscriber> for format1::Member {
    fn from(subscriber: &Subscriber) -> Self {
        Self {
            id: subscriber.id.0.clone(),
            terms: (&subscriber.terms).into(),
            channel: subscriber.channel.into(),
            connection: subscriber.connection.map(Into::into),
            acknowledges: subscriber.acknowledges,
            waiting_since: subscriber.waiting_since,
            unconfirmed: subscriber.unconfirmed.iter().copied().collect(),
        }
    }
}

impl From<format1::Member> for Subscriber {
    fn from(stored: format1::Member) -> Self {
        Self {
            id: SubscriberId(stored.id),
            terms: stored.terms.into(),
            channel: stored.channel.into(),
            connection: stored.connection.map(Into::into),
            acknowledges: stored.acknowledges,
            waiting_since: stored.waiting_since,
            unconfirmed: stored.unconfirmed.into(),
        }
    }
}

impl From<&Answer> for format1::Answer {
    fn from(answer: &Answer) -> Self {
        Self {
            version: answer.version.clone(),
            prior_version: answer.prior_version.clone(),
            dropped: write_references(&answer.dropped),
        }
    }
}

fn read_retries(stored: Vec<(format1::Fingerprint, format1::Answer)>) -> Result<Retries, Error> {
    let mut retries = Retries::default();
    for (request, format1::Answer { version, prior_version, dropped }) in stored {
        let answer = Answer { version, prior_version, dropped: read_references(&dropped)?, repeated: false };
        retries.remember(request.into(), answer);
    }
    Ok(retries)
}
