//! Wires the parts together, and takes them down in order.

use std::{collections::HashMap, io, sync::Arc, time::Duration};

use axum::{Router, response::IntoResponse};
use futures_util::{Stream, StreamExt, future::join_all};
use tokio::{
    sync::watch,
    time::{Instant, timeout_at},
};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::{
    admin::{self, Blocker},
    auth::Authenticator,
    budget::Budget,
    cluster::{Cluster, Nats, NatsStore},
    config::{DEFAULT_HUB_NAME, ListenerSettings, Settings},
    files,
    grpc::{self, ContextEncoder, GrpcEdge, Guard, Health},
    http::{self, HttpEdge},
    hub::{Hub, Memory, Order},
    inspector,
    net::{BindAddress, BodyReader, ConnectionLimits, Drain, Listener, Protocol, Site},
    telemetry::{Metrics, flush_log},
    upstream::Upstream,
    work::{MemoryStore, Store, Work},
};

/// A running sidecar. Dropping it closes its listeners; [`Server::shut_down`] also says goodbye.
pub struct Server {
    hub_url: Option<String>,
    grpc_address: String,
    admin_url: String,
    inspector_url: Option<String>,
    hubs: Vec<Arc<Work>>,
    stop_work: CancellationToken,
    readiness: Arc<Readiness>,
    drain: Drain,
    shutdown_timeout: Duration,
    _guards: [DropGuard; 3],
}

/// What `/readyz` and the gRPC health service say.
struct Readiness {
    blocker: watch::Sender<Blocker>,
    health: Health,
}

impl Readiness {
    async fn set(&self, blocker: Blocker) {
        self.health.set(blocker.is_none()).await;
        self.blocker.send_replace(blocker);
    }

    /// Names each obstacle in turn, and is ready for good once they end.
    async fn after(self: Arc<Self>, obstacles: impl Stream<Item = Arc<str>>) {
        obstacles.for_each(async |obstacle| self.set(Some(obstacle.to_string())).await).await;
        self.set(None).await;
    }
}

impl Server {
    /// Binds the listeners and starts serving, on the current Tokio runtime.
    pub async fn start(settings: Settings) -> io::Result<Self> {
        let http_listener = match &settings.http {
            Some(http) => Some(bind("--http-addr", http).await?),
            None => None,
        };
        let grpc_listener = bind("--grpc-addr", &settings.grpc).await?;
        let admin_listener = bind("--admin-addr", &settings.admin).await?;
        let inspector_listener = match &settings.inspector {
            Some(inspector) => Some(bind("--inspector-addr", inspector).await?),
            None => None,
        };

        let metrics = Arc::new(Metrics::default());
        let budget = Budget::new(settings.max_total_bytes, metrics.clone());
        let bodies = BodyReader { limits: settings.hub.events, timeout: settings.body_timeout, budget: budget.clone() };
        let (drain, admin_drain, limits) = (Drain::default(), Drain::default(), settings.connections);
        let mut hubs = HashMap::new();

        let (nats, stop_work) = (settings.nats.map(|it| Nats::new(it, metrics.nats.clone())), CancellationToken::new());
        // `upstream` is the hub's name, and is empty for our own.
        let start_work = |hub: Arc<Hub>, upstream: &str, topics| {
            let (systems, work) = (hub.settings().systems.clone(), settings.work.clone());
            let store: Arc<dyn Store> = match nats.clone().filter(|_| !hub.settings().takes_caller_credentials) {
                Some(nats) => Arc::new(NatsStore::new(nats, upstream, systems, work.retention)),
                None => Arc::new(MemoryStore::default()),
            };
            Work::start(
                hub,
                if upstream.is_empty() { DEFAULT_HUB_NAME } else { upstream },
                work,
                store,
                topics,
                stop_work.clone(),
            )
        };
        let cluster = nats.clone().filter(|_| settings.http.is_some()).map(Cluster::new);
        let may_be_shown_tokens = settings.http.is_some() || settings.grpc_tokens;
        let authenticator =
            settings.tokens.filter(|_| may_be_shown_tokens).map(|it| Arc::new(Authenticator::start(it)));
        let mut hub_url = None;
        if let Some((http, listener)) = settings.http.zip(http_listener) {
            let order = cluster.clone().map_or::<Arc<dyn Order>, _>(Arc::new(Memory), |cluster| cluster);
            let hub = Hub::start(settings.hub.clone(), budget.clone(), metrics.clone(), order);
            hubs.insert(String::new(), start_work(hub.clone(), "", Vec::new()));
            cluster.iter().for_each(|cluster| cluster.start(&hub));
            hub_url = Some(url(&listener.address, http.tls.is_some()) + &settings.fhircast.base_path);
            let edge = HttpEdge {
                hub,
                settings: settings.fhircast,
                authenticator: authenticator.clone(),
                bodies: bodies.clone(),
                drain: drain.clone(),
            };
            let metrics = metrics.clone();
            let refuse = Box::new(move |peer: &_, error| http::refuse(&metrics, peer, &error));
            let site = Site {
                router: edge.into_router(),
                refuse,
                protocol: Protocol::Http1,
                tls: http.tls,
                limits,
                drain: drain.clone(),
            };
            tokio::spawn(site.serve(listener));
        }

        for named in settings.upstreams {
            tracing::info!(hub = named.upstream.name, url = named.upstream.url.as_str(), "joining sessions upstream");
            for state in ["live", "reconnecting"] {
                metrics.upstream_links(&named.upstream.name, state);
            }
            let name = named.upstream.name.clone();
            let hub = Hub::start(named.hub, budget.clone(), metrics.clone(), Arc::new(Upstream::new(named.upstream)));
            hubs.insert(named.name, start_work(hub, &name, named.topics));
        }

        let guard = Guard {
            scopes: settings.grpc_scopes,
            authenticator: authenticator.clone().filter(|_| settings.grpc_tokens),
        };
        let edge = GrpcEdge {
            hubs: hubs.clone(),
            guard,
            bodies,
            contexts: ContextEncoder::new(budget),
            metrics: metrics.clone(),
        };
        let (router, health) = edge.into_router().map_err(io::Error::other)?;
        let readiness = Arc::new(Readiness { blocker: watch::Sender::new(None), health });
        match cluster {
            Some(cluster) => {
                readiness.set(Some("NATS has not been reached yet".into())).await;
                let waiting = readiness.clone().after(cluster.obstacles());
                tokio::spawn(drain.stop.clone().run_until_cancelled_owned(waiting));
            }
            None => readiness.set(None).await,
        }
        let grpc_address = grpc_listener.address.to_string();
        let grpc_metrics = metrics.clone();
        let refuse = Box::new(move |peer: &_, error| grpc::refuse(&grpc_metrics, Some(peer), &error));
        let site =
            Site { router, refuse, protocol: Protocol::Http2, tls: settings.grpc.tls, limits, drain: drain.clone() };
        tokio::spawn(site.serve(grpc_listener));

        // Probes are answered until the very end.
        let admin_url = serve_plainly(
            admin::router(metrics, readiness.blocker.subscribe(), authenticator),
            admin_listener,
            limits,
            &admin_drain,
        );
        let inspected = hubs.iter().map(|(name, work)| (name.clone(), work.hub.clone())).collect();
        let inspector_url =
            inspector_listener.map(|it| serve_plainly(inspector::router(inspected), it, limits, &drain));

        if let Some(path) = settings.config_file {
            tokio::spawn(drain.stop.clone().run_until_cancelled_owned(files::warn_once_changed(path)));
        }
        Ok(Self {
            hub_url,
            grpc_address,
            admin_url,
            inspector_url,
            hubs: hubs.into_values().collect(),
            readiness,
            shutdown_timeout: settings.shutdown_timeout,
            _guards: [drain.stop.clone().drop_guard(), admin_drain.stop.drop_guard(), stop_work.clone().drop_guard()],
            stop_work,
            drain,
        })
    }

