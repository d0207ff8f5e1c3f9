//! One worker's stream: it registers its group, and takes tasks while it has room.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use tokio::sync::{Semaphore, mpsc};

use super::{
    GroupEvents, Name, Queue, TaskId, Work, custody::Seat, groups::Groups, handover::ContextOnRequest, shutting_down,
    signals::Signal,
};
use crate::{
    delivery::Link,
    hub::{Watch, new_id},
    protocol::{Error, Reason},
    session::MilestoneKind,
};

const RETRY_PAUSE: Duration = Duration::from_millis(500);

pub struct WorkerTerms {
    pub interest: GroupEvents,
    pub max_tasks: usize,
    pub timeout: Duration,
}

/// What a worker is sent.
pub enum Offer {
    Task {
        id: TaskId,
        kind: MilestoneKind,
        topic: Arc<str>,
        context: ContextOnRequest,
        traceparent: Option<Arc<str>>,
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
    pub async fn serve_worker(self: &Arc<Self>, terms: WorkerTerms) -> Result<Offers, Error> {
        self.hub.require_one_view("Work")?;
        let first = self.register(&terms.interest).await;
        if let Some(error) = first.as_ref().err().filter(|it| it.reason != Reason::HubUnavailable) {
            return Err(error.clone());
        }
        let ((sender, offers), work) = (mpsc::channel(2 * terms.max_tasks + 2), self.clone());
        self.tasks.spawn(async move {
            let error = tokio::select! {
                error = work.keep_offering(&terms, first, &sender) => error,
                () = work.stopping.cancelled() => shutting_down(),
                () = sender.closed() => return,
            };
            let _ = sender.try_send(Offer::Failed(error));
        });
        Ok(offers)
    }

    /// Returns the error that trying again does not cure.
    async fn keep_offering(
        self: &Arc<Self>,
        terms: &WorkerTerms,
        mut registered: Result<Registration, Error>,
        sender: &mpsc::Sender<Offer>,
    ) -> Error {
        let (seats, mut was_down) = (Arc::new(Semaphore::new(terms.max_tasks)), false);
        loop {
            let error = match &mut registered {
                Ok(registration) => {
                    was_down = false;
                    let _ = sender.send(Offer::Status(Link::Live)).await;
                    tokio::select! {
                        error = self.offer_from(&mut registration.queues, &seats, terms.timeout, sender) => error,
                        error = self.report_upstream(sender) => error,
                    }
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
                    self.tasks.spawn(self.clone().keep_in_custody(claim, Seat { room, slot, timeout }));
                    // This task is on its way before the next is asked for.
                    tokio::task::yield_now().await;
                }
                Ok(None) => {}
                Err(error) => return error,
            }
        }
    }

    async fn register(self: &Arc<Self>, interest: &GroupEvents) -> Result<Registration, Error> {
        self.store.check_access().await?;
        let watch = self.hub.watch().await?;
        let queues = self.create_queues(interest).await?;
        let names: Vec<_> = queues.iter().map(|it| it.name.clone()).collect();
        names.iter().for_each(|name| *self.workers.lock().entry(name.clone()).or_default() += 1);
        let registration = Registration { work: self.clone(), queues: names, _watch: watch };
        if queues.iter().any(|it| !it.is_filled) {
            self.tell_peers(&Signal::Groups).await;
            self.fill_new_queues().await?;
            let filled = self.edit_groups(|groups| {
                let ours = groups.queues.iter_mut().filter(|it| registration.queues.contains(&it.name));
                ours.for_each(|it| it.is_filled = true);
                Ok(())
            });
            filled.await?;
        }
        Ok(registration)
    }

    /// A queue is made before it is listed, so that one that cannot be made holds up nobody.
    async fn create_queues(&self, interest: &GroupEvents) -> Result<Vec<Queue>, Error> {
        let unique = new_id();
        let ask = |groups: &mut Groups| {
            groups.ask(interest, SystemTime::now(), &unique, self.settings.max_groups)?;
            Ok(Vec::from_iter(groups.queues.iter().filter(|it| interest.covers(it)).cloned()))
        };
        let planned = ask(&mut self.read_groups().await?.groups.clone())?;
        let listed = async {
            for queue in &planned {
                self.store.create(queue).await?;
            }
            let listed = self.edit_groups(ask).await?;
            // Another worker was first, and may not be through.
            for queue in listed.iter().filter(|it| planned.iter().all(|planned| planned.name != it.name)) {
                self.store.create(queue).await?;
            }
            Ok(listed)
        };
        let listed = listed.await;
        if let Ok(known) = self.read_groups().await {
            for queue in planned.iter().filter(|it| known.groups.queues.iter().all(|kept| kept.name != it.name)) {
                let _ = self.store.delete(&queue.name).await;
            }
        }
        listed
    }

    /// Tells a worker while an upstream hub's events are not heard. The tasks that there are still come.
    async fn report_upstream(&self, sender: &mpsc::Sender<Offer>) -> Error {
        let (mut links, mut was_live) = (self.joins.link.subscribe(), true);
        while let Ok(link) = links.wait_for(|it| it.is_live() != was_live).await.map(|it| it.clone()) {
            was_live = link.is_live();
            let _ = sender.send(Offer::Status(link)).await;
        }
        shutting_down()
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        let mut workers = self.work.workers.lock();
        self.queues.iter().for_each(|name| drop(workers.entry(name.clone()).and_modify(|count| *count -= 1)));
        workers.retain(|_, count| *count > 0);
    }
}
