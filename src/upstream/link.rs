//! The task that keeps one subscription alive: joining, renewing, rejoining and leaving.

use std::{convert::Infallible, sync::Arc, time::Duration};

use indexmap::IndexSet;
use tokio::{
    sync::mpsc::Receiver,
    time::{Instant, sleep, sleep_until},
};

use super::{
    client::{Fetch, HubClient},
    mirror::{Cause, Mirror},
    publish::Publisher,
    refusal::{quote, without_quotation},
    socket::Socket,
    subscription::{CatchUp, State, Subscription},
};
use crate::{
    hub::new_id,
    protocol::{Error, EventFilter, EventName, Notice, Reason, SyncError},
    telemetry::GaugeShare,
};

const FIRST_BACKOFF: Duration = Duration::from_millis(100);
const MAX_BACKOFF: Duration = Duration::from_secs(5);
/// A link that lasted this long was sound: its next failure is a first one.
const SETTLED: Duration = Duration::from_secs(10);
/// How long a socket is still read once its link has failed.
const LAST_WORDS: Duration = Duration::from_millis(100);

pub async fn run(subscription: Arc<Subscription>, catch_ups: Receiver<CatchUp>, client: Arc<HubClient>) {
    let mut link = Link {
        mirror: Mirror::new(subscription.clone(), client.clone()),
        subscription: subscription.clone(),
        client,
        catch_ups,
        usual: IndexSet::new(),
        asked: EventFilter::default(),
        endpoint: None,
        renew_at: Instant::now(),
        lease_end: Instant::now(),
        connections: 0,
        fetch_refusal: None,
        has_missed_a_large_event: false,
    };
    let mut socket = None;
    if let Some(error) = subscription.left.run_until_cancelled(link.keep_up(&mut socket)).await {
        link.log("the hub ended a subscription", &error);
        subscription.set(State::Ended(error));
    }
    link.catch_ups.close();
    link.refuse_catch_ups();
    link.leave(socket).await;
}

struct Link {
    subscription: Arc<Subscription>,
    client: Arc<HubClient>,
    mirror: Mirror,
    catch_ups: Receiver<CatchUp>,
    usual: IndexSet<EventName>,
    asked: EventFilter,
    endpoint: Option<String>,
    renew_at: Instant,
    lease_end: Instant,
    connections: u64,
    /// Why the last get-context failed, if it did.
    fetch_refusal: Option<Error>,
    /// It ended the socket, so the others are told once the link is back.
    has_missed_a_large_event: bool,
}

impl Link {
    /// Returns the error that trying again does not cure.
    async fn keep_up(&mut self, socket: &mut Option<Socket>) -> Error {
        let (mut backoff, mut was_denied) = (FIRST_BACKOFF, false);
        let mut counted = self.count_as("reconnecting");
        loop {
            let began = Instant::now();
            let Err(error) = self.serve(socket, &mut counted).await;
            counted = self.count_as("reconnecting");
            if began.elapsed() > SETTLED {
                (backoff, was_denied) = (FIRST_BACKOFF, false);
            }
            let denial = match socket {
                Some(lost) => self.salvage(lost).await,
                None => None,
            };
            let error = match denial {
                // It may only mean that the lease or its token ran out, or that somebody else has left.
                Some(denial)
                    if !std::mem::replace(&mut was_denied, true) || self.client.habits.lock().shares_endpoints =>
                {
                    self.endpoint = None;
                    Error::unavailable(denial.message)
                }
                Some(denial) => return denial,
                None if error.reason == Reason::HubUnavailable => error,
                None => return error,
            };
            if self.subscription.connection().is_some() || backoff == FIRST_BACKOFF {
                self.log("the hub is out of reach", &error);
            }
            let retry_after = error.retry_after.unwrap_or_default();
            self.subscription.set(State::Down(error));
            self.refuse_catch_ups();
            self.has_missed_a_large_event |= socket.take().is_some_and(|it| it.was_overrun);
            sleep(FIRST_BACKOFF.mul_f64(fastrand::f64()) + retry_after.max(FIRST_BACKOFF / 2)).await;
            let rest = (backoff - FIRST_BACKOFF).mul_f64(0.45 + fastrand::f64() / 2.0).saturating_sub(retry_after);
            let _ = tokio::time::timeout(rest, self.subscription.hurry.notified()).await;
            backoff = MAX_BACKOFF.min(backoff * 2);
        }
    }

