//! The servers under load, and what Linux says of them.

use std::{
    fs,
    io::{BufRead, BufReader},
    path::PathBuf,
    process::{Child, Command, Stdio},
    sync::OnceLock,
    time::Duration,
};

/// The program that is measured.
pub static SIDECAR: OnceLock<PathBuf> = OnceLock::new();

/// A process id.
#[derive(Clone, Copy)]
pub struct Probe(pub u32);

impl Probe {
    /// In user and kernel mode, of all its threads.
    pub fn cpu_time(self) -> Duration {
        let threads = fs::read_dir(format!("/proc/{}/task", self.0)).unwrap();
        let statistics = threads.filter_map(|thread| fs::read_to_string(thread.ok()?.path().join("schedstat")).ok());
        Duration::from_nanos(statistics.map(|line| line.split(' ').next().unwrap().parse::<u64>().unwrap()).sum())
    }

    /// Its resident set, in bytes.
    pub fn memory(self) -> f64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.0)).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).unwrap();
        line.trim_end_matches("kB").trim().parse::<f64>().unwrap() * 1024.0
    }

    pub fn file_descriptors(self) -> usize {
        fs::read_dir(format!("/proc/{}/fd", self.0)).unwrap().count()
    }
}

/// A child that ends when this is dropped.
pub struct Process(pub Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

pub struct Server {
    pub url: String,
    pub grpc: String,
    pub admin: String,
    pub probe: Probe,
    process: Process,
}

impl Server {
    pub fn sidecar(flags: &[&str]) -> Self {
        Self::start(&mut Self::sidecar_command(flags))
    }

    pub fn relay() -> Self {
        Self::start(&mut Self::relay_command())
    }

    /// With its default settings, the audit log among them, but for the rate limit.
    pub fn sidecar_command(flags: &[&str]) -> Command {
        let mut command = Command::new(SIDECAR.get().unwrap());
        command.env_clear().args(["http", "grpc", "admin"].map(|listener| format!("--{listener}-addr=127.0.0.1:0")));
        command.arg("--max-session-rate=1000000").args(flags);
        command
    }

    pub fn relay_command() -> Command {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.arg("relay");
        command
    }

    /// Asks it to end, and waits until it has.
    pub async fn stop(mut self) {
        Command::new("sh").args(["-c", &format!("kill {}", self.probe.0)]).status().unwrap();
        while self.process.0.try_wait().unwrap().is_none() {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }

    pub async fn admin_page(&self, path: &str) -> String {
        crate::apps::Connection::to(&self.admin).await.get(path).await
    }

    pub fn start(command: &mut Command) -> Self {
        let mut child = command.stdout(Stdio::piped()).stderr(tempfile::tempfile().unwrap()).spawn().unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
        let mut printed = std::collections::HashMap::new();
        while !printed.contains_key("admin") {
            let line = lines.next().expect("the server did not start").unwrap();
            let (label, address) = line.split_once(' ').unwrap();
            printed.insert(label.to_owned(), address.trim().to_owned());
        }
        let [url, grpc, admin] = ["FHIRcast", "gRPC", "admin"].map(|label| printed.remove(label).unwrap_or_default());
        Self { url, grpc, admin, probe: Probe(child.id()), process: Process(child) }
    }
}
