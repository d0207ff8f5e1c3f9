//! What waits for one subscriber. Nothing is ever skipped: a queue that is full ends.

use std::{
    collections::VecDeque,
    sync::Arc,
    task::{Context, Poll, Waker},
    time::Instant,
};

use parking_lot::Mutex;

use super::Broadcast;
use crate::{
    delivery::{Ending, Message},
    protocol::{Error, Reason},
};

/// A message as it waits. The end is never among them: it comes after them all.
pub type Delivery = Message<Arc<Broadcast>>;

impl Delivery {
    fn size(&self) -> usize {
        match self {
            Self::Event { event, .. } => event.size,
            Self::Confirmation(frame) => frame.text().len(),
            // What it shares with its session is aside from the limit.
            Self::Snapshot(snapshot) => 64 + 8 * snapshot.contexts.len(),
            Self::Status(_) | Self::End(_) => 64,
        }
    }
}

pub struct Queue {
    limit: usize,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    waiting: VecDeque<Delivery>,
    bytes: usize,
    ending: Option<Ending>,
    reader: Option<Waker>,
}

/// The queue was full, and has ended.
pub struct Overflow;

impl Queue {
    /// A backlog's room is given back once it has drained.
    const RESTING_CAPACITY: usize = 16;

    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, state: Mutex::default() })
    }

    pub fn push(&self, delivery: Delivery) -> Result<(), Overflow> {
        self.change(|state| {
            if state.ending.is_some() {
                return Ok(());
            } else if let Message::End(ending) = delivery {
                state.ending = Some(*ending);
                return Ok(());
            }
            let follows_an_event = || state.waiting.iter().any(|it| matches!(it, Delivery::Event { .. }));
            state.bytes += delivery.size();
            // One event may be larger than the limit: it takes a backlog to be too slow.
            if state.bytes > self.limit && (follows_an_event() || !matches!(delivery, Delivery::Event { .. })) {
                state.overflow();
                return Err(Overflow);
            }
            state.waiting.push_back(delivery);
            Ok(())
        })
    }

    /// Puts `first` before everything that waits.
    pub fn prepend(&self, first: Vec<Delivery>) {
        self.change(|state| {
            for delivery in first.into_iter().rev() {
                state.bytes += delivery.size();
                state.waiting.push_front(delivery);
            }
        });
    }

    /// Ends it once what waits has been read.
    pub fn fail(&self, error: Error) {
        let _ = self.push(Message::end(Ending::Failed(error)));
    }

    /// Ends it now if an event has been waiting since before `cutoff`.
    pub fn shed_if_stalled(&self, cutoff: Instant) -> Result<(), Overflow> {
        let is_old = |it: &Delivery| matches!(it, Delivery::Event { event, .. } if event.queued < cutoff);
        if !self.state.lock().waiting.iter().any(is_old) {
            return Ok(());
        }
        self.change(State::overflow);
        Err(Overflow)
    }

    pub fn poll_pop(&self, context: &mut Context<'_>) -> Poll<Result<Delivery, Ending>> {
        let mut state = self.state.lock();
        if let Some(delivery) = state.waiting.pop_front() {
            state.bytes -= delivery.size();
            return Poll::Ready(Ok(delivery));
        }
        state.waiting.shrink_to(Self::RESTING_CAPACITY);
        state.poll_ending(context).map(Err)
    }

    /// For a reader that can take nothing now, but must learn that the queue has ended.
    pub fn poll_ending(&self, context: &mut Context<'_>) -> Poll<Ending> {
        self.state.lock().poll_ending(context)
    }

    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        let result = change(&mut state);
        let reader = state.reader.take();
        drop(state);
        reader.into_iter().for_each(Waker::wake);
        result
    }
}

impl State {
    fn overflow(&mut self) {
        (self.waiting, self.bytes) = (VecDeque::new(), 0);
        let message = "the subscriber fell too far behind; subscribe again, and read without pausing";
        self.ending = Some(Ending::Failed(Reason::SubscriberTooSlow.because(message)));
    }

    fn poll_ending(&mut self, context: &mut Context<'_>) -> Poll<Ending> {
        if let Some(ending) = &self.ending {
            return Poll::Ready(ending.clone());
        }
        self.reader.get_or_insert_with(|| context.waker().clone()).clone_from(context.waker());
        Poll::Pending
    }
}
