//! A service whose results come late. None may be applied to another opening than it worked on.

use std::{collections::VecDeque, sync::Arc};

use super::{hub::Hub, truth::Truth};
use crate::{
    fhir::{RawJson, Reference},
    protocol::{EventLimits, Profile, Request},
    session::Command,
};

pub const LIMITS: EventLimits = EventLimits { bytes: 1 << 20, depth: 100, bundle_entries: 100 };

/// The anchor and the version of each piece of work, oldest first.
#[derive(Default)]
pub struct Service(VecDeque<(Reference, Arc<str>)>);

impl Service {
    pub fn begin_work(&mut self, hub: &Hub) {
        self.0.extend(hub.session().current().map(|it| (it.anchor.clone(), it.version.clone().unwrap())));
    }

    /// Returns whether it was applied.
    pub fn send_result(&mut self, id: usize, merge: bool, hub: &mut Hub, truth: &mut Truth) -> Result<bool, String> {
        let Some((anchor, seen)) = self.0.pop_front() else { return Ok(false) };
        let mut version = Some(seen.clone());
        while let Some(named) = version {
            let answer = match hub.commit_anywhere(&Command::Publish(Request { merge, ..update(id, &anchor, &named) }))
            {
                Ok(answer) => answer,
                Err(error) => {
                    version = error.current_version;
                    continue;
                }
            };
            let prior = answer.prior_version.unwrap();
            truth.note_update(&prior, answer.version.unwrap());
            if truth.opening_of(&prior) != truth.opening_of(&seen) {
                return Err(format!("a result went into another opening of {}", anchor.as_str()));
            }
            return Ok(true);
        }
        Ok(false)
    }
}

fn update(id: usize, anchor: &Reference, version: &str) -> Request {
    let (type_name, anchor) = (anchor.type_name(), anchor.as_str());
    let put =
        format!(r#"{{"request":{{"method":"PUT"}},"resource":{{"resourceType":"Observation","id":"{}"}}}}"#, id % 3);
    let context = format!(
        r#"[{{"key":"{type_name}","reference":"{anchor}"}},{{"key":"updates","resource":{{"entry":[{put}]}}}}]"#
    );
    let event = format!(
        r#"{{"hub.topic":"t","hub.event":"{type_name}-update","context.versionId":"{version}","context":{context}}}"#
    );
    let json = RawJson::parse(&format!(r#"{{"timestamp":"","id":"result {id}","event":{event}}}"#)).unwrap();
    Request::read(&json.into(), &LIMITS, Profile::Standard).unwrap()
}