    /// Deals with what a socket has heard, before it is given up. Returns the denial among that.
    async fn salvage(&mut self, lost: &mut Socket) -> Option<Error> {
        let _ = tokio::time::timeout(LAST_WORDS, lost.drain()).await;
        let denial = lost.inbox.iter().find_map(|it| self.denial(it));
        self.mirror.salvage(std::mem::take(&mut lost.inbox));
        denial
    }

    /// Joins, and follows the hub until something fails.
    async fn serve(&mut self, slot: &mut Option<Socket>, counted: &mut GaugeShare) -> Result<Infallible, Error> {
        self.usual = self.client.usual_events().await?;
        self.subscription.handle.shared.note_stated_release(self.client.habits.lock().release);
        let endpoint = self.subscribe(self.events(), self.endpoint.clone()).await.map_err(|it| self.excused(it))?;
        let connected = Socket::connect(endpoint, &self.client, &self.subscription.handle).await;
        let socket = slot.insert(connected?);
        self.connections += 1;
        self.resync(socket, Cause::Joined(self.connections)).await?;
        *counted = self.count_as("live");
        if std::mem::take(&mut self.has_missed_a_large_event) {
            let name = &self.client.settings.subscriber_name;
            let failure =
                SyncError::without_event(&new_id(), name, format!("{name} was sent an event that is too large"));
            let publisher = Publisher { client: self.client.clone(), subscription: self.subscription.clone() };
            tokio::spawn(async move { publisher.report(&SyncError { is_too_long: true, ..failure }).await });
        }
        loop {
            self.work_off(socket).await?;
            tokio::select! {
                step = socket.step() => step?,
                Some(request) = self.catch_ups.recv() => self.answer_catch_ups(request, socket).await?,
                () = sleep_until(self.renew_at) => self.renew_lease(socket).await?,
            }
        }
    }

    /// Deals with everything in the inbox.
    async fn work_off(&mut self, socket: &mut Socket) -> Result<(), Error> {
        loop {
            self.read_confirmations(socket)?;
            let was_deaf = std::mem::take(&mut socket.was_confirmed_late);
            match self.mirror.follow(&mut socket.inbox)?.or(was_deaf.then_some(Cause::Doubt)) {
                Some(cause) => self.resync(socket, cause).await?,
                None => return Ok(()),
            }
        }
    }

    async fn resync(&mut self, socket: &mut Socket, cause: Cause) -> Result<(), Error> {
        socket.drain().await?;
        self.read_confirmations(socket)?;
        let arrived_before = socket.inbox.len();
        let max_bytes = self.subscription.handle.shared.settings.rules.max_bytes * 2;
        let current = socket.during(self.client.current(&self.subscription.handle.address, max_bytes)).await??;
        socket.drain().await?;
        self.read_confirmations(socket)?;
        let (current, refusal) = match current {
            Fetch::Shown(current) => (Some(current), None),
            Fetch::NotOffered => (None, None),
            Fetch::Refused(error) => (None, Some(error)),
        };
        refusal
            .iter()
            .filter(|it| Some(*it) != self.fetch_refusal.as_ref())
            .for_each(|it| self.log("cannot get the context", it));
        self.fetch_refusal = refusal;
        self.mirror.reconcile(cause, current, &mut socket.inbox, arrived_before);
        Ok(())
    }

