//! A whole session to and from its stored form.

use std::sync::Arc;

use super::{format1, read_key, read_reference, read_references, replay, subscribers, write_references};
use crate::{
    fhir::{ResourceType, Systems},
    protocol::{Error, Event, Put, RetryKey, timestamp},
    session::{Answer, Context, Open, Retries, Revisions, Session, Switch, Unseen, version::OpeningId},
};

impl From<&Session> for format1::Session {
    fn from(session: &Session) -> Self {
        Self {
            topic: session.topic.clone(),
            contexts: session.contexts.values().map(|it| (it.anchor.as_str().into(), it.as_ref().into())).collect(),
            current: session.current.as_ref().map(|it| it.as_str().into()),
            replay: replay::write_published(&session.replay),
            last_opens: Some(session.replay.0.iter().map(Into::into).collect()),
            latest_ending_time: session.latest_ending_time,
            latest_open_time: session.latest_open_time,
            latest_switch: session.latest_switch.as_ref().map(Into::into),
            logged_out: session.logged_out,
            members: session.subscribers.values().map(|it| (it.id.0.clone(), it.into())).collect(),
            endings: session.endings.iter().map(|(position, event)| (*position, event.to_json())).collect(),
            retries: session.retries.iter().map(write_retry).collect(),
            position: session.position,
            last_active: session.last_active,
        }
    }
}

impl format1::Session {
    pub fn read(self, systems: &Arc<Systems>) -> Result<Session, Error> {
        let mut session = Session {
            current: self.current.as_deref().map(read_reference).transpose()?,
            latest_open_time: self.latest_open_time,
            latest_switch: self.latest_switch.map(TryInto::try_into).transpose()?,
            logged_out: self.logged_out,
            retries: read_retries(self.retries)?,
            position: self.position,
            last_active: self.last_active,
            ..Session::new(self.topic, systems.clone())
        };
        for context in self.contexts.into_values() {
            let context = read_context(context, systems)?;
            session.context_bytes += context.size();
            session.contexts.insert(context.anchor.clone(), Arc::new(context));
        }
        for (position, event) in self.endings {
            session.endings.insert(position, Event::read(&event)?);
        }
        session.latest_ending_time = self.latest_ending_time.or_else(|| {
            let kept = session.endings.values().chain(session.latest_switch.iter().map(|it| &it.event));
            kept.filter(|it| it.name.is_ending()).filter_map(|it| timestamp::read(&it.timestamp)).max()
        });
        session.replay = replay::read(self.replay, self.last_opens, &session)?;
        for member in self.members.into_values() {
            let subscriber = subscribers::read(member, &session);
            session.subscribers.insert(subscriber.id.clone(), subscriber);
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
        let earlier = &context.earlier_opens;
        let first = earlier.iter().find(|it| it.patient.is_some());
        let first = first.or(earlier.first().filter(|_| context.latest_open.patient.is_none()));
        let is_first_all = first.is_some() && earlier.len() == 1;
        Self {
            anchor: context.anchor.as_str().into(),
            version: context.version.clone(),
            opened: context.opened().to_json(),
            content: context.content.iter().map(put).collect(),
            selection: write_references(&context.selection),
            revisions: Some((&context.revisions).into()),
            first_opened: first.map(|it| it.event.to_json()),
            earlier_opens: earlier.iter().filter(|_| !is_first_all).map(|it| it.event.to_json()).collect(),
        }
    }
}

impl format1::Context {
    /// Without what only further requests would need. An earlier open stays if the latest has left its patient out.
    pub fn at_its_end(context: &Context) -> Self {
        let names_a_patient = |open: &Arc<Open>| open.event.entry_for(ResourceType::PATIENT).is_some();
        let earlier =
            context.earlier_opens.iter().rfind(|it| names_a_patient(it) && !names_a_patient(&context.latest_open));
        Self {
            revisions: None,
            first_opened: earlier.map(|it| it.event.to_json()),
            earlier_opens: Vec::new(),
            ..context.into()
        }
    }

