//! The `fhircast-sidecar` program.

use std::{
    io::{self, Write},
    process::ExitCode,
};

use fhircast_sidecar::{Server, Settings, SettingsError};
use tokio::{
    runtime,
    signal::unix::{SignalKind, signal},
};

/// It takes about a fifth of the instructions of the system's allocator.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    match Settings::from_process().inspect(Settings::start_logging) {
        Ok(settings) if settings.is_check_only() => say("the settings are good"),
        Ok(settings) => {
            if let Err(error) = run(settings) {
                Settings::flush_log();
                eprintln!("fhircast-sidecar: {error}");
                return ExitCode::FAILURE;
            }
        }
        Err(SettingsError::Help(text)) => say(text.trim_end()),
        Err(problems) => {
            eprintln!("fhircast-sidecar: {problems}");
            return ExitCode::from(2);
        }
    }
    Settings::flush_log();
    ExitCode::SUCCESS
}

fn run(settings: Settings) -> io::Result<()> {
    // Each subscriber takes a file descriptor, and the usual soft limit is 1,024.
    let _ = rlimit::increase_nofile_limit(u64::MAX);
    let runtime = match settings.threads() {
        1 => runtime::Builder::new_current_thread().enable_all().build(),
        threads => runtime::Builder::new_multi_thread().worker_threads(threads).enable_all().build(),
    }?;
    let outcome = runtime.block_on(serve(settings));
    // A name lookup that hangs must not hold up the exit.
    runtime.shutdown_background();
    outcome
}

async fn serve(settings: Settings) -> io::Result<()> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let server = Server::start(settings).await?;
    if let Some(url) = server.hub_url() {
        say(&format!("FHIRcast  {url}"));
    }
    say(&format!("gRPC      {}\nadmin     {}", server.grpc_address(), server.admin_url()));
    tokio::select! {
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    tracing::info!("shutting down");
    server.shut_down().await;
    Ok(())
}

/// Unlike `println!`, this does not panic when nobody is reading.
fn say(text: &str) {
    let _ = writeln!(io::stdout(), "{text}");
}
