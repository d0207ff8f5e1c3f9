//! What all processes agree on, each as one entry that changes by compare-and-set.
//!
//! Its keys and values are part of the stored format, which `docs/stored-format.md` describes.

use std::{
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::{
    Name, Revision, Work,
    groups::{Groups, KnownGroups},
    openings::AnchorRecord,
    signals::Signal,
    task::Stage,
};
use crate::{fhir::Reference, protocol::Error};

/// How long a claim on a task, or a stage that is not final, outlasts its process.
pub const LEASE: Duration = Duration::from_secs(5);
pub const RENEWAL: Duration = Duration::from_millis(1250);
/// How long an opening is recorded whose close is never seen.
const LONGEST_OPENING: Duration = Duration::from_secs(90 * 24 * 3600);

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct TaskState {
    pub stage: Stage,
    /// The attempt that brought it about, or 0.
    pub attempt: u32,
    /// After this it counts for nothing.
    pub until: SystemTime,
}

impl Work {
    pub(super) async fn get<T: DeserializeOwned>(&self, key: &str) -> Result<(Option<T>, Revision), Error> {
        let Some(entry) = self.store.get(key).await? else { return Ok((None, 0)) };
        Ok((Some(decode(&entry.value)?), entry.revision))
    }

    /// Runs `edit` until its change is stored, or it makes none. `keep` says for how long a value is needed.
    pub(super) async fn edit<T, R>(
        &self,
        key: &str,
        keep: impl Fn(&T) -> Option<Duration>,
        mut edit: impl FnMut(&mut T) -> Result<R, Error>,
    ) -> Result<R, Error>
    where
        T: Serialize + DeserializeOwned + Default + Clone + PartialEq,
    {
        loop {
            let (before, revision) = self.get::<T>(key).await?;
            let before = before.unwrap_or_default();
            let mut after = before.clone();
            let outcome = edit(&mut after)?;
            if after == before || self.store.put(key, encode(&after), revision, keep(&after)).await?.is_some() {
                return Ok(outcome);
            }
        }
    }

    pub(super) fn groups(&self) -> Arc<KnownGroups> {
        self.known.lock().clone()
    }

    pub(super) async fn read_groups(&self) -> Result<Arc<KnownGroups>, Error> {
        self.edit_groups(|_| Ok(())).await.map(|()| self.groups())
    }

    pub(super) async fn edit_groups<R>(&self, edit: impl Fn(&mut Groups) -> Result<R, Error>) -> Result<R, Error> {
        let as_of = Some(Instant::now());
        let edit = |groups: &mut Groups| Ok((edit(groups)?, groups.clone()));
        let (outcome, groups) = self.edit("groups", |_| None, edit).await?;
        let mut known = self.known.lock();
        if known.as_of <= as_of {
            *known = Arc::new(KnownGroups { groups, as_of });
        }
        Ok(outcome)
    }

    pub(super) async fn record_of(&self, topic: &str, anchor: &Reference) -> Result<AnchorRecord, Error> {
        Ok(self.get(&record_key(topic, anchor)).await?.0.unwrap_or_default())
    }

    pub(super) async fn edit_record<R>(
        &self,
        topic: &str,
        anchor: &Reference,
        edit: impl Fn(&mut AnchorRecord) -> R,
    ) -> Result<R, Error> {
        let keep =
            |record: &AnchorRecord| Some(if record.is_open() { LONGEST_OPENING } else { self.settings.retention });
        self.edit(&record_key(topic, anchor), keep, |record| Ok(edit(record))).await
    }

    pub(super) async fn state_of(&self, task: &Name) -> Result<(Option<TaskState>, Revision), Error> {
        let (state, revision) = self.get::<TaskState>(&format!("task.{task}")).await?;
        Ok((state.filter(|it| it.stage.is_final() || it.until > SystemTime::now()), revision))
    }

    pub(super) async fn has_ended(&self, task: &Name) -> Result<bool, Error> {
        Ok(self.state_of(task).await?.0.is_some_and(|it| it.stage.is_final()))
    }

    /// Moves a task on from `revision`, and tells whoever has it in custody. `None` says that it had moved.
    pub(super) async fn set_stage(
        &self,
        task: &Name,
        stage: Stage,
        attempt: u32,
        revision: Revision,
    ) -> Result<Option<Revision>, Error> {
        let keep = if stage.is_final() { self.settings.retention } else { LEASE };
        let state = TaskState { stage, attempt, until: SystemTime::now() + keep };
        let stored = self.store.put(&format!("task.{task}"), encode(&state), revision, Some(keep + LEASE)).await?;
        if stored.is_some() && stage != Stage::Applying {
            self.tell_custody(task, Signal::Changed { task: task.clone(), state }).await;
        }
        Ok(stored)
    }

    /// Leaves a task with no stage again.
    pub(super) async fn clear_stage(&self, task: &Name, revision: Revision) {
        let state = TaskState { stage: Stage::Applying, attempt: 0, until: SystemTime::UNIX_EPOCH };
        let _ = self.store.put(&format!("task.{task}"), encode(&state), revision, Some(LEASE)).await;
    }
}

fn record_key(topic: &str, anchor: &Reference) -> String {
    format!("opening.{}", Name::of(&[topic, anchor.as_str()]))
}

pub fn encode(value: &impl Serialize) -> bytes::Bytes {
    // Only a time before 1970 cannot be written.
    serde_json::to_vec(value).unwrap_or_default().into()
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Error> {
    serde_json::from_slice(bytes).map_err(|_| Error::unavailable("NATS holds an entry about work that cannot be read"))
}

#[test]
fn what_is_stored_is_written_back_as_it_was() {
    fn check<T: Serialize + DeserializeOwned>(stored: &str) {
        let stored = stored.replace("TIME", r#"{"secs_since_epoch":1,"nanos_since_epoch":2}"#);
        assert_eq!(encode(&decode::<T>(stored.as_bytes()).unwrap()), stored);
    }
    for stage in ["applying", "held", "finished", "cancelled"] {
        check::<TaskState>(&format!(r#"{{"stage":"{stage}","attempt":1,"until":TIME}}"#));
    }
    check::<Groups>(
        r#"{"queues":[{"name":"n","group":"g","event":"e","since":TIME,"asked_at":TIME,"is_filled":true}]}"#,
    );
    let opening = r#"{"name":"n","mark":"m","first_open":"f","at":TIME,"version":"v","patient":null}"#;
    check::<AnchorRecord>(&format!(r#"{{"open":{opening},"abandoned":"a","past":["p"]}}"#));
    check::<super::joins::Join>(r#"{"topic":"t","names":{"a":null,"b":TIME}}"#);
    check::<Vec<Signal>>(
        r#"["groups","joins",{"released":{"task":"n","attempt":1}},{"busy":{"process":1,"groups":[["g",2]]}}]"#,
    );
    check::<Signal>(r#"{"changed":{"task":"n","state":{"stage":"held","attempt":1,"until":TIME}}}"#);
}
