//! One process of the real binary.

use std::{
    fs,
    io::{BufRead, BufReader},
    process::{Child, Command, ExitStatus, Stdio},
};

use tempfile::NamedTempFile;

use super::{Service, eventually};

pub const ON_LOOPBACK: [&str; 3] = ["--http-addr=127.0.0.1:0", "--grpc-addr=127.0.0.1:0", "--admin-addr=127.0.0.1:0"];

/// A child that ends with its test.
pub struct Process(pub Child);

impl Process {
    pub fn signal(&self, name: &str) {
        let kill = format!("kill -{name} {}", self.0.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    }

    pub fn kill(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }

    pub async fn exit(&mut self) -> ExitStatus {
        eventually(async || self.0.try_wait().unwrap().is_some()).await;
        self.0.wait().unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}

pub struct Sidecar {
    /// `hub.url`. Empty on a bridge.
    pub url: String,
    pub grpc: String,
    pub admin: String,
    pub inspector: String,
    pub process: Process,
    log: NamedTempFile,
}

/// The binary, with no variables.
pub fn binary() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_fhircast-sidecar"));
    command.env_clear();
    command
}

/// What a command printed, if it succeeded.
#[track_caller]
pub fn output_of(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("cannot run {:?}: {error}", command.get_program()));
    let printed = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success(), "{command:?} failed:\n{printed}{}", String::from_utf8_lossy(&output.stderr));
    printed.into()
}

impl Sidecar {
    pub fn start(flags: &[&str]) -> Self {
        Self::spawn(binary().args(ON_LOOPBACK).args(flags))
    }

    pub fn spawn(command: &mut Command) -> Self {
        let log = NamedTempFile::new().unwrap();
        Self::launch(command.stderr(log.reopen().unwrap()), log)
    }

    pub fn spawn_logging_to(command: &mut Command, log: Stdio) -> Self {
        Self::launch(command.stderr(log), NamedTempFile::new().unwrap())
    }

    fn launch(command: &mut Command, log: NamedTempFile) -> Self {
        let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
        let printed = BufReader::new(child.stdout.take().unwrap());
        let (url, grpc, admin, inspector) = Default::default();
        let mut sidecar = Self { url, grpc, admin, inspector, process: Process(child), log };
        for line in printed.lines().map(Result::unwrap) {
            match line.split_whitespace().collect::<Vec<_>>()[..] {
                ["FHIRcast", url] => sidecar.url = url.into(),
                ["gRPC", address] => sidecar.grpc = address.into(),
                ["inspector", url] => sidecar.inspector = url.into(),
                ["admin", url] => {
                    sidecar.admin = url.into();
                    return sidecar;
                }
                _ => {}
            }
        }
        panic!("it did not start: {}", sidecar.log());
    }

    /// The FHIRcast listener's `HOST:PORT`.
    pub fn http_address(&self) -> &str {
        self.url.split('/').nth(2).unwrap()
    }

    pub fn client(&self) -> super::Client {
        super::Client::of([self.url.clone()])
    }

    pub fn service(&self) -> Service {
        Service::at(&self.grpc)
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.log.path()).unwrap()
    }

    /// Stops it first, since the last lines of a burst are written a moment late.
    pub async fn whole_log(&self) -> String {
        self.process.signal("TERM");
        eventually(async || self.log().contains("shutting down")).await;
        self.log().lines().take_while(|line| !line.contains("shutting down")).flat_map(|line| [line, "\n"]).collect()
    }

    pub async fn admin_page(&self, path: &str) -> super::Reply {
        super::Reply::to(super::http().get(format!("{}{path}", self.admin))).await
    }

    pub async fn until_ready(&self) {
        eventually(async || self.admin_page("/readyz").await.status == 200).await;
    }

    /// `name` is without the prefix, and with its labels.
    pub async fn metric(&self, name: &str) -> f64 {
        let page = self.admin_page("/metrics").await.body;
        let value = page.lines().find_map(|line| line.strip_prefix(&format!("fhircast_{name} ")));
        value.unwrap_or_else(|| panic!("no {name} in {page}")).parse().unwrap()
    }

    pub async fn until_metric(&self, name: &str, value: f64) {
        eventually(async || self.metric(name).await == value).await;
    }
}

impl Drop for Sidecar {
    fn drop(&mut self) {
        let log = self.log();
        if std::thread::panicking() {
            let lines: Vec<_> = log.lines().filter(|line| !line.contains("ACCEPTED")).collect();
            eprintln!("--- the end of a sidecar's log\n{}", lines[lines.len().saturating_sub(12)..].join("\n"));
        } else {
            assert!(!log.contains("panicked"), "{log}");
        }
    }
}
