//! What `fuzz/` does with an input: reads it as each edge would, and plays the result into a session.
//!
//! Each function panics if the outcome breaks a rule.

#![allow(clippy::unwrap_used)]

use std::time::{Duration, SystemTime};

use serde_json::Value;

use crate::{
    cluster::record::{self, Record},
    fhir::{
        Person, RawJson, Reference, Release,
        finding::{Reader, Setting},
    },
    hub::new_id,
    protocol::{
        Current, Event, EventLimits, Mode, Notice, Profile, Request, SubscriptionRequest, SyncError, compose,
        frame::{self, Acknowledgement},
        read_json,
    },
    session::{Accepted, Change, Channel, Command, Environment, Rules, Session, SubscriberId, Terms, stored},
};

type Target = fn(&[u8]);

/// By the names of their folders in `fuzz/seeds`.
pub const TARGETS: [(&str, Target); 6] = [
    ("events", events),
    ("subscription_form", subscription_form),
    ("socket_frame", socket_frame),
    ("upstream_replies", upstream_replies),
    ("stored_records", stored_records),
    ("findings", findings),
];

const TOPIC: &str = "reading-room-7f3a";
const LIMITS: EventLimits = EventLimits { bytes: 1 << 16, depth: 100, bundle_entries: 100 };

/// Each line is the body of a POST. A version in it counts as the current one.
fn events(input: &[u8]) {
    for profile in [Profile::Standard, Profile::Ira] {
        let mut session = Session::new(TOPIC.into(), Default::default());
        for json in lines(input).filter_map(|line| read_json(line).ok()) {
            let Ok(mut request) = Request::read(&json, &LIMITS, profile) else { continue };
            require_agreement_with_serde(&json.json);
            let current = request.event.action().anchor().and_then(|anchor| session.context(anchor)?.version.clone());
            request.event.version = request.event.version.and(current);
            run(&mut session, &Command::Publish(request), profile);
        }
        show(&session);
    }
}

fn subscription_form(input: &[u8]) {
    SubscriptionRequest::is_form(input);
    if let Ok(SubscriptionRequest { topic, mode: Mode::Subscribe { events, lease_seconds, .. } }) =
        SubscriptionRequest::read(input, Profile::Standard)
    {
        let confirmation = frame::confirmation(&topic, &events, lease_seconds.unwrap_or(1));
        assert_eq!(confirmation.view().object().unwrap().string("hub.topic").unwrap(), *topic);
    }
}

/// A frame from a subscriber. One that holds an event is read as [`events`] reads it.
fn socket_frame(input: &[u8]) {
    if let Ok(json) = read_json(input) {
        require_agreement_with_serde(&json.json);
        Acknowledgement::read(&json.view().object().unwrap_or_default());
    }
}

/// Each line is a frame from an upstream hub, or its answer to get-context.
fn upstream_replies(input: &[u8]) {
    let (mut session, now) = (Session::new(TOPIC.into(), Default::default()), SystemTime::now());
    for line in lines(input) {
        if let Notice::Event(event) = Notice::read(line, TOPIC, &LIMITS) {
            session.fit(&event);
            session.mirrored(Accepted::new(event), 3).iter().for_each(|change| apply(&mut session, change, now));
        } else if let Ok(json) = read_json(line)
            && json.shape.depth <= LIMITS.depth
            && let Ok(current) = Current::read(&json, &TOPIC.into(), new_id, now)
        {
            session.adopt(&current, now);
            current.contexts.iter().any(|fetched| session.differs_from(fetched));
        }
    }
    show(&session);
}

/// Each line ends in a message of the stream, as in `tests/samples`.
fn stored_records(input: &[u8]) {
    let mut session = Session::new(TOPIC.into(), Default::default());
    for message in lines(input).filter_map(|line| line.splitn(3, |byte| *byte == b' ').last()) {
        if let Ok(stored) = record::decode_session(message, &Default::default()) {
            session = stored;
        } else if let Ok(record) = record::decode::<Record>(message) {
            record.changes.iter().for_each(|change| apply(&mut session, change, record.at));
        }
    }
    show(&session);
    run(&mut session, &Command::Expire, Profile::Standard);
}

/// Each line is a resource. What an Observation reads as must read the same once it is written over it.
fn findings(input: &[u8]) {
    let resources = lines(input).filter_map(|line| Some(read_json(line).ok()?.json));
    let named = |json: RawJson| Some((Reference::of(&json.view().object()?)?, json));
    let resources: Vec<_> = resources.filter_map(named).collect();
    let read = |among: &[(Reference, RawJson)], observation: &RawJson| {
        let lookup = |name: &str| among.iter().rfind(|(it, _)| it.as_str() == name).map(|(_, json)| json);
        Reader::new(&lookup, input.len()).finding(observation)
    };
    for (_, observation) in resources.iter().filter(|(it, _)| it.type_name() == "Observation") {
        let Some(finding) = read(&resources, observation) else { continue };
        for release in [Release::R4, Release::R5] {
            let setting = Setting { release, patient: None, studies: &[] };
            let written = finding.write(&setting, "u", "now", Some((observation, &finding)));
            let again = RawJson::parse(written.observation.text()).unwrap();
            let again = read(&[resources.clone(), written.selections].concat(), &again).unwrap();
            assert_eq!((&again.concept, &again.measurements), (&finding.concept, &finding.measurements));
            assert_eq!(
                (&again.label, &again.body_site, &again.note),
                (&finding.label, &finding.body_site, &finding.note)
            );
        }
    }
}

