//! A subscriber's WebSocket: the upgrade, and the one task that serves it from then on.

mod inbound;
mod pending;
mod task;
mod wire;

use std::{sync::Arc, time::Duration};

use axum::{
    http::{StatusCode, header, request::Parts},
    response::{IntoResponse, Response},
};
use hyper::upgrade::OnUpgrade;
use task::Socket;
use tokio::time::timeout;
use tokio_websockets::CloseCode;
use wire::Wire;

use super::{Audit, HttpEdge, header_text, reply};
use crate::{
    hub::Endpoint,
    net::accept_key,
    protocol::{Error, EventFilter, frame},
};

const ENDED: &str = "the subscription has ended";

impl HttpEdge {
    /// The endpoint is the socket's credential.
    pub(super) async fn upgrade(
        self: &Arc<Self>,
        endpoint: Option<Endpoint>,
        head: &mut Parts,
        audit: &mut Audit,
    ) -> Result<Response, Error> {
        let endpoint = endpoint.ok_or_else(Error::unknown_endpoint)?;
        audit.session = Some(endpoint.session);
        if handshake_key(head).is_none() {
            self.hub.require_subscription(endpoint).await?;
            return Err(Error::invalid("hub.channel.endpoint takes a WebSocket (version 13); connect to it as one"));
        }
        let connection = Box::pin(self.hub.connect(endpoint)).await?;
        if self.authenticator.is_some() {
            audit.who = connection.subscription(|subscriber| subscriber.terms.subject.clone());
        }
        let edge = self.clone();
        Ok(self.accept(head, async move |wire| Socket::new(edge, wire, connection).run().await))
    }

    pub(super) fn refuse_socket(self: &Arc<Self>, error: &Error, head: &mut Parts) -> Response {
        let is_from_a_browser = ["origin", "sec-fetch-mode"].iter().any(|name| head.headers.contains_key(*name));
        if *error != Error::unknown_endpoint() {
            return ([(header::SEC_WEBSOCKET_VERSION, "13")], reply::error(error)).into_response();
        } else if !is_from_a_browser || handshake_key(head).is_none() {
            return (StatusCode::NOT_FOUND, reply::error(error)).into_response();
        }
        // A script cannot see the status of a handshake, and would try again for ever.
        self.accept(head, async |mut wire| {
            // The topic is a secret, and some clients fail on an empty one.
            let denial =
                frame::denial("unknown", &EventFilter::default(), "the subscription has ended; subscribe again");
            wire.queue_text(denial.into_bytes());
            let _ = timeout(Duration::from_secs(1), wire.close(CloseCode::NORMAL_CLOSURE, ENDED)).await;
        })
    }

    /// Answers the handshake, and has a task `serve` the socket.
    fn accept<F>(self: &Arc<Self>, head: &mut Parts, serve: impl FnOnce(Wire) -> F + Send + 'static) -> Response
    where
        F: Future<Output = ()> + Send,
    {
        let proof = accept_key(handshake_key(head).unwrap_or_default());
        let (upgrade, edge) = (head.extensions.remove::<OnUpgrade>(), self.clone());
        self.drain.connections.spawn(async move {
            serve(Wire::take_over(upgrade?, &edge.bodies).await?).await;
            Some(())
        });
        let headers = [(header::CONNECTION, "upgrade"), (header::UPGRADE, "websocket")];
        (StatusCode::SWITCHING_PROTOCOLS, headers, [(header::SEC_WEBSOCKET_ACCEPT, proof)]).into_response()
    }
}

/// `None` unless the request is a handshake that can be answered.
fn handshake_key(head: &Parts) -> Option<&str> {
    head.extensions.get::<OnUpgrade>()?;
    header_text(head, header::SEC_WEBSOCKET_VERSION).filter(|it| *it == "13")?;
    header_text(head, header::SEC_WEBSOCKET_KEY)
}
