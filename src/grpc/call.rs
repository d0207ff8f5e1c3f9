//! One call, from its hub and credential to its audit line.

use std::sync::Arc;

use tonic::{Request, Response, Status};

use super::{Audit, GrpcEdge, status};
use crate::{
    hub::{Address, Hub},
    net::Peer,
    protocol::{Error, checked_name},
    work::Work,
};

pub type Reply<T> = Result<Response<T>, Status>;

pub struct Call<'a> {
    edge: &'a GrpcEdge,
    pub authorization: Option<Arc<str>>,
    pub audit: Audit,
}

impl<'a> Call<'a> {
    pub fn begin<T>(edge: &'a GrpcEdge, action: &'static str, request: Request<T>) -> (Self, T) {
        let authorization = request.metadata().get("authorization").and_then(|it| it.to_str().ok()).map(Arc::from);
        let who = request.extensions().get::<Peer>().map(|peer| peer.name.clone());
        (Self { edge, authorization, audit: Audit { who, ..Audit::new("grpc", action) } }, request.into_inner())
    }

    pub fn end<T>(self, outcome: Result<T, Error>) -> Reply<T> {
        self.audit.record(&self.edge.metrics, outcome.as_ref().err());
        outcome.map(Response::new).map_err(|error| status::of(&error))
    }

    pub fn work(&self, hub: &str) -> Result<&'a Arc<Work>, Error> {
        let work = self.edge.hubs.get(hub);
        work.ok_or_else(|| Error::invalid("hub must be empty, or the name of a configured upstream hub"))
    }

    pub fn hub(&self, name: &str) -> Result<&'a Arc<Hub>, Error> {
        self.work(name).map(|it| &it.hub)
    }

    pub fn address(&mut self, hub: &Hub, topic: &str) -> Result<Address, Error> {
        let address = Address::new(checked_name("topic", topic.trim())?, hub.credential(self.authorization.clone())?);
        self.audit.session = Some(address.key);
        Ok(address)
    }
}
