//! The `fhircast-sidecar` program.

mod demo;

use std::{
    ffi::OsString,
    io::{self, Write},
    process::ExitCode,
};

use fhircast_sidecar::{Server, Settings, SettingsError, check_hub};
use tokio::{
    runtime,
    signal::unix::{SignalKind, signal},
};

/// It takes about a fifth of the instructions of the system's allocator.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[derive(Clone, Copy, PartialEq)]
enum Command {
    Serve,
    Demo,
    CheckHub { as_json: bool },
}

fn main() -> ExitCode {
    let mut arguments: Vec<_> = std::env::args_os().skip(1).collect();
    let given = take_command(&mut arguments).and_then(|it| Ok((it, Settings::from_process_with(arguments)?)));
    let outcome = match given.inspect(|(_, settings)| settings.start_logging()) {
        Ok((_, settings)) if settings.is_check_only() => return finish_with("the settings are good"),
        Ok((command, settings)) => run(command, settings),
        Err(SettingsError::Help(text)) => return finish_with(text.trim_end()),
        Err(problems) => Err((2, problems.to_string())),
    };
    Settings::flush_log();
    let status = outcome.unwrap_or_else(|(status, problem)| {
        eprintln!("fhircast-sidecar: {problem}");
        status
    });
    status.into()
}

/// Leaves the flags that are settings.
fn take_command(arguments: &mut Vec<OsString>) -> Result<Command, SettingsError> {
    match arguments.first().and_then(|it| it.to_str()) {
        Some("demo") => {
            arguments.splice(..1, demo::default_flags());
            Ok(Command::Demo)
        }
        Some("check-hub") => {
            arguments.remove(0);
            match take_value("--format", arguments).as_deref() {
                None | Some("text") => Ok(Command::CheckHub { as_json: false }),
                Some("json") => Ok(Command::CheckHub { as_json: true }),
                Some(_) => Err(SettingsError::Invalid(vec!["--format must be one of text, json".into()])),
            }
        }
        _ => Ok(Command::Serve),
    }
}

fn take_value(flag: &str, arguments: &mut Vec<OsString>) -> Option<String> {
    let index = arguments.iter().position(|it| it.to_string_lossy().split('=').next() == Some(flag))?;
    let joined = arguments.remove(index).to_string_lossy().split_once('=').map(|(_, value)| value.into());
    let apart = || (index < arguments.len()).then(|| arguments.remove(index).to_string_lossy().into());
    Some(joined.or_else(apart).unwrap_or_default())
}

/// Returns the exit status, or that and why it could not run.
fn run(command: Command, settings: Settings) -> Result<u8, (u8, String)> {
    // Each subscriber takes a file descriptor, and the usual soft limit is 1,024.
    let _ = rlimit::increase_nofile_limit(u64::MAX);
    let runtime = match settings.threads() {
        1 => runtime::Builder::new_current_thread().enable_all().build(),
        threads => runtime::Builder::new_multi_thread().worker_threads(threads).enable_all().build(),
    };
    let runtime = runtime.map_err(|error| (1, error.to_string()))?;
    let outcome = match command {
        Command::CheckHub { as_json } => {
            let (report, has_passed) =
                runtime.block_on(check_hub(settings, as_json)).map_err(|problem| (2, problem))?;
            say(&report);
            Ok((!has_passed).into())
        }
        _ => runtime.block_on(serve(settings, command == Command::Demo)).map(|()| 0).map_err(|it| (1, it.to_string())),
    };
    // A name lookup that hangs must not hold up the exit.
    runtime.shutdown_background();
    outcome
}

async fn serve(settings: Settings, plays_the_demo: bool) -> io::Result<()> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let server = Server::start(settings).await?;
    for (label, address) in [
        ("FHIRcast", server.hub_url()),
        ("gRPC", Some(server.grpc_address())),
        ("inspector", server.inspector_url()),
        ("admin", Some(server.admin_url())),
    ] {
        address.inspect(|address| say(&format!("{label:<9} {address}")));
    }
    let outcome = tokio::select! {
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
        Err(error) = demo::play(&server), if plays_the_demo => Err(io::Error::other(format!("the demo has stopped: {error}"))),
    };
    tracing::info!("shutting down");
    server.shut_down().await;
    outcome
}

fn finish_with(text: &str) -> ExitCode {
    say(text);
    Settings::flush_log();
    ExitCode::SUCCESS
}

/// Unlike `println!`, this does not panic when nobody is reading.
fn say(text: &str) {
    let _ = writeln!(io::stdout(), "{text}");
}