    /// FHIRcast's `hub.url` on the listener, unless the sidecar only joins an upstream hub.
    pub fn hub_url(&self) -> Option<&str> {
        self.hub_url.as_deref()
    }

    /// Where gRPC listens: `HOST:PORT` or `unix:PATH`.
    pub fn grpc_address(&self) -> &str {
        &self.grpc_address
    }

    /// The URL under which `/livez`, `/readyz` and `/metrics` are.
    pub fn admin_url(&self) -> &str {
        &self.admin_url
    }

    /// The inspector's page, if `--inspector-addr` is set.
    pub fn inspector_url(&self) -> Option<&str> {
        self.inspector_url.as_deref()
    }

    /// Finishes the calls in flight, flushes and closes every connection, and leaves upstream hubs.
    /// It returns within `--shutdown-timeout`, whatever clients do.
    pub async fn shut_down(self) {
        let start = Instant::now();
        let after = |tenths: u32| start + self.shutdown_timeout * tenths / 10;
        self.drain.begin();
        self.readiness.set(Some("shutting down".into())).await;
        let _ = timeout_at(after(4), self.drain.calls.wait()).await;
        self.stop_work.cancel();
        self.hubs.iter().for_each(|it| it.hub.end_connections());
        let _ = timeout_at(after(6), self.drain.connections.wait()).await;
        let _ = timeout_at(after(9), join_all(self.hubs.iter().map(|it| it.close()))).await;
        flush_log();
    }
}

/// Serves a page for operators, whatever the other listeners' cap is. Returns its URL.
fn serve_plainly(router: Router, listener: Listener, limits: ConnectionLimits, drain: &Drain) -> String {
    let url = url(&listener.address, false);
    let site = Site {
        router,
        refuse: Box::new(|_, error| (error.reason.http_status(), error.message).into_response()),
        protocol: Protocol::Http1,
        tls: None,
        limits: ConnectionLimits { max_connections: 256, ..limits },
        drain: drain.clone(),
    };
    tokio::spawn(site.serve(listener));
    url
}

async fn bind(flag: &str, settings: &ListenerSettings) -> io::Result<Listener> {
    let explain = |error: io::Error| {
        io::Error::new(error.kind(), format!("cannot listen on {} ({flag}): {error}", settings.address))
    };
    Listener::bind(&settings.address).await.map_err(explain)
}

fn url(address: &BindAddress, is_secure: bool) -> String {
    format!("{}://{address}", if is_secure { "https" } else { "http" })
}
