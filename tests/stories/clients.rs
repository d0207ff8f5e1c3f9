//! Other people's clients and examples.

use std::{fs, path::Path, process::Command};

use crate::harness::*;

#[tokio::test]
#[ignore = "needs grpcurl and buf, which scripts/test installs"]
async fn grpcurl_and_buf_need_nothing_but_reflection() {
    let hub = Hub::start(&[]);
    let address = &hub.nodes[0].grpc;
    let described =
        output_of(Command::new("grpcurl").args(["-plaintext", address, "describe", "fhircast.v1.SessionService"]));
    assert!(described.contains("// Adds, replaces and deletes content"), "{described}");
    assert!(
        output_of(Command::new("grpcurl").args(["-plaintext", address, "grpc.health.v1.Health/Check"]))
            .contains("SERVING")
    );

    let version = hub.publish_for_version(&open_report("r1", "p1")).await;
    let stale = json!({"topic": TOPIC, "anchor": REPORT, "version_id": "stale"}).to_string();
    let failed = Command::new("grpcurl")
        .args(["-plaintext", "-d", &stale, address, "fhircast.v1.SessionService/UpdateContent"])
        .output();
    let printed = String::from_utf8(failed.unwrap().stderr).unwrap();
    assert!(
        ["Aborted", "VERSION_CONFLICT", "current_version_id", &version].iter().all(|it| printed.contains(it)),
        "{printed}"
    );

    let mut buf = Command::new("buf");
    buf.args([
        "curl",
        "--protocol=grpc",
        "--http2-prior-knowledge",
        "--reflect-protocol=grpc-v1",
        "-d",
        &json!({"topic": TOPIC}).to_string(),
    ]);
    assert!(
        output_of(buf.arg(format!("http://{address}/fhircast.v1.SessionService/GetContext")))
            .contains(r#""mrn": "MRN-p1""#)
    );
}

#[test]
#[ignore = "needs Node.js and Medplum, which scripts/test installs"]
fn medplum_subscribes_publishes_and_unsubscribes() {
    for package in ["medplum-4", "medplum-5"] {
        let sidecar = Sidecar::start(&[]);
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/clients/medplum.mjs");
        let printed = output_of(Command::new("node").args(["--experimental-websocket", script, package, &sidecar.url]));
        assert_eq!(printed.trim(), "DiagnosticReport-open DiagnosticReport-update syncerror DiagnosticReport-close");
    }
}

/// Each folder of `FHIRCAST_EXAMPLE_STORIES` is a story of event files, in the order of their names.
#[tokio::test]
#[ignore = "needs FHIRCAST_EXAMPLE_STORIES to name a folder of HL7's and IHE's example events"]
async fn published_examples_replay() {
    let sorted = |folder: &Path| {
        fs::read_dir(folder).unwrap().map(|it| it.unwrap().path()).collect::<std::collections::BTreeSet<_>>()
    };
    let stories = sorted(std::env::var("FHIRCAST_EXAMPLE_STORIES").unwrap().as_ref());
    assert!(!stories.is_empty());
    for story in stories {
        let read = |path| on(TOPIC, serde_json::from_slice(&fs::read(path).unwrap()).unwrap());
        let events: Vec<_> = sorted(&story).iter().map(|path| read(path.clone())).collect();
        let is_ira = story.to_string_lossy().ends_with("ira");
        let hub = Hub::start(if is_ira { &["--profile=ira"] } else { &[] });
        let mut app =
            hub.join(&events.iter().map(|it| text(&it["event"]["hub.event"])).collect::<Vec<_>>().join(",")).await;
        let (_, mut stream) = hub.service().follow(&[]).await;
        for mut event in events {
            if event["event"].get("context.versionId").is_some() {
                event["event"]["context.versionId"] = hub.context().await["context.versionId"].clone();
            }
            let reply = hub.post(&event).await;
            assert!(reply.status == 202 || (is_ira && reply.status == 206), "{reply:?}");
            assert_eq!(
                (&app.answer(json!(200)).await["id"], stream.event().await.id),
                (&event["id"], text(&event["id"]))
            );
        }
    }
}
