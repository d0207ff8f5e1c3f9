//! The programs in `examples/`, against the real binary.

use std::{path::Path, process::Command};

use crate::harness::*;

fn rust_example(name: &str) -> Command {
    Command::new(Path::new(env!("CARGO_BIN_EXE_fhircast-sidecar")).with_file_name("examples").join(name))
}

async fn until_measured(client: &Client) {
    eventually(async || client.content().await.iter().any(|it| it["id"] == "nodule-diameter")).await;
}

/// What every measurement service must do.
async fn measures_every_report(command: &mut Command) {
    let nats = Nats::start(1, "max_payload: 8MB").await;
    let link = Proxy::to(&nats.servers[0].address).await;
    let grpc = format!("127.0.0.1:{}", spare_port());
    let (hub, mut sidecar) =
        (nats.replica(&[]).await, Sidecar::start(&["--nats-url", &link.address, "--grpc-addr", &grpc]));
    let client = hub.client();

    // A report in the snapshot, which is larger than gRPC takes by default.
    let version = client.publish_for_version(&open_report("r1", "p1")).await;
    client.publish(&update(&version, [put(bulky("large", 5 << 20))])).await;
    let service = Process(command.env("FHIRCAST_ADDRESS", &grpc).spawn().unwrap());
    until_measured(&client).await;

    // A report that has moved on by the time that the service hears of its open.
    client.publish(&close_report("r1")).await;
    service.signal("STOP");
    client.publish(&measure(&client.publish_for_version(&open_report("r1", "p1")).await, "o1")).await;
    service.signal("CONT");
    until_measured(&client).await;
    assert_eq!(sidecar.metric(r#"rejections_total{reason="VERSION_CONFLICT"}"#).await, 0.0);

    // A report that opens while the stream is reconnecting, and one that opens after it has ended.
    link.set(Link::Cut);
    eventually(async || sidecar.log().contains("out of reach")).await;
    client.publish(&open_report("r2", "p2")).await;
    link.set(Link::Up);
    until_measured(&client).await;
    sidecar.process.kill();
    client.publish(&open_report("r3", "p3")).await;
    let _restarted = nats.replica(&["--grpc-addr", &grpc]).await;
    until_measured(&client).await;

    // One topic, through a bridge on a Unix socket.
    drop(service);
    let files = Files::new();
    let bridge = Sidecar::start(&["--upstream", &hub.url, "--grpc-addr", &format!("unix:{}", files.path("grpc"))]);
    let _service = Process(command.env("FHIRCAST_ADDRESS", &bridge.grpc).env("FHIRCAST_TOPIC", TOPIC).spawn().unwrap());
    client.publish(&open_report("r4", "p4")).await;
    until_measured(&client).await;
}

#[tokio::test]
#[ignore = "needs grpcio and nats-server, which scripts/test installs"]
async fn the_python_service_measures_every_report() {
    measures_every_report(Command::new("python").arg("examples/python/measure.py")).await;
}

#[tokio::test]
#[ignore = "needs grpc-js and nats-server, which scripts/test installs"]
async fn the_typescript_service_measures_every_report() {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/typescript");
    measures_every_report(Command::new("node").args(["--import=tsx", "measure.ts"]).current_dir(folder)).await;
}

#[tokio::test]
#[ignore = "needs the examples built and nats-server, as scripts/test has them"]
async fn the_rust_service_measures_every_report() {
    measures_every_report(&mut rust_example("measure")).await;
}

#[test]
#[ignore = "needs the examples built, as scripts/test has them"]
fn the_reporting_session_merges_a_late_result() {
    let timeline = output_of(&mut rust_example("reporting_session"));
    let mut rest = timeline.as_str();
    for step in ["MRN 4438001", "-> UpdateContent", "merged", "diameter = 13 mm", "volume = 1150 mm3", "-close"] {
        rest = rest.split_once(step).unwrap_or_else(|| panic!("no {step} at its place in {timeline}")).1;
    }
}
