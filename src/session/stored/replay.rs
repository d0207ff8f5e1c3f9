//! The replay to and from its stored form.
//!
//! It is written twice: `replay` has the published opens, as every release reads them, and
//! `last_opens` adds the implied ones. Of a closed context, only the opens that it implied are stored.

use std::sync::Arc;

use super::{format1, read_references};
use crate::{
    fhir::ResourceType,
    protocol::{Error, Event, EventName, timestamp},
    session::{Open, Replay, Replayed, Session, Shown},
};

impl From<&Replayed> for format1::LastOpen {
    fn from(replayed: &Replayed) -> Self {
        let implied = replayed.implied_by.as_ref().and_then(|source| {
            let patient = replayed.open.patient.as_deref().map(Into::into);
            Some(format1::Implied { event: replayed.event()?.to_json(), by: source.to_string(), patient })
        });
        Self { implied, position: replayed.position, doubted: replayed.is_doubted, closed: replayed.is_closed }
    }
}

pub fn write_published(Replay(all): &Replay) -> Vec<format1::Replayed> {
    let write = |published: &Replayed| {
        let open = &published.open;
        let is_still_implied = |resource_type: &ResourceType| {
            let is_of_type = |it: &Replayed| it.shown.as_ref().is_some_and(|it| it.resource_type == *resource_type);
            all.iter().any(|it| is_of_type(it) && it.implied_by.as_ref() == Some(&open.event.name) && !it.is_closed)
        };
        let gone = open.implied_types().filter(|it| !is_still_implied(it));
        let overtakers = all.iter().filter(|it| {
            let is_a_patient = it.shown.as_ref().is_some_and(|it| it.resource_type == ResourceType::PATIENT);
            is_a_patient && it.position > published.position && it.open.is_about_another_patient_than(open)
        });
        format1::Replayed {
            event: open.event.to_json(),
            closed: gone.filter_map(|it| Some(open.entry_for(it)?.target.as_ref()?.as_str().into())).collect(),
            overtaken_by: overtakers.filter_map(|it| Some(it.implied_by.as_ref()?.to_string())).collect(),
        }
    };
    all.iter().filter(|it| it.implied_by.is_none()).map(write).collect()
}

/// `session` has its contexts already.
pub fn read(
    published: Vec<format1::Replayed>,
    last_opens: Option<Vec<format1::LastOpen>>,
    session: &Session,
) -> Result<Replay, Error> {
    let Some(last_opens) = last_opens else { return read_published_alone(&published, session) };
    let mut published = published.iter();
    let read = |format1::LastOpen { implied, position, doubted, closed }| {
        let (open, implied_by) = match implied {
            Some(format1::Implied { event, by, patient }) => {
                let mut open = Open::new(Event::read(&event)?, None, None, &session.systems);
                open.patient = patient.map(|it| Arc::new(it.into()));
                (Arc::new(open), Some(EventName::parse(&by)))
            }
            None => {
                (open_of(published.next().ok_or_else(|| Error::invalid("a stored open is missing"))?, session)?, None)
            }
        };
        let shown = open.anchor_type().and_then(|it| Shown::of(&open, it));
        Ok(Replayed { open, implied_by, shown, position, is_doubted: doubted, is_closed: closed })
    };
    last_opens.into_iter().map(read).collect::<Result<_, _>>().map(Replay)
}

/// What happened between these opens is not known, so each puts those before it in doubt.
fn read_published_alone(published: &[format1::Replayed], session: &Session) -> Result<Replay, Error> {
    let mut replay = Replay::default();
    for stored in published {
        let (open, closed) = (open_of(stored, session)?, read_references(&stored.closed)?);
        let time = timestamp::read(&open.event.timestamp);
        let later_ending = session.endings.iter().find(|(_, it)| timestamp::read(&it.timestamp) > time);
        let position = later_ending.map_or(session.position, |(position, _)| position.saturating_sub(1));
        replay.doubt(|_| true);
        replay.record(&open, position);
        // Only the current one is known to be the latest.
        replay.doubt(|_| session.current.is_none());
        for implied in replay.0.iter_mut().filter(|it| it.implied_by.is_some() && Arc::ptr_eq(&it.open, &open)) {
            implied.is_closed = implied.shown.as_ref().is_some_and(|it| closed.contains(&it.anchor));
            implied.is_doubted |= implied.is_closed;
        }
        replay.0.extend(stored.overtaken_by.iter().filter_map(|source| {
            let (implied_by, shown) = (Some(EventName::parse(source)), Some(Shown::of(&open, ResourceType::PATIENT)?));
            Some(Replayed { open: open.clone(), implied_by, shown, position, is_doubted: true, is_closed: true })
        }));
    }
    Ok(replay)
}

fn open_of(stored: &format1::Replayed, session: &Session) -> Result<Arc<Open>, Error> {
    let event = Event::read(&stored.event)?;
    Ok(match event.action().anchor().and_then(|anchor| session.context(anchor)) {
        Some(context) => context.latest_open.clone(),
        None => Arc::new(Open::new(event, None, None, &session.systems)),
    })
}
