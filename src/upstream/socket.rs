//! The WebSocket to the hub: acknowledging, pinging, and knowing when all that was sent has arrived.

use std::{collections::VecDeque, pin::pin, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::{SinkExt, StreamExt};
use tokio::time::{Instant, sleep_until, timeout};
use tokio_websockets::{ClientBuilder, CloseCode, Limits, Message, WebSocketStream};

use super::{
    client::HubClient,
    refusal::{out_of_reach, try_later},
};
use crate::{
    hub::SessionHandle,
    net::{Stream, Switch},
    protocol::{Error, EventLimits, Notice, Reason, frame},
    telemetry::GaugeShare,
};

/// A link that dies silently is noticed within two of these.
const MAX_PING_INTERVAL: Duration = Duration::from_secs(5);
/// How long a confirmation is waited for, from a hub that may send none and from one that has sent none.
const FIRST_WAIT: Duration = Duration::from_secs(1);
const LATER_WAIT: Duration = Duration::from_millis(200);

pub struct Socket {
    /// As the hub wrote it.
    pub endpoint: String,
    /// What has arrived and has not been dealt with.
    pub inbox: VecDeque<Notice>,
    /// Whether the hub has confirmed or denied it.
    is_answered: bool,
    /// Set if the confirmation came only after the wait for it was given up.
    pub was_confirmed_late: bool,
    /// Set if a frame was too large to be read at all.
    pub was_overrun: bool,
    /// What arrived since the inbox was last empty.
    backlog: GaugeShare,
    stream: WebSocketStream<Stream>,
    handle: Arc<SessionHandle>,
    limits: EventLimits,
    ping_interval: Duration,
    step_timeout: Duration,
    next_ping: Instant,
    is_heard_since_ping: bool,
    pings: u64,
    last_pong: u64,
}

impl Socket {
    /// The endpoint is the socket's credential: no token goes with it. Once this returns, it hears events.
    pub async fn connect(endpoint: String, client: &HubClient, handle: &Arc<SessionHandle>) -> Result<Self, Error> {
        let usual = handle.shared.settings.events;
        // A hub adds to an event before it sends it on.
        let limits = EventLimits {
            bytes: usual.bytes * 2,
            depth: usual.depth + 4,
            bundle_entries: usual.bundle_entries.max(100_000),
        };
        let stream = timeout(client.step_timeout(), open(&endpoint, client, limits.max_frame_bytes())).await;
        let ping_interval = client.settings.ping_interval.min(MAX_PING_INTERVAL);
        let mut socket = Self {
            stream: stream.map_err(|_| out_of_reach("its WebSocket did not open in time"))??,
            endpoint,
            inbox: VecDeque::new(),
            is_answered: false,
            was_confirmed_late: false,
            was_overrun: false,
            backlog: handle.shared.budget.request(),
            handle: handle.clone(),
            limits,
            ping_interval,
            step_timeout: client.step_timeout(),
            next_ping: Instant::now() + ping_interval,
            is_heard_since_ping: true,
            pings: 0,
            last_pong: 0,
        };
        socket.wait_for_confirmation(client).await.map(|()| socket)
    }

    /// Some hubs answer pings at once, and hear events only from their confirmation on.
    async fn wait_for_confirmation(&mut self, client: &HubClient) -> Result<(), Error> {
        let confirms = client.habits.lock().confirms;
        let wait = confirms.map_or(FIRST_WAIT, |confirms| if confirms { self.step_timeout } else { LATER_WAIT });
        let answered = async {
            while !self.is_answered {
                self.step().await?;
            }
            Ok(())
        };
        timeout(wait.min(client.step_timeout()), answered).await.unwrap_or(Ok(()))?;
        self.was_confirmed_late = false;
        if !self.is_answered && confirms == Some(true) {
            return Err(out_of_reach("it did not confirm the subscription"));
        }
        client.habits.lock().confirms.get_or_insert(false);
        Ok(())
    }

    /// Reads one frame, or pings when that is due. Cancelling it loses nothing.
    pub async fn step(&mut self) -> Result<(), Error> {
        tokio::select! {
            biased;
            message = self.stream.next() => match message {
                Some(Ok(message)) => self.take(message),
                Some(Err(tokio_websockets::Error::PayloadTooLong { .. })) => {
                    self.was_overrun = true;
                    Err(out_of_reach("it sent an event that is too large"))
                }
                Some(Err(_)) | None => Err(out_of_reach("its WebSocket ended")),
            },
            () = sleep_until(self.next_ping) => {
                if !std::mem::take(&mut self.is_heard_since_ping) {
                    return Err(out_of_reach("it stopped answering pings"));
                }
                self.next_ping = Instant::now() + self.ping_interval;
                self.ping();
                Ok(())
            }
        }
    }

    /// Keeps reading while `work` is done.
    pub async fn during<T>(&mut self, work: impl Future<Output = T>) -> Result<T, Error> {
        let mut work = pin!(work);
        loop {
            tokio::select! {
                done = &mut work => return Ok(done),
                step = self.step() => step?,
            }
        }
    }

    /// Returns once the inbox has all that the hub had to send. Frames keep their order, so a pong
    /// shows that. It takes two, since the first may overtake an event that was about to be written.
    pub async fn drain(&mut self) -> Result<(), Error> {
        let limit = self.step_timeout;
        let rounds = async {
            for _ in 0..2 {
                let awaited = self.ping();
                while self.last_pong < awaited {
                    self.step().await?;
                }
            }
            Ok(())
        };
        timeout(limit, rounds).await.map_err(|_| out_of_reach("it stopped answering pings"))?
    }

    pub async fn close(mut self) {
        let goodbye = async {
            let _ = self.stream.send(Message::close(Some(CloseCode::NORMAL_CLOSURE), "")).await;
            while let Some(Ok(_)) = self.stream.next().await {}
        };
        let _ = timeout(Duration::from_millis(500), goodbye).await;
    }

    fn take(&mut self, message: Message) -> Result<(), Error> {
        self.is_heard_since_ping = true;
        if message.is_pong() {
            // A hub that does not return the ping's number is taken to answer the latest.
            self.last_pong = message.as_payload().first_chunk().copied().map_or(self.pings, u64::from_be_bytes);
        }
        if !message.is_text() && !message.is_binary() {
            return Ok(());
        }
        let waiting = if self.inbox.is_empty() { 0 } else { self.backlog.get() };
        if waiting > self.handle.shared.settings.max_queue_bytes {
            return Err(out_of_reach("it sent more than the sidecar could keep up with"));
        }
        self.backlog.set(if self.inbox.is_empty() { 0 } else { waiting + 256 + message.as_payload().len() });
        let notice = Notice::read(message.as_payload(), &self.handle.address.topic, &self.limits);
        match &notice {
            // Streams that ask for heartbeats get the sidecar's own.
            Notice::Heartbeat { id } => {
                id.iter().for_each(|id| self.acknowledge(id, 202));
                return Ok(());
            }
            Notice::Event(event) => self.acknowledge(&event.id, 202),
            // The hub then tells the others that this subscriber did not follow.
            Notice::Unreadable { id: Some(id), status, .. } => self.acknowledge(id, *status),
            Notice::Other => return Ok(()),
            Notice::Confirmation { .. } | Notice::Denial { .. } => {
                self.was_confirmed_late |= !std::mem::replace(&mut self.is_answered, true);
            }
            _ => {}
        }
        self.inbox.push_back(notice);
        Ok(())
    }

    fn acknowledge(&mut self, id: &str, status: u16) {
        self.send(Message::text(frame::acknowledgement(id, status).into_bytes()));
    }

    fn ping(&mut self) -> u64 {
        self.pings += 1;
        self.send(Message::ping(Bytes::copy_from_slice(&self.pings.to_be_bytes())));
        self.pings
    }

    /// The next read writes it out.
    fn send(&mut self, message: Message) {
        let _ = self.stream.start_send_unpin(message);
    }
}

pub async fn open(endpoint: &str, client: &HubClient, max_frame: usize) -> Result<WebSocketStream<Stream>, Error> {
    let unusable =
        |problem: &str| Reason::UnsupportedByHub.because(format!("the hub's hub.channel.endpoint {problem}"));
    let mut url = client.settings.url.join(endpoint).map_err(|_| unusable("is not a URL"))?;
    let scheme = if ["wss", "https"].contains(&url.scheme()) { "https" } else { "http" };
    url.set_scheme(scheme).map_err(|()| unusable("is not a WebSocket's URL"))?;
    if scheme == "http" && client.settings.url.scheme() == "https" {
        return Err(unusable("is not wss, though the hub is reached over https"));
    }
    match client.settings.net.open_websocket(&url).await.map_err(out_of_reach)? {
        Switch::Made(stream) => {
            Ok(ClientBuilder::new().limits(Limits::default().max_payload_len(Some(max_frame))).take_over(stream))
        }
        Switch::Refused(reply) => Err(try_later("its WebSocket", &reply)),
    }
}