    pub fn read(self, systems: &Systems) -> Result<Context, Error> {
        read_context(self, systems)
    }
}

fn read_context(stored: format1::Context, systems: &Systems) -> Result<Context, Error> {
    let put = |format1::Put { reference, resource, full_url }| {
        Ok(Put { reference: read_reference(&reference)?, resource, full_url })
    };
    let earlier = if stored.earlier_opens.is_empty() { stored.first_opened.as_slice() } else { &stored.earlier_opens };
    let mut earlier_opens: Vec<Arc<Open>> = Vec::new();
    let read_open = |event, earlier: &[Arc<Open>]| {
        Ok::<_, Error>(Arc::new(Open::new(Event::read(event)?, earlier.last().map(AsRef::as_ref), None, systems)))
    };
    for event in earlier {
        earlier_opens.push(read_open(event, &earlier_opens)?);
    }
    let mut context = Context {
        anchor: read_reference(&stored.anchor)?,
        version: stored.version,
        latest_open: read_open(&stored.opened, &earlier_opens)?,
        earlier_opens,
        content: stored.content.into_iter().map(put).collect::<Result<_, Error>>()?,
        selection: read_references(&stored.selection)?,
        revisions: Revisions::default(),
        unseen: Unseen::Nothing,
    };
    context.revisions = stored.revisions.map_or_else(|| revisions_after_a_gap(&context), Into::into);
    Ok(context)
}

/// The versions that a context still names are its own, and what they changed is not known.
fn revisions_after_a_gap(context: &Context) -> Revisions {
    let mut revisions = Revisions::default();
    let earlier = context.opens().filter_map(|it| it.event.version.as_ref());
    earlier.chain(&context.version).for_each(|version| revisions.add(version));
    revisions.note_gap();
    revisions
}

impl From<&Revisions> for format1::Revisions {
    fn from(Revisions { opening, versions, latest, changed, gap_until }: &Revisions) -> Self {
        Self {
            opening: opening.map(|it| it.0),
            versions: versions.iter().copied().collect(),
            latest: *latest,
            changed: changed.iter().map(|(resource, revision)| (*resource, *revision)).collect(),
            gap_until: *gap_until,
        }
    }
}

impl From<format1::Revisions> for Revisions {
    fn from(format1::Revisions { opening, versions, latest, changed, gap_until }: format1::Revisions) -> Self {
        let (opening, changed) = (opening.map(OpeningId), changed.into_iter().collect());
        Self { opening, versions: versions.into(), latest, changed, gap_until }
    }
}

impl From<&Switch> for format1::Switch {
    fn from(Switch { event, key, disputed }: &Switch) -> Self {
        let (fingerprint, by_value) = (key.map(|it| it.exact.into()), key.and_then(|it| it.by_value).map(Into::into));
        Self { event: event.to_json(), fingerprint, disputed: *disputed, by_value }
    }
}

impl TryFrom<format1::Switch> for Switch {
    type Error = Error;

    fn try_from(format1::Switch { event, fingerprint, disputed, by_value }: format1::Switch) -> Result<Self, Error> {
        Ok(Self { event: Event::read(&event)?, key: fingerprint.map(|it| read_key(it, by_value)), disputed })
    }
}

fn write_retry((key, answer): &(RetryKey, Answer)) -> (format1::Fingerprint, format1::Answer) {
    let answer = format1::Answer {
        version: answer.version.clone(),
        prior_version: answer.prior_version.clone(),
        dropped: write_references(&answer.dropped),
        by_value: key.by_value.map(Into::into),
    };
    (key.exact.into(), answer)
}

fn read_retries(stored: Vec<(format1::Fingerprint, format1::Answer)>) -> Result<Retries, Error> {
    let mut retries = Retries::default();
    for (exact, format1::Answer { version, prior_version, dropped, by_value }) in stored {
        let answer = Answer { version, prior_version, dropped: read_references(&dropped)?, repeated: false };
        retries.remember(read_key(exact, by_value), answer);
    }
    Ok(retries)
}