    /// Takes confirmations out of the inbox. A denial stays there, and is an error.
    fn read_confirmations(&mut self, socket: &mut Socket) -> Result<(), Error> {
        socket.inbox.retain(|notice| {
            let Notice::Confirmation { events, lease_seconds, is_anonymous } = notice else { return true };
            let mut habits = self.client.habits.lock();
            (habits.confirms, habits.shares_endpoints) = (Some(true), *is_anonymous);
            drop(habits);
            self.subscription.grant(events.clone().unwrap_or(self.asked.clone()));
            self.schedule_renewal(lease_seconds.map_or(Duration::MAX, Duration::from_secs));
            false
        });
        socket.inbox.iter().find_map(|notice| self.denial(notice)).map_or(Ok(()), Err)
    }

    async fn answer_catch_ups(&mut self, first: CatchUp, socket: &mut Socket) -> Result<(), Error> {
        let catch_ups: Vec<_> =
            [first].into_iter().chain(std::iter::from_fn(|| self.catch_ups.try_recv().ok())).collect();
        let (events, mut outcome) = (self.events(), Ok(()));
        let added: Vec<_> = events.names().filter(|name| !self.asked.wants(name)).collect();
        if !added.is_empty() {
            // The hub may replay opens of the new types, which are history and not news.
            let cause = if added.iter().any(|name| name.switches_context()) { Cause::Gap } else { Cause::Renewed };
            match self.subscribe(events.clone(), Some(socket.endpoint.clone())).await {
                Err(error) if [Reason::RejectedByHub, Reason::InvalidRequest].contains(&error.reason) => {
                    self.subscription.want_only(&self.asked);
                    outcome = Err(error);
                }
                endpoint => self.move_to(endpoint.map_err(|it| self.excused(it))?, socket, cause).await?,
            }
        }
        if catch_ups.iter().any(|request| request.refetch) {
            self.resync(socket, Cause::Doubt).await
        } else {
            socket.drain().await
        }?;
        self.work_off(socket).await?;
        for request in catch_ups {
            let refusal = self.fetch_refusal.clone().filter(|_| request.refetch);
            let _ = request.done.send(outcome.clone().and(refusal.map_or(Ok(()), Err)));
        }
        Ok(())
    }

    /// While the lease lasts, the socket hears all, so a renewal that fails is only tried again.
    async fn renew_lease(&mut self, socket: &mut Socket) -> Result<(), Error> {
        match self.subscribe(self.asked.clone(), Some(socket.endpoint.clone())).await.map_err(|it| self.excused(it)) {
            Err(error) if error.reason == Reason::HubUnavailable => {
                let left = self.lease_end.saturating_duration_since(Instant::now());
                let pause = (left / 4).clamp(FIRST_BACKOFF, MAX_BACKOFF).max(error.retry_after.unwrap_or_default());
                self.log("cannot renew a subscription", &error);
                self.renew_at = Instant::now() + pause;
                if pause < left { Ok(()) } else { Err(error) }
            }
            endpoint => self.move_to(endpoint?, socket, Cause::Renewed).await,
        }
    }

    /// A session that was joined before is worth waiting for: a gateway answers all sorts of things for a moment.
    fn excused(&self, error: Error) -> Error {
        let may_pass = [Reason::LimitReached, Reason::RejectedByHub, Reason::UnsupportedByHub].contains(&error.reason);
        Error { reason: if may_pass && self.connections > 0 { Reason::HubUnavailable } else { error.reason }, ..error }
    }

