//! Real NATS servers: one, or a cluster.

use std::{
    net::TcpListener,
    process::{Command, Stdio},
};

use async_nats::jetstream;
use futures_util::TryStreamExt;

use super::*;

pub struct Nats {
    pub servers: Vec<NatsServer>,
    files: Files,
}

pub struct NatsServer {
    pub name: String,
    pub address: String,
    pub process: Process,
}

impl Nats {
    /// `config` is added to each server's configuration.
    pub async fn start(count: usize, config: &str) -> Self {
        let files = Files::new();
        let ports: Vec<_> = (0..count).map(|_| (spare_port(), spare_port())).collect();
        let routes: Vec<_> = ports.iter().map(|(_, route)| format!("nats://127.0.0.1:{route}")).collect();
        let servers = ports.iter().enumerate().map(|(index, (port, route))| {
            let (name, address) = (format!("n{index}"), format!("127.0.0.1:{port}"));
            // Unadvertised, so that a replica behind a proxy finds no way around it.
            let cluster = format!(
                "cluster {{ name: test, listen: \"127.0.0.1:{route}\", no_advertise: true, routes: {routes:?} }}"
            );
            let cluster = if count > 1 { cluster.as_str() } else { "" };
            let storage = format!("jetstream {{ store_dir: {:?}, max_file_store: 1GB }}", files.path(&name));
            let path = files.write(
                &format!("{name}.conf"),
                format!("server_name: {name}\nlisten: {address:?}\n{storage}\n{cluster}\n{config}"),
            );
            NatsServer { name, address, process: spawn(&path) }
        });
        let nats = Self { servers: servers.collect(), files };
        for server in &nats.servers {
            eventually(async || tokio::net::TcpStream::connect(&server.address).await.is_ok()).await;
        }
        nats
    }

    /// One server with all of its configuration but its address. `STORE` stands for a folder of its own.
    pub async fn configured(config: &str) -> Self {
        let (files, address) = (Files::new(), format!("127.0.0.1:{}", spare_port()));
        let config = config.replace("STORE", &format!("{:?}", files.path("n0")));
        let process = spawn(&files.write("n0.conf", format!("listen: {address:?}\n{config}")));
        eventually(async || tokio::net::TcpStream::connect(&address).await.is_ok()).await;
        Self { servers: vec![NatsServer { name: "n0".into(), address, process }], files }
    }

    /// Where a file of its folder is: `n0.conf` is the first server's configuration, and `n0` its store.
    pub fn path(&self, name: &str) -> String {
        self.files.path(name)
    }

    pub fn url(&self) -> String {
        self.servers.iter().map(|it| format!("nats://{}", it.address)).collect::<Vec<_>>().join(",")
    }

    /// A sidecar on these servers, once it is ready.
    pub async fn replica(&self, flags: &[&str]) -> Sidecar {
        self.replica_of(binary(), flags).await
    }

    pub async fn replica_of(&self, mut binary: Command, flags: &[&str]) -> Sidecar {
        let copies = format!("--nats-replicas={}", self.servers.len());
        let replica = Sidecar::spawn(binary.args(ON_LOOPBACK).args(["--nats-url", &self.url(), &copies]).args(flags));
        replica.until_ready().await;
        replica
    }

    pub async fn jetstream(&self) -> jetstream::Context {
        jetstream::new(async_nats::connect(&self.servers[0].address).await.unwrap())
    }

    /// Of the stream with the default name.
    pub async fn info(&self) -> jetstream::stream::Info {
        self.jetstream().await.get_stream("fhircast").await.unwrap().cached_info().clone()
    }

    pub async fn limit_stream_to(&self, max_bytes: i64) {
        let config = jetstream::stream::Config { max_bytes, ..self.info().await.config };
        self.jetstream().await.update_stream(config).await.unwrap();
    }

    /// The index of the server that leads the stream.
    pub async fn leader(&self) -> usize {
        let leader = self.info().await.cluster.unwrap().leader.unwrap();
        self.servers.iter().position(|it| it.name == leader).unwrap()
    }

    /// The index of the server that leads one of the streams, chosen at random.
    pub async fn leader_of_any_stream(&self) -> usize {
        let streams: Vec<_> = self.jetstream().await.streams().try_collect().await.unwrap();
        let leader = fastrand::choice(Vec::from_iter(streams.into_iter().filter_map(|it| it.cluster?.leader))).unwrap();
        self.servers.iter().position(|it| it.name == leader).unwrap()
    }

    /// The subject and the text of every stored message.
    pub async fn messages(&self) -> Vec<(String, String)> {
        let stream = self.jetstream().await.get_stream("fhircast").await.unwrap();
        let (mut messages, mut next) = (Vec::new(), 1);
        loop {
            let message = match stream.get_first_raw_message_by_subject(">", next).await {
                Err(error) if error.kind() == jetstream::stream::RawMessageErrorKind::NoMessageFound => {
                    return messages;
                }
                found => found.unwrap(),
            };
            messages.push((message.subject.to_string(), String::from_utf8_lossy(&message.payload).into()));
            next = message.sequence + 1;
        }
    }

    pub async fn holds(&self, text: &str) -> bool {
        self.messages().await.iter().any(|(_, message)| message.contains(text))
    }

    pub fn restart(&mut self, index: usize) {
        let server = &mut self.servers[index];
        server.process.kill();
        server.process = spawn(&self.files.path(&format!("{}.conf", server.name)));
    }
}

fn spawn(config: &str) -> Process {
    Process(
        Command::new("nats-server")
            .args(["-c", config])
            .stderr(Stdio::null())
            .spawn()
            .expect("nats-server is not on PATH"),
    )
}

/// A free port below the ephemeral range, so that nothing takes it while its server restarts.
pub fn spare_port() -> u16 {
    static NEXT: std::sync::atomic::AtomicU32 = std::sync::atomic::AtomicU32::new(0);
    let next = || 10_000 + (std::process::id() * 97 + NEXT.fetch_add(1, std::sync::atomic::Ordering::Relaxed)) % 20_000;
    std::iter::repeat_with(|| next() as u16).find(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok()).unwrap()
}
