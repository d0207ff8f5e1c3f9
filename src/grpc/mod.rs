//! The gRPC edge.
//!
//! A [`call`] reads its one [`message`], runs its [`method`], and answers with [`encoded`] messages. It does
//! without tonic's generated server, which copies each reply into a buffer that no budget can count.

mod access;
mod call;
mod contexts;
mod encoded;
mod events;
mod field;
mod findings;
mod history;
mod message;
mod method;
mod publishing;
mod reply;
mod requests;
mod resources;
mod service;
mod status;
mod stream;
mod views;
mod warnings;
mod weight;
mod work;

use std::{collections::HashMap, sync::Arc};

pub use access::Guard;
use axum::{Router, middleware, response::Response, routing::post};
pub use contexts::ContextEncoder;
pub use findings::with_findings;
use tonic::service::Routes;
use tonic_health::{ServingStatus, server::HealthReporter};
pub use views::resources_of;

use crate::{
    hub::SessionKey,
    net::{BodyReader, Peer},
    protocol::Error,
    telemetry::Metrics,
    work::Work,
};

type Audit = crate::telemetry::Audit<SessionKey>;

const SESSIONS: &str = "fhircast.v1.SessionService";
const WORK: &str = "fhircast.v1.WorkService";
const HEALTH: &str = tonic_health::pb::health_server::SERVICE_NAME;
const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

pub struct GrpcEdge {
    /// By the name in a request's `hub` field. The default has the empty name.
    pub hubs: HashMap<String, Arc<Work>>,
    pub guard: Guard,
    pub bodies: BodyReader,
    pub contexts: Arc<ContextEncoder>,
    pub metrics: Arc<Metrics>,
}

/// What the standard health service answers.
pub struct Health(HealthReporter);

impl Health {
    pub async fn set(&self, is_ready: bool) {
        let status = if is_ready { ServingStatus::Serving } else { ServingStatus::NotServing };
        for service in ["", SESSIONS, WORK] {
            self.0.set_service_status(service, status).await;
        }
    }
}

impl GrpcEdge {
    pub fn into_router(self) -> Result<(Router, Health), tonic_reflection::server::Error> {
        // grpcurl prints an error's details only if reflection knows their types.
        let reflection = || {
            tonic_reflection::server::Builder::configure()
                .register_encoded_file_descriptor_set(DESCRIPTORS)
                .register_encoded_file_descriptor_set(tonic_types::pb::FILE_DESCRIPTOR_SET)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
                .with_service_name(SESSIONS)
                .with_service_name(WORK)
                .with_service_name(HEALTH)
        };
        let (reporter, health) = tonic_health::server::health_reporter();
        let others = Routes::new(reflection().build_v1()?).add_service(reflection().build_v1alpha()?);
        let edge = Arc::new(self);
        let ours = Router::new()
            .route_service(&format!("/{HEALTH}/{{*method}}"), health)
            .route_layer(middleware::from_fn_with_state(edge.clone(), message::read_first))
            .route(&format!("/{SESSIONS}/{{*method}}"), post(call::serve))
            .route(&format!("/{WORK}/{{*method}}"), post(call::serve))
            .with_state(edge);
        Ok((others.into_axum_router().merge(ours), Health(reporter)))
    }
}

/// The answer to a call that is refused before its message is decoded.
pub fn refuse(metrics: &Metrics, peer: Option<&Peer>, error: &Error) -> Response {
    Audit { who: peer.map(|it| it.name.clone()), ..Audit::new("grpc", "request") }.record(metrics, Some(error));
    status::of(error).into_http()
}
