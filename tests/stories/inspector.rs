//! The inspector's page, and the demo that plays on it.

use std::process::Command;

use crate::harness::*;

const INSPECTOR: &str = "--inspector-addr=127.0.0.1:0";

stories!([memory, replicas] { it_shows_a_session_that_another_node_has_served });

async fn inspect(sidecar: &Sidecar, topic: &str) -> Value {
    Reply::to(http().get(format!("{}/session?topic={topic}", sidecar.inspector))).await.json()
}

async fn it_shows_a_session_that_another_node_has_served(way: Way) {
    let hub = way.start(&[INSPECTOR]).await;
    let client = hub.nodes[0].client();
    let _app = client.join(REPORT_EVENTS).await;
    client.publish(&open_patient("p2")).await;
    client.publish(&measure(&client.publish_for_version(&open_report("r1", "p1")).await, "o1")).await;
    let shown = inspect(hub.nodes.last().unwrap(), TOPIC).await;
    let current = &shown["contexts"][0];
    assert_eq!([&current["patient"]["name"], &current["patient"]["mrn"]], ["Sample Case Testfamily", "MRN-p1"]);
    assert_eq!(current["findings"][0]["measurements"][0]["value"], "12 mm");
    assert_eq!(
        [&shown["contexts"][1]["anchor"], &shown["history"][4]["receipts"][0]["name"]],
        ["Patient/p2", "viewer"]
    );
}

#[tokio::test]
async fn on_a_bridge_it_shows_what_is_joined_and_joins_nothing() {
    let hub = Hub::start(&[]);
    hub.publish(&open_patient("p1")).await;
    let bridge = Sidecar::start(&["--upstream", hub.url(), INSPECTOR]);
    assert_eq!(inspect(&bridge, TOPIC).await["contexts"], json!([]));
    assert_eq!(hub.service().list().await[0].subscribers, []);
    let _stream = bridge.service().follow(&[]).await;
    assert_eq!(inspect(&bridge, TOPIC).await["contexts"][0]["anchor"], "Patient/p1");
}

#[tokio::test]
async fn it_is_off_by_default_and_answers_only_on_loopback() {
    assert_eq!(Sidecar::start(&[]).inspector, "");
    let exposed = binary().args(["--inspector-addr=0.0.0.0:8081", "--check"]).output().unwrap();
    assert!(String::from_utf8(exposed.stderr).unwrap().contains("must be on loopback"));

    let sidecar = Sidecar::start(&[INSPECTOR]);
    let hosts = [("localhost:9", 200), ("[::1]", 200), ("rebound.example", 403), ("localhost.example", 403)];
    for (path, (host, status)) in
        ["/", "/sessions", "/session?topic=t"].iter().flat_map(|it| hosts.map(|host| (it, host)))
    {
        let reply = Reply::to(http().get(format!("{}{path}", sidecar.inspector)).header("host", host)).await;
        assert_eq!(reply.status, status, "{host}");
        assert_eq!(reply.header("content-security-policy").starts_with("default-src 'none'"), status == 200);
    }
    assert_eq!(Reply::to(http().post(format!("{}/session", sidecar.inspector))).await.status, 405);
}

#[tokio::test]
#[ignore = "needs Chromium and Playwright, which scripts/test installs"]
async fn the_page_works_in_a_browser() {
    const MARKUP: &str = "<img src=x onerror=alert(1)>";
    let hub = Hub::start(&[INSPECTOR]);
    let (mut refuser, mut follower) = (hub.join_as(MARKUP, REPORT_EVENTS).await, hub.join(REPORT_EVENTS).await);
    hub.subscribe(&[("subscriber.name", "absent"), ("hub.events", REPORT_EVENTS)]).await;
    hub.publish(&with(open_report("r1", "p1"), "/event/context/2/resource/name/0/family", MARKUP)).await;
    refuser.answer(json!(409)).await;
    follower.answer(json!(200)).await;
    hub.publish(&measure(&hub.version().await, "o1")).await;

    let (script, node) = (concat!(env!("CARGO_MANIFEST_DIR"), "/tests/clients/inspector.mjs"), &hub.nodes[0]);
    let next_event = open_patient("p2").to_string();
    let printed =
        output_of(Command::new("node").args([script, &node.inspector, &node.url, TOPIC, MARKUP, &next_event]));
    assert_eq!(printed.trim(), "seen");
}

#[tokio::test]
async fn the_demo_plays_a_reading_session_and_stops_when_told() {
    let mut demo = Sidecar::spawn(binary().arg("demo").args(ON_LOOPBACK).arg(INSPECTOR));
    let resumed = async || {
        let shown = inspect(&demo, "demo").await;
        let has_closed_one = shown["history"].to_string().contains("DiagnosticReport-close");
        has_closed_one && shown["contexts"][0]["findings"].as_array().is_some_and(|it| it.len() == 2)
    };
    eventually(resumed).await;
    let history = inspect(&demo, "demo").await["history"].as_array().unwrap().clone();
    assert!(history.iter().all(|it| it["refusal"] == ""), "{history:?}");
    let refusals =
        history.iter().flat_map(|it| it["receipts"].as_array().unwrap()).filter(|it| it["state"] == "refused");
    assert_eq!(Vec::from_iter(refusals), [&json!({"name": "Viewer", "state": "refused", "status": 409})]);
    demo.process.signal("INT");
    assert!(demo.process.exit().await.success());
}
