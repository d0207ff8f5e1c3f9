//! The loop that writes a socket's queue, reads its frames and watches its deadlines.

use std::{
    future::poll_fn,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use tokio::time::{Instant, Sleep, sleep_until, timeout};
use tokio_websockets::CloseCode;

use super::{
    ENDED,
    pending::{Pending, Sent},
    wire::{Farewell, Inbound, Wire},
};
use crate::{
    delivery::Ending,
    history::State,
    http::HttpEdge,
    hub::{Delivery, SocketConnection},
    protocol::{EventName, Reason, SyncError},
    session::Departure,
    telemetry::GaugeShare,
};

/// How long a socket that is being closed has to read what is left.
const LINGER: Duration = Duration::from_secs(10);

pub struct Socket {
    pub edge: Arc<HttpEdge>,
    pub connection: SocketConnection,
    pub pending: Pending,
    wire: Wire,
    /// Set for the next ping or the next deadline, whichever is first.
    timer: Pin<Box<Sleep>>,
    next_ping: Instant,
    pings_since_heard: u8,
    /// The position of the last event that wants a receipt, and of the last that is known to have arrived.
    receipt: u64,
    last_confirmed: u64,
}

enum Step {
    Read(Inbound),
    Timer,
    Ended(Ending),
}

impl Socket {
    pub fn new(edge: Arc<HttpEdge>, wire: Wire, connection: SocketConnection) -> Self {
        let acknowledges = connection.subscription(|subscriber| subscriber.acknowledges).unwrap_or(false);
        let counted = GaugeShare::new(&edge.hub.shared.metrics.pending_acknowledgements, 0);
        let pending = Pending::new(edge.hub.settings().rules.profile, acknowledges, counted);
        let next_ping = Instant::now() + edge.settings.ping_interval;
        let timer = Box::pin(sleep_until(next_ping));
        Self { edge, connection, pending, wire, timer, next_ping, pings_since_heard: 0, receipt: 0, last_confirmed: 0 }
    }

    /// Rare steps are boxed: this future's size is paid for every subscriber.
    pub async fn run(&mut self) {
        let ending = loop {
            match poll_fn(|context| self.poll_step(context)).await {
                Step::Read(Inbound::Data(frame)) => self.receive(frame).await,
                Step::Read(Inbound::Pong(receipt)) => self.confirm(receipt.min(self.receipt), false).await,
                Step::Read(Inbound::Ping) => {}
                Step::Read(Inbound::Gone(farewell)) => return Box::pin(self.part(farewell)).await,
                Step::Timer if self.keep_time() => {}
                Step::Timer => return self.connection.depart(Departure::Abnormal("stopped answering pings")),
                Step::Ended(ending) => break ending,
            }
        };
        let _ = Box::pin(timeout(LINGER, self.finish(ending))).await;
    }

    /// Records that the subscriber has had everything up to `position`.
    pub async fn confirm(&mut self, position: u64, is_first_acknowledgement: bool) {
        if is_first_acknowledgement {
            self.set_timer();
        }
        if position > self.last_confirmed || is_first_acknowledgement {
            self.last_confirmed = self.last_confirmed.max(position);
            Box::pin(self.connection.confirm(position, self.pending.acknowledges)).await;
        }
    }

    pub fn failure(&self, id: &str, name: &EventName, describe: impl FnOnce(&str) -> String) -> SyncError {
        let subscriber = self.connection.name();
        let (event_id, event_name, diagnostics) = (id.into(), name.to_string(), describe(&subscriber));
        SyncError { event_id, event_name, subscriber, diagnostics, is_too_long: false }
    }

    fn poll_step(&mut self, context: &mut Context<'_>) -> Poll<Step> {
        if let Poll::Ready(step) = self.poll_write(context) {
            return Poll::Ready(step);
        }
        if let Poll::Ready(Err(farewell)) = self.wire.poll_flush(context) {
            return Poll::Ready(self.last_words(context, farewell));
        }
        // Answers that have arrived are read before the timer judges, but chatter cannot put it off for long.
        let is_long_due = self.timer.is_elapsed() && self.timer.deadline().elapsed() > Duration::from_secs(1);
        if !is_long_due && let Poll::Ready(inbound) = self.wire.poll_read(context, &self.edge.bodies.budget) {
            self.pings_since_heard = 0;
            return Poll::Ready(Step::Read(inbound));
        }
        self.timer.as_mut().poll(context).map(|()| Step::Timer)
    }

    /// Queues deliveries for as long as the subscriber takes them.
    fn poll_write(&mut self, context: &mut Context<'_>) -> Poll<Step> {
        while self.pending.has_room() {
            match self.wire.poll_ready(context) {
                Poll::Ready(Ok(())) => {}
                Poll::Ready(Err(farewell)) => return Poll::Ready(self.last_words(context, farewell)),
                Poll::Pending => break,
            }
            match ready!(self.connection.inbox.poll_next(context)) {
                Ok(delivery) => self.send(delivery),
                Err(ending) => return Poll::Ready(Step::Ended(ending)),
            }
        }
        self.connection.inbox.poll_ending(context).map(Step::Ended)
    }

    /// A write fails once the peer has left, and its close frame may still be waiting to be read.
    fn last_words(&mut self, context: &mut Context<'_>, farewell: Farewell) -> Step {
        match self.wire.poll_read(context, &self.edge.bodies.budget) {
            Poll::Ready(Inbound::Gone(Farewell::HungUp)) | Poll::Pending => Step::Read(Inbound::Gone(farewell)),
            Poll::Ready(inbound) => Step::Read(inbound),
        }
    }

    fn send(&mut self, delivery: Delivery) {
        let frame = match delivery {
            Delivery::Event { event: broadcast, spelling, wants_receipt } => {
                if wants_receipt {
                    self.receipt = self.receipt.max(broadcast.applied.position);
                }
                let deadline = Instant::now() + self.edge.settings.ack_timeout;
                if self.pending.add(&broadcast.applied, self.receipt, deadline) && deadline < self.timer.deadline() {
                    self.timer.as_mut().reset(deadline);
                }
                // Only a SyncError reaches a socket unasked, and some clients know no other spelling.
                broadcast.frame(spelling.unwrap_or_else(|| "syncerror".into()))
            }
            Delivery::Confirmation(frame) => frame.into_bytes(),
            Delivery::Snapshot(_) | Delivery::Status(_) | Delivery::End(_) => return,
        };
        self.wire.queue_text(frame);
    }

    /// Does what is due. Returns `false` if the subscriber has been silent for too long.
    fn keep_time(&mut self) -> bool {
        let now = Instant::now();
        if let Some(sent @ Sent { id, name, .. }) = self.pending.oldest_owed().filter(|it| it.deadline <= now) {
            self.connection.note_answer(sent.in_history(), State::TimedOut, 0);
            let limit = self.edge.settings.ack_timeout;
            let failure = self.failure(id, name, |who| format!("{who} did not acknowledge {name} within {limit:?}"));
            self.connection.depart(Departure::Unresponsive(failure));
            self.timer.as_mut().reset(now + LINGER);
            return true;
        }
        if self.next_ping <= now {
            self.pings_since_heard += 1;
            self.next_ping = now + self.edge.settings.ping_interval;
            self.pending.forget_overdue(now);
            self.wire.queue_ping(self.receipt);
        }
        self.set_timer();
        self.pings_since_heard <= 2
    }

    fn set_timer(&mut self) {
        let deadline = self.pending.oldest_owed().map_or(self.next_ping, |it| it.deadline.min(self.next_ping));
        self.timer.as_mut().reset(deadline);
    }

    /// The peer has left.
    async fn part(&mut self, farewell: Farewell) {
        // A peer that leaves with unread data resets the connection, so one that leaves cleanly had it all.
        if !self.pending.acknowledges && !matches!(farewell, Farewell::Broken | Farewell::Excessive | Farewell::TooLong)
        {
            self.confirm(self.receipt, false).await;
        }
        self.connection.depart(match farewell {
            Farewell::Normal => Departure::Normal,
            Farewell::OtherCode => Departure::Abnormal("closed its connection with an error"),
            Farewell::HungUp | Farewell::Broken => Departure::Abnormal("lost its connection"),
            Farewell::Excessive | Farewell::TooLong => {
                Departure::Abnormal("sent more than the hub's limits allow and was disconnected")
            }
        });
        let (code, reason) = match farewell {
            Farewell::TooLong => (CloseCode::MESSAGE_TOO_BIG, Reason::TooLarge),
            _ => (CloseCode::POLICY_VIOLATION, Reason::LimitReached),
        };
        let _ = timeout(Duration::from_secs(1), self.wire.close(code, reason.name())).await;
    }

    /// The hub has ended the connection.
    async fn finish(&mut self, ending: Ending) {
        while poll_fn(|context| self.wire.poll_ready(context)).await.is_ok()
            && let Ok(delivery) = poll_fn(|context| self.connection.inbox.poll_next(context)).await
        {
            self.send(delivery);
        }
        let (code, reason) = match ending {
            Ending::Denied(denial) => {
                self.wire.queue_text(denial.into_bytes());
                (CloseCode::NORMAL_CLOSURE, ENDED)
            }
            Ending::Replaced => (CloseCode::NORMAL_CLOSURE, "another socket took over"),
            Ending::Failed(error) if error.reason == Reason::HubUnavailable => {
                (CloseCode::GOING_AWAY, error.reason.name())
            }
            Ending::Failed(error) => (CloseCode::POLICY_VIOLATION, error.reason.name()),
        };
        self.connection.depart(Departure::Normal);
        self.wire.close(code, reason).await;
    }
}
