//! `cargo bench`: the sidecar beside a bare relay. `docs/performance.md` has the method and the figures.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing)]

mod apps;
mod events;
mod jetstream;
mod load;
mod process;
mod relay;
mod services;
mod soak;
mod suite;
mod work;

use std::time::Duration;

use clap::{Parser, Subcommand};
use suite::Suite;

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
    /// Be the bare relay
    Relay,
}

fn main() {
    let Arguments { job, only, runs, time, .. } = Arguments::parse();
    rlimit::increase_nofile_limit(u64::MAX).unwrap();
    let suite = Suite { runs, time };
    // One thread each for the generator and the relay, as the sidecar has by default.
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
        match job {
            None => suite.run(&only).await,
            Some(Job::Hub { url, process_id }) => suite.any_hub(&url, process::Probe(process_id)).await,
            Some(Job::Soak { duration }) => soak::run(duration).await,
            Some(Job::Relay) => relay::serve().await,
        }
    });
}
