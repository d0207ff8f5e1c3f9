//! One worker's stream: it registers its group, and takes tasks while it has room.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use tokio::sync::{Semaphore, mpsc};

use super::{Interest, Name, TaskId, Work, custody::Seat, ledger::Signal};
use crate::{
    delivery::Link,
    hub::{Watch, new_id},
    protocol::{Error, Reason},
    session::{Context, MilestoneKind},
};

const RETRY_PAUSE: Duration = Duration::from_millis(500);

pub struct Terms {
    pub interest: Interest,
    pub max_tasks: usize,
    pub timeout: Duration,
}

/// What a worker is sent.
pub enum Offer {
    Task {
        id: TaskId,
        kind: MilestoneKind,
        topic: Arc<str>,
        context: Arc<Context>,
    },
    Cancelled(TaskId),
    Status(Link),
    /// The last.
    Failed(Error),
}

/// Dropping it gives back the worker's tasks.
pub type Offers = mpsc::Receiver<Offer>;

/// Keeps a worker's queues from lapsing, and every session in sight.
struct Registration {
    work: Arc<Work>,
    queues: Vec<Name>,
    _watch: Watch,
}

impl Work {
    /// If the store is out of reach, the stream says so and starts when it is back.
    pub async fn serve_worker(self: &Arc<Self>, terms: Terms) -> Result<Offers, Error> {
        self.hub.require_one_view("Work")?;
        let first = self.register(&terms.interest).await;
        if let Some(error) = first.as_ref().err().filter(|it| it.reason != Reason::HubUnavailable) {
            return Err(error.clone());
        }
        let ((sender, offers), work) = (mpsc::channel(2 * terms.max_tasks + 2), self.clone());
        self.tasks.spawn(async move {
            let error = tokio::select! {
                error = work.keep_offering(&terms, first, &sender) => error,
                () = work.stopping.cancelled() => Error::unavailable("the sidecar is shutting down; call again"),
                () = sender.closed() => return,
            };
            let _ = sender.try_send(Offer::Failed(error));
        });
        Ok(offers)
    }

    /// Returns the error that trying again does not cure.
    async fn keep_offering(
        self: &Arc<Self>,
        terms: &Terms,
        mut registered: Result<Registration, Error>,
        sender: &mpsc::Sender<Offer>,
    ) -> Error {
        let (seats, mut was_down) = (Arc::new(Semaphore::new(terms.max_tasks)), false);
        loop {
            let error = match &mut registered {
                Ok(registration) => {
                    was_down = false;
                    let _ = sender.send(Offer::Status(Link::Live)).await;
                    self.offer_from(&mut registration.queues, &seats, terms.timeout, sender).await
                }
                Err(error) => error.clone(),
            };
            if error.reason != Reason::HubUnavailable {
                return error;
            } else if !std::mem::replace(&mut was_down, true) {
                let _ = sender.send(Offer::Status(Link::Down(error.message.into()))).await;
            }
            tokio::time::sleep(RETRY_PAUSE).await;
            registered = self.register(&terms.interest).await;
        }
    }

    async fn offer_from(
        self: &Arc<Self>,
        queues: &mut [Name],
        seats: &Arc<Semaphore>,
        timeout: Duration,
        sender: &mpsc::Sender<Offer>,
    ) -> Error {
        loop {
            // A worker that does not read its stream has no room.
            let (Ok(room), Ok(slot)) = (seats.clone().acquire_owned().await, sender.clone().reserve_owned().await)
            else {
                return Error::unavailable("the worker has gone");
            };
            // So that a backlog of one event does not hold up the others.
            queues.rotate_left(1);
            match self.store.take(queues).await {
                Ok(Some(claim)) => {
                    drop(self.tasks.spawn(self.clone().keep_in_custody(claim, Seat { room, slot, timeout })))
                }
                Ok(None) => {}
                Err(error) => return error,
            }
        }
    }

    async fn register(self: &Arc<Self>, interest: &Interest) -> Result<Registration, Error> {
        self.store.check_access().await?;
        let watch = self.hub.watch().await?;
        let (unique, max_groups) = (new_id(), self.settings.max_groups);
        let queues = self.edit_groups(|groups| {
            groups.ask(interest, SystemTime::now(), &unique, max_groups)?;
            Ok(Vec::from_iter(groups.queues.iter().filter(|it| interest.covers(it)).cloned()))
        });
        let queues = queues.await?;
        let names: Vec<_> = queues.iter().map(|it| it.name.clone()).collect();
        names.iter().for_each(|name| *self.workers.lock().entry(name.clone()).or_default() += 1);
        let registration = Registration { work: self.clone(), queues: names, _watch: watch };
        for queue in &queues {
            self.store.create(queue).await?;
        }
        if queues.iter().any(|it| !it.is_filled) {
            self.tell_peers(&Signal::Groups).await;
            self.fill_from(self.hub.sessions()).await?;
            let filled = self.edit_groups(|groups| {
                let ours = groups.queues.iter_mut().filter(|it| registration.queues.contains(&it.name));
                ours.for_each(|it| it.is_filled = true);
                Ok(())
            });
            filled.await?;
        }
        Ok(registration)
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        let mut workers = self.work.workers.lock();
        self.queues.iter().for_each(|name| drop(workers.entry(name.clone()).and_modify(|count| *count -= 1)));
        workers.retain(|_, count| *count > 0);
    }
}
