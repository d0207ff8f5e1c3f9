//! A subscriber's WebSocket: the upgrade, and the one task that serves it from then on.

mod inbound;
mod pending;
mod task;
mod wire;

use std::sync::Arc;

use axum::{
    http::{StatusCode, header, request::Parts},
    response::{IntoResponse, Response},
};
use hyper::upgrade::OnUpgrade;
use task::Socket;
use wire::Wire;

use super::{Audit, HttpEdge, header_text};
use crate::{hub::Endpoint, net::accept_key, protocol::Error};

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
        let upgrade = head.extensions.remove::<OnUpgrade>();
        let key = header_text(head, header::SEC_WEBSOCKET_KEY)
            .filter(|_| header_text(head, header::SEC_WEBSOCKET_VERSION) == Some("13"));
        let Some((upgrade, key)) = upgrade.zip(key) else {
            self.hub.require_subscription(endpoint).await?;
            return Err(Error::invalid("hub.channel.endpoint takes a WebSocket (version 13); connect to it as one"));
        };
        let connection = Box::pin(self.hub.connect(endpoint)).await?;
        if self.authenticator.is_some() {
            audit.who = connection.subscription(|subscriber| subscriber.terms.subject.clone());
        }
        let edge = self.clone();
        self.drain.connections.spawn(async move {
            if let Some(wire) = Wire::take_over(upgrade, &edge.bodies).await {
                Socket::new(edge, wire, connection).run().await;
            }
        });
        let headers = [(header::CONNECTION, "upgrade"), (header::UPGRADE, "websocket")];
        Ok((StatusCode::SWITCHING_PROTOCOLS, headers, [(header::SEC_WEBSOCKET_ACCEPT, accept_key(key))])
            .into_response())
    }
}
