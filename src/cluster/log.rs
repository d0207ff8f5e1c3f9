//! One session as this replica follows it and writes to it.

use std::{
    sync::{Arc, OnceLock, Weak, atomic::Ordering::Relaxed},
    time::{Duration, Instant, SystemTime},
};

use async_nats::{Message, Subscriber, header};
use futures_util::{StreamExt, future::BoxFuture};
use parking_lot::Mutex;
use tokio::{
    sync::{MutexGuard, watch},
    time::sleep,
};
use tokio_util::task::AbortOnDropHandle;

use super::{
    connection::{Connection, ConnectionState, require_connection},
    cursor::{Cursor, Horizon},
    receipts::{RECEIPT_DELAY, Receipts},
    record::Stored,
    signal::{self, Signal},
    store::{Kind, failed},
};
use crate::{
    delivery::Link,
    hub::SessionHandle,
    protocol::{Error, Reason},
    session::{Answer, Change, Command, ConnectionId, Decision, Session},
};

/// How long a call may take, with its waits and its lost races.
const DEADLINE: Duration = Duration::from_secs(10);
/// A new subscription takes a moment to reach every server, so the session is read once more after this.
const FIRST_POLL: Duration = Duration::from_millis(500);
/// How long a session is followed after its last use, in case there is another.
const LINGER: Duration = Duration::from_secs(5);
/// The longest that a replica holds back for one that keeps losing to it.
const COURTESY: Duration = Duration::from_millis(20);

pub struct Log {
    pub handle: Arc<SessionHandle>,
    /// Held across an append, so that this replica's writers queue and do not race.
    pub(super) cursor: tokio::sync::Mutex<Cursor>,
    /// Held while its maintenance is being done.
    pub(super) maintenance: Arc<tokio::sync::Mutex<()>>,
    receipts: Mutex<Receipts>,
    /// The departures whose SyncErrors went out unstored.
    pub(super) told: Mutex<Vec<ConnectionId>>,
    state: watch::Receiver<ConnectionState>,
    horizon: Horizon,
    listener: OnceLock<AbortOnDropHandle<()>>,
    freshness: Mutex<Freshness>,
    this: Weak<Self>,
}

struct Freshness {
    /// The `since` of the connection on which it last caught up. `None` after a failure.
    connected_at: Option<Instant>,
    next_poll: Option<Instant>,
    hold_until: Option<Instant>,
}

impl Log {
    pub fn new(handle: Arc<SessionHandle>, state: watch::Receiver<ConnectionState>, horizon: Horizon) -> Arc<Self> {
        Arc::new_cyclic(|this| Self {
            cursor: Cursor::new(handle.clone()).into(),
            handle,
            maintenance: Arc::default(),
            receipts: Mutex::default(),
            told: Mutex::default(),
            state,
            horizon,
            listener: OnceLock::new(),
            freshness: Freshness { connected_at: None, next_poll: None, hold_until: None }.into(),
            this: this.clone(),
        })
    }

    /// If this is cancelled, its record may still be stored. It then comes back like any other replica's.
    pub async fn commit(&self, command: &Command) -> Result<Answer, Error> {
        if let Command::Confirm { subscriber, position, acknowledges } = command {
            if self.receipts.lock().add(subscriber, *position, *acknowledges) {
                tokio::spawn(store_receipts_soon(self.this.clone()));
            }
            return Ok(Answer::default());
        }
        let outcome = self.attempt(async |nats| {
            let mut cursor = self.cursor_for_writing(nats, matches!(command, Command::Expire)).await?;
            // What a subscriber has confirmed comes before its leaving or its return. An event does not depend on it.
            if !matches!(command, Command::Publish(_)) {
                self.append_receipts(&mut cursor, nats).await?;
            }
            self.decide_and_append(&mut cursor, nats, command).await
        });
        match outcome.await {
            Err(error) if error.reason == Reason::LimitReached => self.tell_unstored(command).await.ok_or(error),
            outcome => outcome,
        }
    }

