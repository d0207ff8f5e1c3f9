//! Random opens, updates, selects, closes and retries, against a model small enough to be plainly right.

use std::{cell::Cell, sync::Arc, time::SystemTime};

use proptest::{
    prelude::*,
    test_runner::{Config, RngSeed},
};
use serde_json::{Value, json};

use super::{Channel, Command, ConnectionId, Environment, Rules, Session, SubscriberId, Terms, stored};
use crate::{
    fhir::RawJson,
    protocol::{EventLimits, Profile, Reason, Request},
};

/// Reports are numbered. Even and odd ones belong to two patients.
#[derive(Clone, Debug)]
enum Step {
    Open(u8),
    Close(u8),
    Update { report: u8, is_stale: bool, put: u8, delete: u8 },
    Select(u8, u8),
    Retry(prop::sample::Index),
}

#[derive(Clone, Debug, Default, PartialEq)]
struct Model {
    reports: Vec<Report>,
    current: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq)]
struct Report {
    id: String,
    version: String,
    /// Ids and values, in the order in which they were first added.
    content: Vec<(String, u64)>,
    selection: Vec<String>,
}

impl Model {
    fn position(&self, report: u8) -> Option<usize> {
        self.reports.iter().position(|it| it.id == report.to_string())
    }

    fn step(&mut self, step: &Step, serial: u64, version: &str) -> Result<(), Reason> {
        let missing = if self.reports.is_empty() { Reason::UnknownSession } else { Reason::ContextNotOpen };
        match *step {
            Step::Open(id) => {
                let resumed = self.position(id).map(|index| self.reports.remove(index)).unwrap_or_default();
                self.reports.push(Report { id: id.to_string(), version: version.into(), ..resumed });
                self.current = Some(id.to_string());
            }
            Step::Close(id) => {
                self.reports.retain(|it| it.id != id.to_string());
                self.current.take_if(|it| *it == id.to_string());
            }
            Step::Update { report, is_stale, put, delete } => {
                let index = self.position(report).ok_or(missing)?;
                if self.current.as_ref().is_some_and(|it| it.parse::<u8>().unwrap() % 2 != report % 2) {
                    return Err(Reason::ContextNotCurrent);
                } else if is_stale {
                    return Err(Reason::VersionConflict);
                }
                let report = &mut self.reports[index];
                report.content.retain(|(id, _)| *id != delete.to_string());
                report.selection.retain(|id| *id != delete.to_string());
                match report.content.iter_mut().find(|(id, _)| *id == put.to_string()) {
                    Some((_, value)) => *value = serial,
                    None => report.content.push((put.to_string(), serial)),
                }
                report.version = version.into();
            }
            Step::Select(report, selected) => {
                let index = self.position(report).ok_or(missing)?;
                if self.current != Some(report.to_string()) {
                    return Err(Reason::ContextNotCurrent);
                }
                self.reports[index].selection = vec![selected.to_string()];
            }
            Step::Retry(_) => {}
        }
        Ok(())
    }

    fn of(session: &Session) -> Self {
        let value =
            |json: &RawJson| serde_json::from_str::<Value>(json.text()).unwrap()["valueInteger"].as_u64().unwrap();
        let snapshot = session.snapshot();
        let reports = snapshot.contexts.iter().map(|context| Report {
            id: context.anchor.id().into(),
            version: context.version.as_deref().unwrap().into(),
            content: context.content.iter().map(|put| (put.reference.id().into(), value(&put.resource))).collect(),
            selection: context.selection.iter().map(|it| it.id().into()).collect(),
        });
        Self { reports: reports.collect(), current: snapshot.current.map(|it| it.id().into()) }
    }

