//! The shell that `hub` is in the product, with a virtual clock and a link that can be lost.

use std::{
    cell::Cell,
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use super::story::{Recovery, Story};
use crate::{
    delivery::{Environment, Link, LiveSession, Outgoing, Timing},
    protocol::Error,
    session::{self, Answer, Change, Command, Rules, Session},
};

pub struct Hub {
    pub rules: Rules,
    /// What has been sent and not yet been given to an application.
    pub outgoing: Outgoing,
    pub instant: Instant,
    live: LiveSession,
    /// While the link is down: the session as other replicas have it, and what they applied.
    elsewhere: Option<(Session, Vec<Change>)>,
    now: SystemTime,
    ids: Cell<u64>,
}

impl Hub {
    pub fn new(story: &Story) -> Self {
        let rules = Rules { profile: story.profile, max_contexts: story.max_contexts, ..Rules::unlimited() };
        let (instant, now) = (Instant::now(), SystemTime::UNIX_EPOCH + Duration::from_secs(100));
        let live = LiveSession::new(Session::new("t".into(), Arc::default()), instant);
        Self { rules, outgoing: Vec::new(), instant, live, elsewhere: None, now, ids: Cell::new(0) }
    }

    pub fn is_linked(&self) -> bool {
        self.elsewhere.is_none()
    }

    /// As it is wherever its events are ordered.
    pub fn session(&self) -> &Session {
        self.elsewhere.as_ref().map_or(self.live.session(), |(session, _)| session)
    }

    pub fn step(&mut self, step: impl FnOnce(&mut LiveSession, &Environment) -> Outgoing) {
        let timing = Timing { heartbeat_interval: Duration::from_secs(10), link_patience: Duration::from_secs(5) };
        let (profile, now, instant) = (self.rules.profile, self.now, self.instant);
        self.outgoing
            .extend(step(&mut self.live, &Environment { profile, timing, now, instant, new_id: &|| next(&self.ids) }));
    }

    pub fn update(&mut self, step: impl FnOnce(&mut LiveSession)) {
        step(&mut self.live);
    }

    /// For a command that only this process can give.
    pub fn commit(&mut self, command: &Command) -> Result<Answer, Error> {
        if self.is_linked() { self.commit_anywhere(command) } else { Err(Error::unavailable("the link is down")) }
    }

    /// For a command that may reach another replica.
    pub fn commit_anywhere(&mut self, command: &Command) -> Result<Answer, Error> {
        let env =
            session::Environment { rules: &self.rules, now: self.now, new_id: &|| next(&self.ids), admit: &|_| Ok(()) };
        let decision = self.session().decide(command, &env)?;
        match &mut self.elsewhere {
            Some((session, missed)) => {
                decision.changes.iter().for_each(|change| session.apply(change, self.now).for_each(drop));
                missed.extend(decision.changes);
            }
            None => self.step(|live, env| live.apply(&decision.changes, env.now, env)),
        }
        Ok(decision.answer)
    }

    /// Lets a second pass.
    pub fn tick(&mut self) {
        self.now += Duration::from_secs(1);
        self.instant += Duration::from_secs(1);
        self.step(LiveSession::tick);
        let due: Vec<_> = self.live.due_commands(self.now, &self.rules).filter(|_| self.is_linked()).collect();
        for command in due {
            let refusal = self.commit(&command).err();
            self.step(|live, _| live.settle(&command, refusal));
        }
    }

    pub fn lose_link(&mut self) {
        self.elsewhere.get_or_insert_with(|| (self.live.session().clone(), Vec::new()));
        self.step(|live, env| live.set_link(Link::Down("the link is down".into()), env));
    }

    pub fn regain_link(&mut self, recovery: Recovery) {
        let Some((session, missed)) = self.elsewhere.take() else { return };
        self.step(|live, env| match recovery {
            Recovery::Events => live.apply(&missed, env.now, env),
            _ => {
                let load = |ours: &mut Session| {
                    *ours = through_a_checkpoint(&session, recovery);
                    true
                };
                live.replace(load, env)
            }
        });
        self.step(|live, env| live.set_link(Link::Live, env));
    }
}

fn next(ids: &Cell<u64>) -> Arc<str> {
    format!("{:032x}", ids.replace(ids.get() + 1)).into()
}

fn through_a_checkpoint(session: &Session, recovery: Recovery) -> Session {
    let mut stored = session::stored::Session::from(session);
    if recovery == Recovery::CheckpointOfTheFirstRelease {
        (stored.last_opens, stored.latest_ending_time) = (None, None);
        stored.contexts.values_mut().for_each(|it| it.revisions = None);
        stored.members.values_mut().for_each(|it| it.whereabouts = None);
    }
    stored.read(&Arc::default()).unwrap()
}
