//! `cargo bench`: the sidecar beside a bare relay. `docs/performance.md` has the method and the figures.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing)]

mod apps;
mod counts;
mod events;
mod growth;
mod jetstream;
mod load;
mod process;
mod relay;
mod services;
mod soak;
mod suite;
mod work;

use std::{path::PathBuf, time::Duration};

use clap::{Parser, Subcommand};
use suite::Suite;

/// The relay has the sidecar's allocator.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[derive(Parser)]
struct Arguments {
    #[command(subcommand)]
    job: Option<Job>,
    /// Run only the measurements whose names contain this
    #[arg(long, default_value = "")]
    only: String,
    /// How many runs each median is taken over
    #[arg(long, global = true, default_value = "5")]
    runs: usize,
    /// How long each run is under load
    #[arg(long, global = true, default_value = "2s", value_parser = humantime::parse_duration)]
    time: Duration,
    /// Measure this program, such as an earlier release, in place of the one that was just built
    #[arg(long, global = true)]
    sidecar: Option<PathBuf>,
    /// Cargo passes this
    #[arg(long, global = true, hide = true)]
    bench: bool,
}

#[derive(Subcommand)]
enum Job {
    /// Measure any hub that is running on this machine
    Hub { url: String, process_id: u32 },
    /// Keep subscribers, streams and sessions coming and going, and print what the sidecar holds
    Soak {
        #[arg(default_value = "10m", value_parser = humantime::parse_duration)]
        duration: Duration,
    },
    /// Count each event's instructions, allocations and system calls, with valgrind
    Counts {
        /// Where the profiles are left, for callgrind_annotate
        #[arg(default_value = env!("CARGO_TARGET_TMPDIR"))]
        profiles: PathBuf,
    },
    /// Run three replicas on one stream, with a socket in each session
    Replicas {
        #[arg(default_value = "10000")]
        sessions: usize,
    },
    /// Be the bare relay
    Relay,
}

fn main() {
    let Arguments { job, only, runs, time, sidecar, .. } = Arguments::parse();
    process::SIDECAR.get_or_init(|| sidecar.unwrap_or(env!("CARGO_BIN_EXE_fhircast-sidecar").into()));
    rlimit::increase_nofile_limit(u64::MAX).unwrap();
    let suite = Suite { runs, time };
    // One thread each for the generator and the relay, as the sidecar has by default.
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
        match job {
            None => suite.run(&only).await,
            Some(Job::Hub { url, process_id }) => suite.any_hub(&url, process::Probe(process_id)).await,
            Some(Job::Soak { duration }) => soak::run(duration).await,
            Some(Job::Counts { profiles }) => counts::run(&profiles).await,
            Some(Job::Replicas { sessions }) => growth::replicas(sessions).await,
            Some(Job::Relay) => relay::serve().await,
        }
    });
}