    /// Some hubs renew with a new endpoint. The old socket then stays until the new one hears, so nothing falls between.
    async fn move_to(&mut self, endpoint: String, socket: &mut Socket, cause: Cause) -> Result<(), Error> {
        if is_same_endpoint(&endpoint, &socket.endpoint) {
            return if cause == Cause::Gap { self.resync(socket, cause).await } else { Ok(()) };
        }
        let new = socket.during(Socket::connect(endpoint, &self.client, &self.subscription.handle)).await??;
        let mut old = std::mem::replace(socket, new);
        let is_whole = old.drain().await.is_ok();
        let mut carried = std::mem::take(&mut old.inbox);
        carried.retain(|notice| matches!(notice, Notice::Event(_) | Notice::Unreadable { .. }));
        let (client, address, asked) =
            (self.client.clone(), self.subscription.handle.address.clone(), self.asked.clone());
        tokio::spawn(async move {
            client.unsubscribe(&address, &asked, &old.endpoint).await;
            old.close().await;
        });
        let drained = socket.drain().await;
        let has_news = self.mirror.merge(carried, &mut socket.inbox);
        drained?;
        if is_whole && !has_news && cause == Cause::Renewed {
            Ok(())
        } else {
            self.resync(socket, if has_news { Cause::Gap } else { Cause::Doubt }).await
        }
    }

    /// Renews `endpoint` if the hub still knows it, and otherwise subscribes anew.
    async fn subscribe(&mut self, events: EventFilter, endpoint: Option<String>) -> Result<String, Error> {
        let address = &self.subscription.handle.address;
        let mut outcome = self.client.subscribe(address, &events, endpoint.as_deref()).await;
        let is_forgotten = |error: &Error| [Reason::InvalidRequest, Reason::RejectedByHub].contains(&error.reason);
        if endpoint.is_some() && outcome.as_ref().is_err_and(is_forgotten) {
            outcome = self.client.subscribe(address, &events, None).await;
        }
        let endpoint = outcome?;
        self.subscription.grant(events.clone());
        (self.asked, self.endpoint) = (events, Some(endpoint.clone()));
        self.schedule_renewal(Duration::MAX);
        Ok(endpoint)
    }

    async fn leave(&self, socket: Option<Socket>) {
        if let Some(endpoint) = &self.endpoint {
            self.client.unsubscribe(&self.subscription.handle.address, &self.asked, endpoint).await;
        }
        if let Some(socket) = socket {
            socket.close().await;
        }
    }

    fn events(&self) -> EventFilter {
        let mut names = self.usual.clone();
        names.extend(self.subscription.wanted());
        // A hub may know an event by one spelling only.
        let spelling = |name: &EventName| {
            self.client.settings.events.spelling(name).cloned().unwrap_or_else(|| name.to_string().into())
        };
        names.iter().map(spelling).collect::<Vec<_>>().into()
    }

    fn schedule_renewal(&mut self, granted: Duration) {
        let (now, lease) = (Instant::now(), granted.min(self.client.settings.lease));
        (self.renew_at, self.lease_end) = (now + (lease * 2 / 3).max(Duration::from_millis(500)), now + lease);
    }

    fn denial(&self, notice: &Notice) -> Option<Error> {
        let Notice::Denial { reason } = notice else { return None };
        let words =
            quote(reason, &[self.endpoint.as_deref().unwrap_or_default(), &self.subscription.handle.address.topic]);
        Some(Reason::RejectedByHub.because(format!("the hub denied the subscription: {words}")))
    }

    fn refuse_catch_ups(&mut self) {
        while self.catch_ups.try_recv().is_ok() {}
    }

    fn count_as(&self, state: &str) -> GaugeShare {
        GaugeShare::new(&self.subscription.handle.shared.metrics.upstream_links(&self.client.settings.name, state), 1)
    }

    /// An error that quotes the hub is logged by its reason alone.
    fn log(&self, what: &str, error: &Error) {
        let cause = without_quotation(error);
        tracing::warn!(hub = self.client.settings.name, session = %self.subscription.handle.address.key, reason = error.reason.name(), cause, "{what}");
    }
}

/// Replicas of one hub may each put their own host before the same path.
fn is_same_endpoint(new: &str, old: &str) -> bool {
    new.splitn(4, '/').last() == old.splitn(4, '/').last()
}
