//! Whether a session accepts an event, and as what it is broadcast.

use super::{
    Accepted, Answer, Change, Command, Content, Context, Decision, Environment, Session, checks::Edits,
    version::new_version,
};
use crate::{
    fhir::Reference,
    protocol::{Action, Error, Event, EventName, Origin, Reason, Request, Update, compose},
};

impl Session {
    /// Checks `command` against the state, changing nothing.
    pub fn decide(&self, command: &Command, env: &Environment) -> Result<Decision, Error> {
        let mut decision = self.decide_alone(command, env)?;
        decision.changes.extend(self.abandoned_after(&decision.changes));
        Ok(decision)
    }

    fn decide_alone(&self, command: &Command, env: &Environment) -> Result<Decision, Error> {
        match command {
            Command::Publish(request) => self.publish(request, env),
            Command::Subscribe { subscriber, terms, channel, connection } => {
                self.subscribe(subscriber, terms, *channel, *connection, env)
            }
            Command::Renew { subscriber, terms } => self.renew(subscriber, terms, env),
            Command::Unsubscribe { subscriber, scopes } => self.unsubscribe(subscriber, scopes),
            Command::Connect { subscriber, connection } => self.connect(subscriber, *connection),
            Command::Restore { subscriber, connection } => Ok(self.restore(subscriber, *connection)),
            Command::Confirm { subscriber, position, acknowledges } => {
                Ok(self.confirm(subscriber, *position, *acknowledges))
            }
            Command::Refuse { subscriber, failure } => {
                Ok(Decision::from_iter([self.tell_others(subscriber, failure, env)]))
            }
            Command::Disconnect { connection, departure } => Ok(self.disconnect(*connection, departure, env)),
            Command::All(commands) => {
                Ok(commands.iter().flat_map(|it| self.decide_alone(it, env)).flat_map(|it| it.changes).collect())
            }
            Command::Expire => Ok(self.expired(env.now, env.rules).collect()),
        }
    }

    /// The first answer, if `request` is a retry that needs nothing more.
    pub fn settled_answer(&self, request: &Request) -> Option<Answer> {
        self.retries.answer(request.key).filter(|_| self.resend_of(request).is_none())
    }

    /// The latest open or close, if `request` sent it and a SyncError has named it since.
    pub fn resend_of(&self, request: &Request) -> Option<&Event> {
        let latest = self.latest_switch.as_ref()?;
        (latest.disputed && latest.key.is_some_and(|it| it.matches(request.key))).then_some(&latest.event)
    }

    /// The event of `request`. A gRPC close names only its anchor, and gets that context's resources.
    pub fn completed(&self, request: &Request) -> Result<Event, Error> {
        match (request.event.action(), request.origin) {
            (Action::Close(anchor), Origin::Grpc) => {
                request.event.with_context(self.require_open(anchor, request.origin)?.latest_open.whole_context())
            }
            _ => Ok(request.event.clone()),
        }
    }

    fn publish(&self, request: &Request, env: &Environment) -> Result<Decision, Error> {
        if let Some(answer) = self.retries.answer(request.key) {
            return Ok(Decision {
                changes: self.resend_of(request).map(|_| Change::Resent).into_iter().collect(),
                answer,
            });
        }
        let origin = request.origin;
        if matches!(request.event.action(), Action::Update(..)) && request.event.version.is_none() {
            return Err(Error::version_missing(origin));
        }
        self.require_known(request, env)?;
        let request = &*self.with_findings(request, env.rules.profile.release())?;
        let mut changes = Vec::new();
        let mut accepted = Accepted::new(self.in_time(self.completed(request)?));
        match request.event.action() {
            Action::Open(anchor) => changes.extend(self.open(anchor, &mut accepted.event, request, env)?),
            Action::Close(anchor) if env.rules.is_ira() => drop(self.require_open(anchor, origin)?),
            Action::Update(anchor, update) => self.update(anchor, update, &mut accepted.event, request, env)?,
            Action::Select(anchor, selection) => self.select(anchor, selection, &mut accepted, request, env)?,
            Action::Close(_) | Action::Notify => {}
        }
        if !self.is_relieved_by(&accepted.event) {
            (env.admit)(accepted.event.size())?;
        }
        accepted.key = Some(request.key);
        let answer = accepted.answer();
        changes.push(Change::Event(accepted));
        Ok(Decision { changes, answer })
    }

