//! The sessions of an upstream hub that groups and all-topics streams cover. That hub cannot list them.

use std::{
    collections::{BTreeMap, HashMap},
    future::poll_fn,
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::{
    sync::{Notify, watch},
    time::sleep,
};
use tokio_util::task::AbortOnDropHandle;

use super::{Name, Revision, Work, ledger::decode, signals::Signal};
use crate::{
    delivery::{Ending, Link},
    hub::{Address, Cover, Delivery, Hub, Observer},
    protocol::{Error, EventFilter, Reason},
    session::Terms,
};

const TICK: Duration = Duration::from_millis(500);
/// How often all joins are read, and not only the new ones, in case NATS has lost or restored some.
const FULL_READING: Duration = Duration::from_secs(60);
const REJOIN_PAUSE: Duration = Duration::from_secs(5);
const MAX_NAMES: usize = 64;

/// Who wants a topic followed, and each until when. It is stored.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Join {
    topic: Arc<str>,
    names: BTreeMap<Arc<str>, Option<SystemTime>>,
}

impl Join {
    fn prune(&mut self, now: SystemTime) {
        self.names.retain(|_, until| until.is_none_or(|it| it > now));
    }

    /// An empty one stays long enough for every bridge to have read it.
    fn is_needed_for(&self) -> Option<Duration> {
        let left =
            |until: &Option<SystemTime>| until.map(|it| it.duration_since(SystemTime::now()).unwrap_or_default());
        let longest = self.names.values().try_fold(Duration::ZERO, |longest, until| Some(longest.max(left(until)?)));
        longest.map(|it| it + 2 * FULL_READING)
    }
}

pub struct Joins {
    /// From the settings.
    always: Vec<Arc<str>>,
    pub changed: Notify,
    /// Down while that of any joined session is.
    pub link: watch::Sender<Link>,
    read: tokio::sync::Mutex<Reading>,
    followed: Mutex<HashMap<Arc<str>, Followed>>,
}

#[derive(Default)]
struct Reading {
    joins: HashMap<Arc<str>, Join>,
    revision: Revision,
    began: Option<Instant>,
}

struct Followed {
    /// `None` until its first outcome.
    link: watch::Receiver<Option<Result<(), Error>>>,
    _cover: Cover,
    _task: AbortOnDropHandle<()>,
}

impl Joins {
    pub fn new(always: Vec<Arc<str>>) -> Self {
        Self {
            always,
            changed: Notify::new(),
            link: watch::Sender::new(Link::Live),
            read: Default::default(),
            followed: Mutex::default(),
        }
    }
}

impl Work {
    /// Returns once the session is followed. A `ttl` of `None` is for good.
    pub async fn join(&self, topic: Arc<str>, name: Arc<str>, ttl: Option<Duration>) -> Result<(), Error> {
        if !self.hub.settings().is_upstream {
            return Ok(());
        }
        // Nothing is recorded of a session that the hub refuses.
        let session = self.hub.session(&Address::new(topic.clone(), None));
        self.hub.read(&session.address, |_| ()).await?;
        let until = ttl.map(|it| SystemTime::now() + it);
        let joined = self.edit_join(&topic, |join| {
            join.names.insert(name.clone(), until);
            let too_many = || {
                Reason::LimitReached.because(format!(
                    "at most {MAX_NAMES} names may join one session; reuse a name, or call LeaveSession"
                ))
            };
            (join.names.len() <= MAX_NAMES).then_some(()).ok_or_else(too_many)
        });
        joined.await?;
        self.settle(session.address.key).await
    }

    pub async fn leave(&self, topic: Arc<str>, name: Arc<str>) -> Result<(), Error> {
        if !self.hub.settings().is_upstream {
            return Ok(());
        }
        self.edit_join(&topic, |join| {
            join.names.remove(&name);
            Ok(())
        })
        .await
    }

    pub(super) async fn keep_joined(self: Arc<Self>) {
        loop {
            let _ = self.follow_joins().await;
            // What one session has missed, a stream of all has missed.
            let failure = self.joins.followed.lock().values().find_map(|it| it.link.borrow().clone()?.err());
            let link = failure.map_or(Link::Live, |error| Link::Down(error.message.into()));
            self.hub.set_link(link.clone());
            self.joins.link.send_if_modified(|it| std::mem::replace(it, link).is_live() != it.is_live());
            let _ = tokio::time::timeout(TICK, self.joins.changed.notified()).await;
        }
    }

    async fn edit_join(&self, topic: &Arc<str>, edit: impl Fn(&mut Join) -> Result<(), Error>) -> Result<(), Error> {
        let key = format!("join.{}", Name::of(&[topic]));
        let edited = self.edit(&key, Join::is_needed_for, |join: &mut Join| {
            join.prune(SystemTime::now());
            edit(join)?;
            if !join.names.is_empty() {
                join.topic = topic.clone();
            }
            Ok(())
        });
        edited.await?;
        self.tell_peers(&Signal::Joins).await;
        self.follow_joins().await
    }

    /// While the store is out of reach, what was joined stays so.
    async fn follow_joins(&self) -> Result<(), Error> {
        let mut read = self.joins.read.lock().await;
        self.follow_only(&mut read);
        let is_anew = read.began.is_none_or(|it| it.elapsed() >= FULL_READING);
        let entries = self.store.written_since("join", if is_anew { 0 } else { read.revision }).await?;
        if is_anew {
            *read = Reading { began: Some(Instant::now()), ..Reading::default() };
        }
        for entry in entries {
            read.revision = entry.revision;
            read.joins.extend(decode::<Join>(&entry.value).map(|join| (join.topic.clone(), join)));
        }
        self.follow_only(&mut read);
        Ok(())
    }

    fn follow_only(&self, Reading { joins, .. }: &mut Reading) {
        joins.values_mut().for_each(|join| join.prune(SystemTime::now()));
        joins.retain(|_, join| !join.names.is_empty());
        let mut followed = self.joins.followed.lock();
        followed.retain(|topic, _| joins.contains_key(topic) || self.joins.always.contains(topic));
        for topic in joins.keys().chain(&self.joins.always) {
            followed.entry(topic.clone()).or_insert_with(|| {
                let (address, (sender, link)) = (Address::new(topic.clone(), None), watch::channel(None));
                let cover = self.hub.cover(&address);
                let task = AbortOnDropHandle::new(tokio::spawn(follow(self.hub.clone(), address, sender)));
                Followed { link, _cover: cover, _task: task }
            });
        }
    }
}

/// Is a subscriber of the session, and becomes one again if the hub ends that.
async fn follow(hub: Arc<Hub>, address: Address, link: watch::Sender<Option<Result<(), Error>>>) {
    loop {
        let ended = async {
            let terms = Terms { name: Some("joined".into()), ..Terms::anonymous(EventFilter::default()) };
            let inbox = hub.follow(&address, terms).await?;
            loop {
                match poll_fn(|context| inbox.poll_next(context)).await {
                    Ok(Delivery::Status(Link::Live)) => drop(link.send_replace(Some(Ok(())))),
                    Ok(Delivery::Status(Link::Down(why))) => {
                        drop(link.send_replace(Some(Err(Error::unavailable(&*why)))))
                    }
                    Ok(_) => {}
                    Err(Ending::Failed(error)) => return Err(error),
                    Err(_) => return Ok(()),
                }
            }
        };
        link.send_replace(Some(ended.await));
        sleep(REJOIN_PAUSE).await;
    }
}
