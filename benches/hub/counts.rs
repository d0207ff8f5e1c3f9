//! What one event takes, as callgrind counts it. Unlike times, counts do not depend on what else the machine does.

use std::{path::Path, process::Command, time::Instant};

use crate::{
    apps::Connection,
    load::{Session, sessions_of_apps},
    process::Server,
    suite::session_with_a_writer,
};

/// The counts of a short run are taken from those of a long one, which leaves out starting and stopping.
const RUNS: [usize; 2] = [300, 800];

const ALLOCATORS: [&str; 6] =
    ["malloc", "calloc", "realloc", "mi_malloc_aligned", "mi_zalloc_aligned", "mi_realloc_aligned"];

pub async fn run(profiles: &Path) {
    println!("| for each event | instructions | allocations | system calls |\n| --- | --- | --- | --- |");
    let apps = async |server: &Server| sessions_of_apps(&server.url, 1).await.remove(0);
    let writer = async |server: &Server| session_with_a_writer(server, 50).await;
    row("the relay", &Server::relay_command(), &profiles.join("relay.callgrind"), apps).await;
    row("an open or close", &Server::sidecar_command(&[]), &profiles.join("open.callgrind"), apps).await;
    row("`UpdateContent`", &Server::sidecar_command(&[]), &profiles.join("update.callgrind"), writer).await;
}

async fn row(name: &str, program: &Command, profile: &Path, join: impl AsyncFn(&Server) -> Session) {
    let mut totals = Vec::new();
    for events in RUNS {
        let mut command = Command::new("valgrind");
        command.args(["--tool=callgrind", "--collect-systime=yes", "--compress-strings=no"]);
        command.arg(format!("--callgrind-out-file={}", profile.display()));
        let server = Server::start(command.arg(program.get_program()).args(program.get_args()));
        let (mut session, mut hub) = (join(&server).await, Connection::to(&server.url).await);
        for _ in 0..events {
            session.publish(&mut hub, Instant::now()).await;
            session.until_delivered(&mut Vec::new()).await;
        }
        drop(session);
        server.stop().await;
        totals.push(totals_in(&std::fs::read_to_string(profile).unwrap()));
    }
    let [instructions, allocations, system_calls] =
        std::array::from_fn(|index| (totals[1][index] - totals[0][index]) / (RUNS[1] - RUNS[0]) as f64);
    println!("| {name} | {instructions:.0} | {allocations:.0} | {system_calls:.1} |");
}

fn totals_in(profile: &str) -> [f64; 3] {
    let numbers = |text: &str| Vec::from_iter(text.split(' ').map_while(|it| it.parse::<f64>().ok()));
    let summary = numbers(profile.lines().find_map(|line| line.strip_prefix("summary: ")).unwrap());
    let calls_of = |name| profile.split(&format!("\ncfn={name}\ncalls=")).skip(1).map(|it| numbers(it)[0]).sum::<f64>();
    // Only under valgrind is reading the clock a system call.
    [summary[0], ALLOCATORS.map(calls_of).iter().sum(), summary[1] - calls_of("clock_gettime@@GLIBC_2.17")]
}