    /// Returns the eviction that makes room for the context, if one is needed.
    fn open(
        &self,
        anchor: &Reference,
        event: &mut Event,
        request: &Request,
        env: &Environment,
    ) -> Result<Option<Change>, Error> {
        let resumed = self.context(anchor);
        self.check_open(anchor, request)?;
        let evicted = self.to_evict_for(anchor, env.rules.max_contexts)?;
        let freed = resumed.map(|it| it.opened().size()).or(evicted.map(Context::size));
        self.require_room(event.size(), freed.unwrap_or(0), env)?;
        event.version =
            Some(new_version(resumed.and_then(|it| it.revisions.opening), resumed.is_none(), &(env.new_id)()));
        event.prior_version = None;
        Ok(evicted.map(|context| Change::Evicted(context.anchor.clone())))
    }

    /// A multi-tab application need never close, so the oldest context without content gives way.
    pub(super) fn to_evict_for(&self, anchor: &Reference, max: usize) -> Result<Option<&Context>, Error> {
        if self.contexts.len() < max || self.contexts.contains_key(anchor) {
            return Ok(None);
        }
        let is_spare = |it: &&Context| it.content.is_empty() && Some(&it.anchor) != self.current.as_ref();
        let oldest = self.contexts.values().map(AsRef::as_ref).find(is_spare);
        oldest.map(Some).ok_or_else(|| {
            Reason::LimitReached.because(format!("a session may have at most {max} open contexts; close one"))
        })
    }

    fn update(
        &self,
        anchor: &Reference,
        update: &Update,
        event: &mut Event,
        request: &Request,
        env: &Environment,
    ) -> Result<(), Error> {
        let context = self.require_open(anchor, request.origin)?;
        let Edits { deleted, implied } = self.check_update(context, update, request, env.rules)?;
        let puts = || update.puts().chain(&implied);
        let replaced = puts().map(|put| &put.reference).chain(&deleted).filter_map(|it| context.content.get(it));
        self.require_room(puts().map(Content::size_of).sum(), replaced.map(Content::size_of).sum(), env)?;

        if !implied.is_empty() {
            *event = compose::append_edits(event, &implied, &[])?;
        }
        event.prior_version = context.version.clone();
        event.version = Some(new_version(context.revisions.opening, false, &(env.new_id)()));
        Ok(())
    }

    fn select(
        &self,
        anchor: &Reference,
        selection: &[Reference],
        accepted: &mut Accepted,
        request: &Request,
        env: &Environment,
    ) -> Result<(), Error> {
        let context = self.require_open(anchor, request.origin)?;
        self.check_select(context, request)?;
        let event = &mut accepted.event;
        self.require_room(Context::selection_size(selection), Context::selection_size(&context.selection), env)?;
        if env.rules.is_ira() {
            accepted.dropped = selection.iter().filter(|it| !context.knows(it)).cloned().collect();
        }
        if !accepted.dropped.is_empty() {
            *event = compose::narrow_selection(event, |reference| context.knows(reference))?;
        }
        event.version = context.version.clone();
        event.prior_version = None;
        Ok(())
    }

    /// What frees memory has to get through when memory is short.
    fn is_relieved_by(&self, event: &Event) -> bool {
        match event.action() {
            Action::Close(anchor) => self.contexts.contains_key(anchor),
            _ => event.name == EventName::UserLogout && !self.logged_out && self.is_known(),
        }
    }

    fn require_known(&self, request: &Request, env: &Environment) -> Result<(), Error> {
        use crate::protocol::Verb::{Select, Update};
        let needs_session = env.rules.is_ira() || matches!(request.event.name, EventName::Anchored(_, Update | Select));
        if self.is_known() || !needs_session {
            return Ok(());
        }
        Err(Reason::UnknownSession.because(format!(
            "{} names a session with no subscription and no open context; check the topic, or subscribe first",
            request.origin.field("event.hub.topic", "topic")
        )))
    }

    pub(super) fn require_room(&self, added: usize, freed: usize, env: &Environment) -> Result<(), Error> {
        let max = env.rules.max_bytes;
        if added <= freed || self.size() + added - freed <= max {
            return Ok(());
        }
        Err(Reason::LimitReached
            .because(format!("a session may hold at most {max} bytes; delete content or close a context")))
    }
}
