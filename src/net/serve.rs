//! Accepts connections and serves a router on them, within limits of count and time.

use std::{
    io,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use axum::{Router, response::Response};
use futures_util::FutureExt;
use hyper::{
    Request,
    body::Incoming,
    server::conn::{http1, http2},
    service::{Service, service_fn},
};
use hyper_util::{
    rt::{TokioExecutor, TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use tokio::{io::AsyncReadExt, sync::Semaphore, time::timeout};

use super::{Drain, Listener, Stream, tls::ServerTls};
use crate::protocol::{Error, Reason};

/// How many connections past the cap are told why, and for how long. Any more are just closed.
const REFUSALS: (usize, Duration) = (64, Duration::from_secs(2));
const MAX_HEAD_BYTES: usize = 64 * 1024;
const HTTP2_PREFACE_BYTES: usize = 24;

#[derive(Clone, Copy, Debug)]
pub struct ConnectionLimits {
    pub max_connections: usize,
    /// For a handshake, and for the head of the first request.
    pub header_timeout: Duration,
    /// For the head of each later request.
    pub keep_alive_timeout: Duration,
    pub ping_interval: Duration,
}

#[derive(Clone, Copy)]
pub enum Protocol {
    Http1,
    Http2,
}

/// Who is at the other end. Every request has this extension.
#[derive(Clone)]
pub struct Peer {
    /// The fingerprint of its certificate, or else its IP address.
    pub name: Arc<str>,
    pub is_secure: bool,
}

type Refuse = Box<dyn Fn(&Peer, Error) -> Response + Send + Sync>;

/// What one listener serves.
pub struct Site {
    pub router: Router,
    /// The answer to a request that is refused before it reaches the router.
    pub refuse: Refuse,
    pub protocol: Protocol,
    pub tls: Option<ServerTls>,
    pub limits: ConnectionLimits,
    pub drain: Drain,
}

impl Site {
    /// Runs until the drain begins. Connections that are open then go on by themselves.
    pub async fn serve(self, listener: Listener) {
        let places = Arc::new(Semaphore::new(self.limits.max_connections));
        let refusals = Arc::new(Semaphore::new(REFUSALS.0));
        let site = Arc::new(self);
        while let Some(accepted) = site.drain.stop.run_until_cancelled(listener.accept()).await {
            let (mut stream, from) = match accepted {
                Ok(accepted) => accepted,
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                    continue;
                }
            };
            if let Ok(place) = places.clone().try_acquire_owned() {
                stream.place = Some(place);
                site.drain.connections.spawn(site.clone().connection(stream, from, true));
            } else if let Ok(place) = refusals.clone().try_acquire_owned() {
                stream.place = Some(place);
                tokio::spawn(timeout(REFUSALS.1, site.clone().connection(stream, from, false)));
            }
        }
    }

    async fn connection(self: Arc<Self>, stream: Stream, from: String, admitted: bool) {
        let handshake = timeout(self.limits.header_timeout, Box::pin(self.handshake(stream, from)));
        let (stream, peer) = match self.drain.stop.run_until_cancelled(handshake).await {
            Some(Ok(Ok(ready))) => ready,
            Some(Ok(Err(error))) => return tracing::debug!(%error, "a handshake failed"),
            _ => return,
        };
        let router = TowerToHyperService::new(self.router.clone());
        let is_used = AtomicBool::new(false);
        let service = service_fn(|mut request: Request<Incoming>| {
            is_used.store(true, Relaxed);
            if !admitted {
                let message =
                    format!("the listener has its {} connections; try again later", self.limits.max_connections);
                return std::future::ready(Ok((self.refuse)(&peer, Reason::LimitReached.because(message))))
                    .left_future();
            }
            request.extensions_mut().insert(peer.clone());
            self.drain.calls.track_future(router.call(request)).right_future()
        });
        let until_closing = async {
            let is_on_time = || matches!(self.protocol, Protocol::Http2) || is_used.load(Relaxed);
            let is_stopping = timeout(self.limits.header_timeout, self.drain.stop.cancelled()).await.is_ok();
            if !is_stopping && is_on_time() {
                self.drain.stop.cancelled().await;
            }
            is_on_time()
        };
        // The two kinds of connection have the same methods, and no trait in common.
        macro_rules! run_until_drained {
            ($connection:expr) => {{
                let mut connection = pin!($connection);
                tokio::select! {
                    biased;
                    _ = connection.as_mut() => {}
                    may_have_requests = until_closing => if may_have_requests {
                        connection.as_mut().graceful_shutdown();
                        let _ = connection.await;
                    },
                }
            }};
        }
        let io = TokioIo::new(stream);
        match self.protocol {
            Protocol::Http1 => {
                run_until_drained!(self.http1().keep_alive(admitted).serve_connection(io, service).with_upgrades())
            }
            Protocol::Http2 => run_until_drained!(self.http2().serve_connection(io, service)),
        }
    }

    async fn handshake(&self, mut stream: Stream, from: String) -> io::Result<(Stream, Peer)> {
        let mut peer = Peer { name: from.into(), is_secure: self.tls.is_some() };
        if let Some(tls) = &self.tls {
            let certificate;
            (stream, certificate) = tls.accept(stream).await?;
            peer.name = certificate.unwrap_or(peer.name);
        }
        if let Protocol::Http2 = self.protocol {
            // hyper would wait for the preface for ever.
            let mut preface = [0; HTTP2_PREFACE_BYTES];
            stream.read_exact(&mut preface).await?;
            stream.put_back(&preface);
        }
        Ok((stream, peer))
    }

    fn http1(&self) -> http1::Builder {
        let mut builder = http1::Builder::new();
        // hyper counts the time between requests towards the next one's head.
        let patience = self.limits.keep_alive_timeout.max(self.limits.header_timeout);
        builder.timer(TokioTimer::new()).header_read_timeout(patience).max_buf_size(MAX_HEAD_BYTES);
        builder
    }

    fn http2(&self) -> http2::Builder<TokioExecutor> {
        let mut builder = http2::Builder::new(TokioExecutor::new());
        let ping = self.limits.ping_interval;
        builder.timer(TokioTimer::new()).keep_alive_interval(ping).keep_alive_timeout(ping);
        // A service may follow thousands of sessions on one channel.
        let streams = self.limits.max_connections.max(100);
        builder.max_concurrent_streams(u32::try_from(streams).unwrap_or(u32::MAX));
        // Calls that time out together are all reset at once, which must not end their channel.
        builder.max_pending_accept_reset_streams(streams.min(10_000));
        builder.max_header_list_size(MAX_HEAD_BYTES as u32);
        builder
    }
}