    async fn cursor_for_writing(&self, nats: &Connection, is_expiring: bool) -> Result<MutexGuard<'_, Cursor>, Error> {
        let mut cursor = self.cursor.lock().await;
        if !self.is_fresh(nats) {
            self.sync_and_expire(&mut cursor, nats).await?;
        }
        // What follows must not depend on a base that the stream is about to drop.
        if cursor.backlog.is_older_than(nats.renewal_age) && !is_expiring {
            drop(cursor);
            self.checkpoint().await?;
            cursor = self.cursor.lock().await;
        }
        Ok(cursor)
    }

    /// Those that NATS has no room for are lost, and hold up nothing.
    async fn append_receipts(&self, cursor: &mut Cursor, nats: &Connection) -> Result<(), Error> {
        let Some(receipts) = self.receipts.lock().take() else { return Ok(()) };
        match self.decide_and_append(cursor, nats, &receipts).await {
            Err(error) if error.reason == Reason::HubUnavailable => Err(error),
            _ => Ok(()),
        }
    }

    pub async fn catch_up(&self) -> Result<(), Error> {
        self.attempt(async |nats| self.sync_and_expire(&mut *self.cursor.lock().await, nats).await).await
    }

    pub fn needs_catching_up(&self, nats: &Connection) -> bool {
        !self.is_fresh(nats) || self.freshness.lock().next_poll.is_some_and(|it| it <= Instant::now())
    }

    /// For when it may have missed a record.
    pub fn poll_soon(&self) {
        self.freshness.lock().next_poll = Some(Instant::now());
    }

    /// Lets a replica that keeps losing have a turn.
    pub fn hold_back(&self) {
        self.freshness.lock().hold_until = Some(Instant::now() + COURTESY);
    }

    pub fn has_leftovers(&self) -> bool {
        let is_unended = |cursor: &Cursor| cursor.base != 0 && self.handle.read(Session::is_blank);
        self.cursor.try_lock().map_or(true, |cursor| cursor.backlog.has_leftovers() || is_unended(&cursor))
    }

    /// Whether it may be dropped, now that no client of this replica uses its session.
    pub fn is_spent(&self, is_watched: bool, unused_for: Duration) -> bool {
        let is_empty = self.cursor.try_lock().is_ok_and(|cursor| cursor.sequence == 0);
        let is_wanted = is_watched && !self.handle.read(Session::is_blank);
        // A session that does not exist is cheap to look for again, unless its first record is on its way.
        (is_empty && !is_watched) || (unused_for >= LINGER && !is_wanted && !self.has_leftovers())
    }

    pub(super) fn connection(&self) -> Result<Arc<Connection>, Error> {
        require_connection(&self.state.borrow())
    }

    /// Runs `work` within the deadline. If NATS fails it, subscribers learn that they may be behind.
    pub(super) async fn attempt<T>(&self, work: impl AsyncFnOnce(&Connection) -> Result<T, Error>) -> Result<T, Error> {
        let timed = async {
            let nats = self.connection()?;
            tokio::time::timeout(DEADLINE, work(&nats)).await.map_err(|_| failed("it took too long"))?
        };
        timed.await.inspect_err(|error| {
            if error.reason == Reason::HubUnavailable {
                self.freshness.lock().connected_at = None;
                self.handle.set_link(Link::Down(error.message.as_str().into()));
            }
        })
    }

    async fn decide_and_append(
        &self,
        cursor: &mut Cursor,
        nats: &Connection,
        command: &Command,
    ) -> Result<Answer, Error> {
        self.let_the_loser_write(cursor, nats).await?;
        // A confirmation is about events that this replica has delivered, so it has applied them.
        let (mut is_current, mut losses) = (matches!(command, Command::All(_)), 0);
        loop {
            let now = SystemTime::now();
            match self.handle.decide(command, now) {
                Ok(Decision { changes, answer }) if !changes.is_empty() => {
                    if cursor.sequence == 0 {
                        self.require_room_for_a_session(nats)?;
                    }
                    let may_go_on =
                        !matches!(changes.last(), Some(Change::Expired)) || self.empty(cursor, nats, now).await?;
                    self.handle.foresee(&changes);
                    if may_go_on && cursor.append(&nats.store, now, changes, None).await? {
                        return Ok(answer);
                    }
                    self.recover_from_loss(cursor, nats, &mut losses).await?;
                }
                // No append vouches for a refusal, which may rest on a state that is out of date.
                unwritten => {
                    let decided_at = cursor.sequence;
                    if !is_current {
                        self.sync(cursor, nats).await?;
                    }
                    if cursor.sequence == decided_at {
                        return unwritten.map(|decision| decision.answer);
                    }
                }
            }
            is_current = true;
        }
    }

    /// Waits until another replica has appended, if one has asked for a turn.
    async fn let_the_loser_write(&self, cursor: &mut Cursor, nats: &Connection) -> Result<(), Error> {
        let (hold_until, before) = (self.freshness.lock().hold_until.take(), cursor.sequence);
        while cursor.sequence == before && hold_until.is_some_and(|until| until > Instant::now()) {
            sleep(Duration::from_millis(1)).await;
            self.sync(cursor, nats).await?;
        }
        Ok(())
    }

    /// The records of a session that has ended are never read again, so its contexts go in one before, and get their
    /// tasks. `false` says that another replica was first.
    async fn empty(&self, cursor: &mut Cursor, nats: &Connection, now: SystemTime) -> Result<bool, Error> {
        let evictions: Vec<_> = self.handle.read(|session| session.anchors().cloned().map(Change::Evicted).collect());
        let is_empty = evictions.is_empty() || cursor.append(&nats.store, now, evictions, None).await?;
        self.handle.settle_milestones().await.map(|()| is_empty)
    }

    /// A replica counts only the sessions that it follows, so this bounds those of all replicas.
    fn require_room_for_a_session(&self, nats: &Connection) -> Result<(), Error> {
        let max = self.handle.shared.settings.max_sessions;
        if nats.subjects.load(Relaxed) < 2 * max as u64 {
            return Ok(());
        }
        Err(Reason::LimitReached
            .because(format!("NATS already holds {max} sessions, the limit of --max-sessions; try again later")))
    }

    pub(super) async fn recover_from_loss(
        &self,
        cursor: &mut Cursor,
        nats: &Connection,
        losses: &mut u64,
    ) -> Result<(), Error> {
        *losses += 1;
        // Another replica has just had its turn.
        self.freshness.lock().hold_until = None;
        // Catching up takes longer than appending, so a busy replica would win for ever.
        if *losses >= 2 {
            signal::tell(&nats.store, Signal::Yield, self.handle.shared.process, &[self.handle.address.key]).await;
            sleep(Duration::from_millis(fastrand::u64(..(*losses).min(10)))).await;
        }
        self.sync(cursor, nats).await
    }

    /// A session that nobody followed has had nobody to end its leases on time.
    async fn sync_and_expire(&self, cursor: &mut Cursor, nats: &Connection) -> Result<(), Error> {
        self.sync(cursor, nats).await?;
        let rules = &self.handle.shared.settings.rules;
        if self.handle.read(|session| session.has_expired_parts(SystemTime::now(), rules)) {
            self.decide_and_append(cursor, nats, &Command::Expire).await?;
        }
        Ok(())
    }

    async fn sync(&self, cursor: &mut Cursor, nats: &Connection) -> Result<(), Error> {
        let began = Instant::now();
        if self.listener.get().is_none() {
            let records = nats.store.subscribe(Kind::Live, &self.handle.address.key.to_hex()).await?;
            self.listener.get_or_init(|| AbortOnDropHandle::new(tokio::spawn(listen(self.this.clone(), records))));
            self.freshness.lock().next_poll = Some(Instant::now() + FIRST_POLL);
        }
        cursor.sync(&nats.store, self.horizon.get()).await?;
        // Only now, since a request that is dropped takes its sync with it.
        self.freshness.lock().next_poll.take_if(|it| *it <= began);
        self.freshness.lock().connected_at = Some(nats.since);
        if self.connection().is_ok() {
            self.handle.set_link(Link::Live);
        }
        Ok(())
    }

    pub fn is_fresh(&self, nats: &Connection) -> bool {
        self.freshness.lock().connected_at == Some(nats.since)
    }

    async fn hear(&self, message: Message) {
        let header = message.headers.as_ref().and_then(|headers| headers.get(header::NATS_SEQUENCE));
        let Some(sequence) = header.and_then(|it| it.as_str().parse().ok()) else { return };
        let mut cursor = self.cursor.lock().await;
        let is_loaded = self.freshness.lock().connected_at.is_some();
        // After a failure, maintenance tries again at its own pace.
        if !is_loaded || sequence <= cursor.sequence {
            return;
        }
        if !Stored::read(sequence, &message.payload).is_ok_and(|stored| cursor.advance(&stored)) {
            drop(cursor);
            let _ = self.catch_up().await;
        }
    }
}

async fn store_receipts_soon(log: Weak<Log>) {
    sleep(RECEIPT_DELAY).await;
    let Some(log) = log.upgrade().filter(|it| !it.receipts.lock().is_empty()) else { return };
    let store =
        async |nats: &Connection| log.append_receipts(&mut *log.cursor_for_writing(nats, false).await?, nats).await;
    if log.attempt(store).await.is_err() {
        // So that the next one is the first again.
        log.receipts.lock().take();
    }
}

/// Boxed, since it calls what starts it.
fn listen(log: Weak<Log>, mut records: Subscriber) -> BoxFuture<'static, ()> {
    Box::pin(async move {
        while let Some(message) = records.next().await
            && let Some(log) = log.upgrade()
        {
            log.hear(message).await;
        }
    })
}
