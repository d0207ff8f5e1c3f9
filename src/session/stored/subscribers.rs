//! Subscribers to and from their stored form.

use std::sync::Arc;

use super::format1;
use crate::{
    fhir::{Number, Person},
    session::{Session, Subscriber, SubscriberId, Whereabouts, whereabouts::LastPatient},
};

impl From<&Subscriber> for format1::Member {
    fn from(subscriber: &Subscriber) -> Self {
        let patient = match &subscriber.whereabouts.patient {
            LastPatient::Nobody => format1::LastPatient::Nobody,
            LastPatient::Known(person) => format1::LastPatient::Known(person.as_ref().into()),
            LastPatient::Unknown => format1::LastPatient::Unknown,
        };
        Self {
            id: subscriber.id.0.clone(),
            terms: (&subscriber.terms).into(),
            channel: subscriber.channel.into(),
            connection: subscriber.connection.map(Into::into),
            acknowledges: subscriber.acknowledges,
            waiting_since: subscriber.waiting_since,
            unconfirmed: subscriber.unconfirmed.iter().copied().collect(),
            whereabouts: Some(format1::Whereabouts { patient, moved_at: subscriber.whereabouts.moved_at }),
        }
    }
}

pub fn read(stored: format1::Member, session: &Session) -> Subscriber {
    let mut subscriber = Subscriber {
        id: SubscriberId(stored.id),
        terms: stored.terms.into(),
        channel: stored.channel.into(),
        connection: stored.connection.map(Into::into),
        acknowledges: stored.acknowledges,
        waiting_since: stored.waiting_since,
        unconfirmed: stored.unconfirmed.into(),
        whereabouts: Whereabouts::default(),
    };
    if let Some(format1::Whereabouts { patient, moved_at }) = stored.whereabouts {
        let patient = match patient {
            format1::LastPatient::Nobody => LastPatient::Nobody,
            format1::LastPatient::Known(person) => LastPatient::Known(Arc::new(person.into())),
            format1::LastPatient::Unknown => LastPatient::Unknown,
        };
        subscriber.whereabouts = Whereabouts { patient, moved_at };
    } else if subscriber.may_miss_events() {
        // It may have missed any open that there has been.
        let takes_opens = subscriber.terms.events.names().any(|name| name.is_open());
        let moved_at = (takes_opens && (session.latest_switch.is_some() || session.logged_out))
            .then_some(session.position.saturating_add(1));
        subscriber.whereabouts = Whereabouts { patient: LastPatient::Unknown, moved_at };
    }
    subscriber
}

impl From<&Person> for format1::Person {
    fn from(Person { id, identifiers, birth_date, name }: &Person) -> Self {
        let identifiers = identifiers.iter().map(|it| (it.system, it.value, it.is_mrn, it.is_retired)).collect();
        Self { id: *id, identifiers, birth_date: *birth_date, name: *name }
    }
}

impl From<format1::Person> for Person {
    fn from(format1::Person { id, identifiers, birth_date, name }: format1::Person) -> Self {
        let number = |(system, value, is_mrn, is_retired)| Number { system, value, is_mrn, is_retired };
        Self { id, identifiers: identifiers.into_iter().map(number).collect(), birth_date, name }
    }
}