fn lines(input: &[u8]) -> impl Iterator<Item = &[u8]> {
    input.split(|byte| *byte == b'\n')
}

/// Whatever a session accepts must survive being stored.
fn run(session: &mut Session, command: &Command, profile: Profile) {
    let (now, hour) = (SystemTime::now(), Duration::from_secs(3600));
    let rules = Rules {
        profile,
        suspended_updates: false,
        max_bytes: 1 << 16,
        max_contexts: 3,
        max_subscriptions: 3,
        connect_timeout: hour,
        idle_timeout: hour,
        retry_window: hour,
    };
    let decision = session.decide(command, &Environment { rules: &rules, now, new_id: &new_id, admit: &|_| Ok(()) });
    for change in decision.unwrap_or_default().changes {
        let stored: stored::Change = record::decode(&record::encode(&stored::Change::from(&change)).unwrap()).unwrap();
        apply(session, &stored.try_into().unwrap(), now);
    }
}

fn apply(session: &mut Session, change: &Change, at: SystemTime) {
    session.apply(change, at).for_each(drop);
    if let Change::Event(Accepted { event, .. }) = change {
        require_readable(event);
    }
}

/// Writes all that a session shows of itself: its replay, get-context and a checkpoint.
fn show(session: &Session) {
    session.size();
    let events = vec!["Patient-open".into(), "ImagingStudy-open".into()].into();
    let terms = Terms::anonymous(events);
    let (mut joined, id) = (session.clone(), SubscriberId("joiner".into()));
    let subscribed = Change::Subscribed { subscriber: id.clone(), terms, channel: Channel::Websocket };
    joined.apply(&subscribed, SystemTime::now()).for_each(drop);
    for replayed in joined.replay_for(joined.subscriber(&id).unwrap()) {
        require_readable(&replayed.event().unwrap());
    }
    if let Some(context) = session.current() {
        RawJson::parse(compose::current_context(context.opened(), None, Some(context.content.iter().collect())).text())
            .unwrap();
    }
    record::decode_session(&record::encode_session(session).unwrap(), &Default::default()).unwrap();
}

fn require_readable(event: &Event) {
    let again = Event::read(&RawJson::parse(event.to_json().text()).unwrap()).unwrap();
    assert_eq!((&again.id, &again.name, again.context()), (&event.id, &event.name, event.context()));
    SyncError::read(event);
    for resource in event.entries().iter().map(|entry| entry.view()) {
        let systems = Default::default();
        Person::new(None, &resource, &systems);
        let _ = (resource.mrn(&systems), resource.study_instance_uid(), resource.study_accession_number(&systems));
    }
}

/// Subscribers parse the whole text, so the hub must see in it what they see.
fn require_agreement_with_serde(json: &RawJson) {
    if let Ok(value) = serde_json::from_str::<Value>(json.text()) {
        assert_eq!((json.view().rebuild().unwrap(), json.outline().view().rebuild().unwrap()), (value.clone(), value));
    }
}

/// The seeds of each target include every input that has shown a fault.
#[test]
fn every_seed_keeps_the_rules() {
    for (name, target) in TARGETS {
        for seed in std::fs::read_dir(format!("{}/fuzz/seeds/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap() {
            target(&std::fs::read(seed.unwrap().path()).unwrap());
        }
    }
}

/// Senders' oddities are mostly well-formed values in the wrong place, which random bytes seldom make.
#[test]
fn findings_keep_the_rules_with_their_parts_swapped() {
    fn places(value: &Value, at: String, all: &mut Vec<String>) {
        let members = value.as_object().into_iter().flatten().map(|(name, it)| (name.clone(), it));
        let items = value.as_array().into_iter().flatten().enumerate().map(|(index, it)| (index.to_string(), it));
        members.chain(items).for_each(|(step, it)| places(it, format!("{at}/{step}"), all));
        all.push(at);
    }
    let folder = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/fuzz/seeds/findings")).unwrap();
    let paths: std::collections::BTreeSet<_> = folder.map(|it| it.unwrap().path()).collect();
    let read = |path| std::fs::read_to_string(path).unwrap().lines().map(|it| it.parse::<Value>().unwrap()).collect();
    let (seeds, mut rng): (Vec<Value>, _) = (paths.iter().map(read).collect(), fastrand::Rng::with_seed(13));
    let place_in = |value: &Value, rng: &mut fastrand::Rng| {
        let mut all = Vec::new();
        places(value, String::new(), &mut all);
        all.pop();
        rng.choice(all).unwrap()
    };
    for _ in 0..1000 {
        let mut resources = rng.choice(&seeds).unwrap().clone();
        for _ in 0..rng.usize(1..5) {
            let (donor, to) = (rng.choice(&seeds).unwrap(), place_in(&resources, &mut rng));
            *resources.pointer_mut(&to).unwrap() = donor.pointer(&place_in(donor, &mut rng)).unwrap().clone();
        }
        findings(Vec::from_iter(resources.as_array().unwrap().iter().map(Value::to_string)).join("\n").as_bytes());
    }
}
