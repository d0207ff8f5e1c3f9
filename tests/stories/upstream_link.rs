//! The bridge's link to a hub of our own kind: sharing it, losing it and leaving it.

use api::{StreamState, session_event::Kind};
use tonic::Code;

use crate::harness::*;

async fn behind_a_proxy(flags: &[&str]) -> (Hub, Proxy, Sidecar) {
    let hub = Hub::start(&[]);
    let proxy = Proxy::to(hub.nodes[0].http_address()).await;
    let bridge = Sidecar::start(&[&["--upstream", &format!("http://{}/fhircast", proxy.address)], flags].concat());
    (hub, proxy, bridge)
}

#[tokio::test]
async fn streams_and_calls_share_one_subscription_that_ends_soon_after_the_last() {
    let hub = Way::Bridge.start(&[]).await;
    let (upstream, bridge) = (&hub.nodes[0], hub.bridge.as_ref().unwrap());
    assert_eq!(bridge.url, "");
    let mut watching = hub.join("SyncError").await;
    let streams = [hub.service().follow(&[]).await, hub.service().follow(&["Patient-open"]).await];
    hub.service().open(typed_report()).await.unwrap();
    assert_eq!(
        (upstream.metric("subscriptions").await, bridge.metric(r#"upstream_links{hub="default",state="live"}"#).await),
        (2.0, 1.0)
    );

    drop(streams);
    upstream.until_metric("subscriptions", 1.0).await;
    assert_eq!(hub.service().list().await, []);
    assert_eq!(hub.service().context("").await.unwrap().unwrap().anchor, REPORT);
    assert_eq!(upstream.metric("subscriptions").await, 2.0);

    let (_, mut stream) = hub.service().follow(&[]).await;
    bridge.process.signal("TERM");
    stream.ending().await.refused(Code::Unavailable, "HUB_UNAVAILABLE", "shutting down");
    upstream.until_metric("subscriptions", 1.0).await;
    assert_eq!(watching.story().await, [""; 0]);
}

#[tokio::test]
async fn content_from_before_joining_comes_when_its_context_is_resumed() {
    let hub = Way::Bridge.start(&[]).await;
    let version =
        hub.publish_for_version(&measure(&hub.publish_for_version(&open_report("r1", "p1")).await, "o1")).await;
    hub.publish(&open_report("r2", "p1")).await;
    let (_, mut stream) = hub.service().follow(&[]).await;
    assert_eq!(current_version(&hub.service().measure("stale", "o2").await.unwrap_err()), version);
    hub.publish(&open_report("r1", "p1")).await;
    assert!(matches!(stream.kind().await, Kind::Open(_)));
    assert_eq!(ids(&stream.snapshot().await.contexts[1].content), ["o1"]);
}

#[tokio::test]
async fn the_sidecar_is_ready_while_its_hub_is_down_and_catches_up_after() {
    let (hub, proxy, bridge) = behind_a_proxy(&["--ping-interval=1s"]).await;
    proxy.set(Link::Cut);
    assert_eq!(bridge.admin_page("/readyz").await.status, 200);
    let mut stream = bridge.service().subscribe(on_topic()).await.unwrap();
    for (id, loss) in [("p1", Link::Silent), ("p2", Link::Cut), ("p3", Link::Up)] {
        assert_eq!(stream.state().await, StreamState::Reconnecting);
        bridge.service().open(typed_report()).await.refused(Code::Unavailable, "HUB_UNAVAILABLE", "out of reach");
        hub.publish(&open_patient(id)).await;
        proxy.set(Link::Up);
        assert_eq!(stream.snapshot_then_live().await.current_anchor, format!("Patient/{id}"));
        proxy.set(loss);
    }
    assert_eq!(hub.nodes[0].metric("subscriptions").await, 1.0);
}

#[tokio::test]
async fn cutting_the_link_during_racing_updates_loses_and_doubles_nothing() {
    let (hub, proxy, bridge) = behind_a_proxy(&[]).await;
    hub.publish(&open_report("r1", "p1")).await;
    let mut race = Race::default();
    race.socket_observer(&hub).await;
    race.grpc_observer(&bridge.service()).await;
    for _ in 0..6 {
        race.grpc_writer(vec![bridge.service()]);
    }
    for _ in 0..8 {
        race.progress(8).await;
        proxy.set(Link::Cut);
        bridge.until_metric(r#"upstream_links{hub="default",state="live"}"#, 0.0).await;
        proxy.set(Link::Up);
    }
    race.http_writer(&hub);
    race.progress(8).await;
    assert_eq!(race.finish(&hub).await.check(), Ok(()));
}

#[tokio::test]
async fn after_a_hub_restarts_empty_nothing_of_the_old_session_is_believed() {
    let (hub, proxy, bridge) = behind_a_proxy(&[]).await;
    let version = hub.publish_for_version(&open_report("r1", "p1")).await;
    let (_, mut stream) = bridge.service().follow(&[]).await;
    let restarted = Hub::start(&[]);
    proxy.retarget(restarted.nodes[0].http_address());
    drop(hub);
    assert_eq!(stream.state().await, StreamState::Reconnecting);
    assert_eq!(stream.snapshot_then_live().await.contexts, []);
    bridge.service().measure(&version, "o1").await.refused(Code::FailedPrecondition, "CONTEXT_NOT_OPEN", "anchor");
}

#[tokio::test]
#[ignore = "needs nats-server, which scripts/test installs"]
async fn restarting_a_hub_that_keeps_its_sessions_during_racing_updates_loses_and_doubles_nothing() {
    let nats = Nats::start(1, "").await;
    let (steady, mut restarting) = (Hub::of(vec![nats.replica(&[]).await]), nats.replica(&[]).await);
    let proxy = Proxy::to(restarting.http_address()).await;
    let bridge = Sidecar::start(&["--upstream", &format!("http://{}/fhircast", proxy.address)]);
    steady.publish(&open_report("r1", "p1")).await;
    let mut race = Race::default();
    race.socket_observer(&steady).await;
    race.grpc_observer(&bridge.service()).await;
    for _ in 0..4 {
        race.grpc_writer(vec![bridge.service()]);
    }
    for _ in 0..3 {
        race.progress(10).await;
        restarting.process.kill();
        restarting = nats.replica(&[]).await;
        proxy.retarget(restarting.http_address());
    }
    race.progress(10).await;
    assert_eq!(race.finish(&steady).await.check(), Ok(()));
}

#[tokio::test]
async fn named_hubs_are_used_beside_our_own() {
    let (files, ris, ehr) = (Files::new(), Hub::start(&[]), ScriptedHub::start(Script::default()).await);
    let tables = format!(
        "[upstreams.ris]\nurl = {:?}\n[upstreams.ehr]\nurl = {:?}\nprofile = 'ira'\nsubscriber_name = 'ai'",
        ris.url(),
        ehr.url()
    );
    let own = Hub::start(&["--config", &files.write("config.toml", tables)]);
    let at = |name: &str| Service { hub: name.into(), ..own.service() };
    assert_eq!(at("ris").open(typed_report()).await.unwrap().version_id, ris.version().await);
    assert_eq!((at("").context("").await.unwrap(), at("ehr").context("").await.unwrap()), (None, None));
    at("ehr").select(&[]).await.unwrap();
    assert_eq!(ehr.script().posted[0]["event"]["context"][1], keyed("select", json!([])));
    assert_eq!(ehr.script().forms[0]["subscriber.name"], "ai");
    at("pacs").context("").await.invalid("hub");

    let bad = files.write("config.toml", "[upstreams.ris]\ntoken-url = 'https://a.example'\nlease = 5\ntypo = 1");
    let problems = crate::settings::problems(binary().args(["--config", &bad]));
    assert!(problems.len() == 5 && problems.iter().all(|it| it.contains("[upstreams.ris]")), "{problems:#?}");
}

#[tokio::test]
async fn get_context_knows_of_an_open_that_the_sidecar_did_not_subscribe_to() {
    let hub = Hub::start(&[]);
    let bridge = Sidecar::start(&["--upstream", &hub.nodes[0].url, "--upstream-events", REPORT_EVENTS]);
    hub.publish(&open_report("r1", "p1")).await;
    let (_, mut stream) = bridge.service().follow(&[]).await;
    hub.publish(&open_patient("p2")).await;
    assert_eq!(bridge.service().context("").await.unwrap().unwrap().anchor, "Patient/p2");
    assert_eq!(stream.snapshot().await.current_anchor, "Patient/p2");
}

#[tokio::test]
async fn a_wrong_upstream_path_is_not_blamed_on_the_caller() {
    let hub = Sidecar::start(&[]);
    let bridge = Sidecar::start(&["--upstream", &format!("http://{}", hub.http_address())]);
    bridge.service().context("").await.refused(Code::FailedPrecondition, "REJECTED_BY_HUB", "upstream's URL");
}

#[tokio::test]
async fn the_applications_learn_of_a_stream_that_the_bridge_has_cut_off() {
    let hub = Hub::start(&[]);
    let bridge = Sidecar::start(&["--upstream", &hub.nodes[0].url, "--max-queue-bytes=1MiB"]);
    let (mut app, _unread) = (hub.join("SyncError").await, bridge.service().follow(&["org.example.filler"]).await);
    let (_, mut reading) = bridge.service().follow(&["org.example.filler"]).await;
    for sent in 0.. {
        assert!(sent < 400, "nobody was cut off");
        hub.publish(&filler(200_000)).await;
        reading.event().await;
        if let [sync_error] = &app.received().await[..] {
            return assert_eq!(blame(sync_error)[2], "service");
        }
    }
}

#[tokio::test]
async fn a_link_that_dies_silently_is_noticed_whatever_the_ping_interval() {
    let (_hub, proxy, bridge) = behind_a_proxy(&["--ping-interval=1h"]).await;
    let (_, mut stream) = bridge.service().follow(&[]).await;
    proxy.set(Link::Silent);
    assert_eq!(stream.state().await, StreamState::Reconnecting);
}

#[tokio::test]
async fn a_merge_never_overwrites_an_edit_from_before_the_bridge_joined() {
    let hub = Way::Bridge.start(&[]).await;
    let first = hub.publish_for_version(&open_report("r1", "p1")).await;
    let correction = with(observation("o1"), "/valueQuantity/value", 9);
    hub.publish(&update(&first, [put(correction.clone())])).await;
    hub.publish(&open_patient("p1")).await;
    let (service, (_, mut stream)) = (hub.service(), hub.service().follow(&[]).await);
    service.merge(&first, "o2").await.refused(Code::FailedPrecondition, "CONTEXT_NOT_CURRENT", "merge");
    hub.publish(&open_report("r1", "p1")).await;
    while !matches!(stream.kind().await, Kind::Open(_)) {}
    service.merge(&first, "o1").await.refused(Code::FailedPrecondition, "CONTENT_CONFLICT", "changed");
    service.merge(&first, "o2").await.unwrap();
    assert_eq!(hub.content().await[0], correction);
}
