//! The programs in `examples/`, against the real binary.

use std::{
    fs::File,
    path::Path,
    process::{Command, Stdio},
};

use crate::harness::*;

fn built(path: &str) -> Command {
    Command::new(Path::new(env!("CARGO_BIN_EXE_fhircast-sidecar")).with_file_name(path))
}

/// Copies an example's files out of the repository, with the protos.
fn copy_out(paths: &[&str]) -> Files {
    let files = Files::new();
    output_of(Command::new("cp").arg("-r").args(paths).arg("proto").arg(files.path("")));
    files
}

fn python_examples() -> Files {
    let files = copy_out(&["examples/python/measure.py", "examples/python/archive.py", "examples/python/follow.py"]);
    let readme = std::fs::read_to_string("examples/python/README.md").unwrap();
    let protoc = readme.lines().find(|it| it.contains("protoc")).unwrap();
    output_of(Command::new("sh").args(["-c", protoc]).env("PROTO", "proto").current_dir(files.path("")));
    files
}

/// Starts a copy, and waits until it has printed `words`. Returns it with the file that has all that it prints.
async fn start(command: &mut Command, files: &Files, words: &str) -> (Process, String) {
    let log = files.path(&fastrand::u64(..).to_string());
    let process = Process(command.stdout(File::create(&log).unwrap()).spawn().unwrap());
    until_printed(&log, words).await;
    (process, log)
}

async fn until_printed(log: &str, words: &str) {
    eventually(async || std::fs::read_to_string(log).unwrap().contains(words)).await;
}

/// Three copies do each of twelve rooms' reports once, though one is killed with its share and the sidecar restarts.
async fn serves_every_report(command: &mut Command, closes: bool, results_in: impl AsyncFn(&Client, &str) -> usize) {
    let (nats, files) = (Nats::start(1, "max_payload: 8MB").await, Files::new());
    let address = format!("--grpc-addr=unix:{}", files.path("grpc"));
    let (hub, mut sidecar) = (nats.replica(&[]).await, nats.replica(&[&address]).await);
    let (client, mut copies) = (hub.client(), Vec::new());
    for _ in 0..3 {
        copies.push(start(command.env("FHIRCAST_ADDRESS", &sidecar.grpc), &files, "LIVE").await.0);
    }
    let report = async |room: &str| {
        client.publish(&on(room, open_report("r1", room))).await;
        if closes {
            client.publish(&on(room, close_report("r1"))).await;
        }
    };
    copies[0].signal("STOP");
    let rooms: Vec<_> = (10..22).map(|it| format!("room{it}")).collect();
    for room in &rooms {
        report(room).await;
    }
    copies[0].kill();
    for room in &rooms {
        eventually(async || results_in(&client, room).await == 1).await;
    }

    // The next is larger than gRPC takes by default.
    sidecar.process.kill();
    let version = client.publish_for_version(&open_report("r1", TOPIC)).await;
    client.publish(&update(&version, [put(bulky("large", 5 << 20))])).await;
    report(TOPIC).await;
    let _restarted = nats.replica(&[&address]).await;
    eventually(async || results_in(&client, TOPIC).await == 1).await;

    let refusing = Sidecar::start(&["--upstream", &hub.url, "--upstream-forward-authorization"]);
    let mut hopeless = Process(command.env("FHIRCAST_ADDRESS", &refusing.grpc).stderr(Stdio::null()).spawn().unwrap());
    assert!(!hopeless.exit().await.success());
    assert_eq!(refusing.metric(r#"rejections_total{reason="UNSUPPORTED_BY_HUB"}"#).await, 1.0);
}

async fn nodules_in(client: &Client, room: &str) -> usize {
    client.get(&format!("/{room}")).await.body.matches(r#"{"text":"Nodule"}"#).count()
}

#[tokio::test]
#[ignore = "needs grpcio and nats-server, which scripts/test installs"]
async fn the_python_service_measures_every_report() {
    let files = python_examples();
    serves_every_report(Command::new("python").arg(files.path("measure.py")), false, nodules_in).await;
}

#[tokio::test]
#[ignore = "needs grpcio and nats-server, which scripts/test installs"]
async fn the_python_archiver_saves_every_report() {
    let files = python_examples();
    let saved = async |_: &Client, room: &str| {
        let paths = std::fs::read_dir(files.path("saved")).unwrap().map(|it| it.unwrap().path());
        let texts = paths.filter(|it| it.extension().is_some()).map(|it| std::fs::read_to_string(it).unwrap());
        texts.filter(|it| it.contains(&format!("MRN-{room}"))).count()
    };
    serves_every_report(Command::new("python").args([files.path("archive.py"), files.path("saved")]), true, saved)
        .await;
}

#[tokio::test]
#[ignore = "needs grpcio, which scripts/test installs"]
async fn the_python_follower_prints_each_finding() {
    let (files, hub) = (python_examples(), Hub::start(&[]));
    let mut command = Command::new("python");
    command.args([&files.path("follow.py"), TOPIC]).env("FHIRCAST_ADDRESS", &hub.nodes[0].grpc);
    let (_follower, log) = start(&mut command, &files, "current: nothing").await;
    let version = hub.publish_for_version(&open_report("r1", "p1")).await;
    hub.service().update(sharing(&version, vec![nodule()])).await.unwrap();
    until_printed(&log, "current: DiagnosticReport/r1\n   Long axis 12.50 mm").await;
}

#[tokio::test]
#[ignore = "needs grpcio, which scripts/test installs"]
async fn the_readmes_service_works_as_written() {
    let (files, hub, readme) = (python_examples(), Hub::start(&[]), std::fs::read_to_string("README.md").unwrap());
    let code = readme.split("```python\n").nth(1).unwrap().split("```").next().unwrap();
    let script = files.write("service.py", code.replace("127.0.0.1:50051", &hub.nodes[0].grpc));
    let _service = Process(Command::new("python").arg(script).spawn().unwrap());
    hub.publish(&open_report("r1", "p1")).await;
    eventually(async || nodules_in(&hub, TOPIC).await == 1).await;
}

#[tokio::test]
#[ignore = "needs grpc-js and nats-server, which scripts/test installs"]
async fn the_typescript_service_measures_every_report() {
    let files = copy_out(&["examples/typescript/measure.ts", "examples/typescript/package.json"]);
    let modules = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/typescript/node_modules");
    std::os::unix::fs::symlink(modules, files.path("node_modules")).unwrap();
    output_of(Command::new("npm").args(["run", "stubs"]).current_dir(files.path("")));
    let mut command = Command::new("node");
    serves_every_report(command.args(["--import=tsx", "measure.ts"]).current_dir(files.path("")), false, nodules_in)
        .await;
}

#[tokio::test]
#[ignore = "needs the example built and nats-server, as scripts/test has them"]
async fn the_rust_service_measures_every_report() {
    serves_every_report(&mut built("examples/measure"), false, nodules_in).await;
}