    fn event(&self, step: &Step, serial: u64) -> Value {
        let anchor =
            |id: u8| json!({"key": "report", "resource": {"resourceType": "DiagnosticReport", "id": id.to_string()}});
        let (verb, version, context) = match *step {
            Step::Open(id) => {
                ("open", None, json!([anchor(id), {"key": "patient", "reference": format!("Patient/{}", id % 2)}]))
            }
            Step::Close(id) => ("close", None, json!([anchor(id)])),
            Step::Select(id, selected) => {
                ("select", None, json!([anchor(id), {"key": "select", "reference": format!("Observation/{selected}")}]))
            }
            Step::Update { report, is_stale, put, delete } => {
                let version =
                    self.position(report).filter(|_| !is_stale).map_or("stale", |it| &self.reports[it].version);
                let resource = json!({"resourceType": "Observation", "id": put.to_string(), "valueInteger": serial});
                let entries = json!([
                    {"request": {"method": "PUT"}, "resource": resource},
                    {"request": {"method": "DELETE", "url": format!("Observation/{delete}")}},
                ]);
                ("update", Some(version), json!([anchor(report), {"key": "updates", "resource": {"entry": entries}}]))
            }
            Step::Retry(_) => unreachable!("a retry repeats an earlier event"),
        };
        let event = json!({"hub.topic": "t", "hub.event": format!("DiagnosticReport-{verb}"), "context.versionId": version, "context": context});
        json!({"timestamp": "2026-01-01T00:00:00Z", "id": serial.to_string(), "event": event})
    }
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let update = (0..4_u8, prop::bool::weighted(0.2), 0..5_u8, 1..5_u8);
    let step = prop_oneof![
        2 => (0..4_u8).prop_map(Step::Open),
        1 => (0..4_u8).prop_map(Step::Close),
        5 => update.prop_map(|(report, is_stale, put, apart)| Step::Update { report, is_stale, put, delete: (put + apart) % 5 }),
        2 => (0..4_u8, 0..5_u8).prop_map(|(report, selected)| Step::Select(report, selected)),
        2 => any::<prop::sample::Index>().prop_map(Step::Retry),
    ];
    prop::collection::vec(step, 1..60)
}

fn publish(event: &Value) -> Command {
    let limits = EventLimits { bytes: 1 << 20, depth: 100, bundle_entries: 100 };
    Command::Publish(Request::read(&RawJson::from_value(event).into(), &limits, Profile::Standard).unwrap())
}

/// As a replica gets it: written out and read back.
fn stored<T: serde::Serialize + serde::de::DeserializeOwned>(value: T) -> T {
    serde_json::from_str(&serde_json::to_string(&value).unwrap()).unwrap()
}

proptest! {
    #![proptest_config(Config { cases: 64, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn a_session_and_its_replica_behave_like_the_model(steps in steps()) {
        let (mut model, mut session, mut replica) = (Model::default(), Session::new("t".into(), Default::default()), Session::new("t".into(), Default::default()));
        let (mut accepted, serial) = (Vec::new(), Cell::new(0));
        let new_id = || Arc::from(format!("v{}", serial.get()));
        let env = Environment { rules: &Rules::unlimited(), now: SystemTime::UNIX_EPOCH, new_id: &new_id, admit: &|_| Ok(()) };
        for step in steps {
            serial.set(serial.get() + 1);
            if let Step::Retry(index) = &step {
                if !accepted.is_empty() {
                    let (event, version) = index.get(&accepted);
                    let decision = session.decide(&publish(event), &env).unwrap();
                    prop_assert!(decision.changes.is_empty() && decision.answer.version == *version);
                }
                continue;
            }
            let event = model.event(&step, serial.get());
            let decision = session.decide(&publish(&event), &env).map_err(|error| error.reason);
            let version = decision.as_ref().ok().and_then(|it| it.answer.version.clone()).unwrap_or_default();
            prop_assert_eq!(decision.as_ref().err().copied(), model.step(&step, serial.get(), &version).err());
            if let Ok(decision) = decision {
                accepted.push((event, decision.answer.version));
                for change in &decision.changes {
                    session.apply(change, env.now).for_each(drop);
                    replica.apply(&stored(stored::Change::from(change)).try_into().unwrap(), env.now).for_each(drop);
                }
            }
            prop_assert_eq!(&Model::of(&session), &model);
        }
        prop_assert_eq!(Model::of(&stored(stored::Session::from(&replica)).read(&Default::default()).unwrap()), model);
    }
}

#[test]
fn a_connection_that_was_taken_for_lost_never_displaces_its_successor() {
    let (mut session, subscriber) = (Session::new("t".into(), Default::default()), SubscriberId("m".into()));
    let env = Environment {
        rules: &Rules::unlimited(),
        now: SystemTime::UNIX_EPOCH,
        new_id: &|| "id".into(),
        admit: &|_| Ok(()),
    };
    let [lost, successor] = [1, 2].map(|process| ConnectionId { process, serial: 0 });
    let terms = Terms::anonymous(Default::default());
    for command in [
        Command::Subscribe { subscriber: subscriber.clone(), terms, channel: Channel::Websocket, connection: None },
        Command::Restore { subscriber: subscriber.clone(), connection: successor },
        Command::Restore { subscriber: subscriber.clone(), connection: lost },
    ] {
        let changes = session.decide(&command, &env).unwrap().changes;
        changes.iter().for_each(|change| session.apply(change, env.now).for_each(drop));
    }
    assert_eq!(session.subscriber(&subscriber).unwrap().connection, Some(successor));
}
