//! Replicas on NATS are one hub, with no sticky routing.

use api::{
    StreamState::{Live, Reconnecting},
    subscribe_response::Item,
};
use tonic::Code;

use crate::harness::*;

#[tokio::test]
#[ignore = "needs nats-server, which scripts/test installs"]
async fn a_subscription_is_made_on_one_replica_connected_on_a_second_and_ended_on_a_third() {
    let nats = Nats::start(1, "").await;
    let nodes = [nats.replica(&[]).await, nats.replica(&[]).await, nats.replica(&[]).await];
    let [first, second, third] = nodes.each_ref().map(Sidecar::client);

    let endpoint = first.subscribe(&[]).await;
    let mut app = second.connect(&endpoint).await;
    third.publish(&open_patient("p1")).await;
    assert_eq!(headline(&app.next().await), "Patient-open p1");

    third.unsubscribe(&endpoint).await.accepted();
    app.is_denied().await;
    assert_eq!(App::connect(&first, &endpoint).await.err(), Some(404));
}

#[tokio::test]
#[ignore = "needs nats-server, which scripts/test installs"]
async fn opens_and_selects_that_lose_the_append_still_succeed() {
    let hub = Way::Replicas.start(&[]).await;
    let mut apps = [hub.join(REPORT_EVENTS).await, hub.join(REPORT_EVENTS).await];
    hub.publish(&open_report("r1", "p1")).await;
    let events: Vec<_> = (0..20).flat_map(|_| [open_report("r1", "p1"), select(&["ImagingStudy/s1"])]).collect();
    futures_util::future::join_all(events.iter().map(|event| hub.publish(event))).await;

    let order = apps[0].received().await;
    assert_eq!(order.len(), 1 + events.len());
    assert_eq!(apps[1].received().await, order);
}

#[tokio::test]
#[ignore = "needs nats-server, which scripts/test installs"]
async fn a_session_outlives_every_replica_and_a_restart_of_nats() {
    let mut nats = Nats::start(1, "").await;
    let mut before = nats.replica(&[]).await;
    let client = before.client();
    let endpoint = client.subscribe(&[("hub.events", REPORT_EVENTS)]).await;
    let measurement = measure(&client.publish_for_version(&open_report("r1", "p1")).await, "o1");
    client.publish(&measurement).await;
    let context = client.context().await;
    before.process.kill();
    nats.restart(0);

    let after = nats.replica(&[]).await;
    let client = after.client();
    assert_eq!(client.context().await, context);
    assert_eq!(client.post(&measurement).await.accepted().header("fhircast-repeat"), context["context.versionId"]);
    assert_eq!(headline(&client.connect(&endpoint).await.next().await), "DiagnosticReport-open r1");
}

#[tokio::test]
#[ignore = "needs nats-server, which scripts/test installs"]
async fn a_subscriber_that_is_lost_with_its_replica_is_reported_once() {
    let nats = Nats::start(1, "").await;
    let start = async || nats.replica(&["--nats-catch-up-window=2s"]).await;
    let (mut doomed, second, third) = (start().await, start().await, start().await);
    let _lost = doomed.client().join_as("viewer", "Patient-open").await;
    let mut others =
        [second.client().join_as("ehr", "SyncError").await, third.client().join_as("ris", "SyncError").await];
    doomed.process.kill();

    for app in &mut others {
        assert_eq!(issue(&app.next().await)["diagnostics"], "viewer was lost with its replica");
    }
    for app in &mut others {
        assert_eq!(app.story().await, [""; 0]);
    }
}

#[tokio::test]
#[ignore = "needs nats-server, which scripts/test installs"]
async fn a_replica_follows_only_the_sessions_that_its_clients_use() {
    let nats = Nats::start(1, "").await;
    let (busy, idle) = (nats.replica(&[]).await, nats.replica(&[]).await);
    let _app = busy.client().join("Patient-open").await;
    busy.client().publish(&open_patient("p1")).await;
    assert_eq!((busy.metric("sessions").await, idle.metric("sessions").await), (1.0, 0.0));

    let mut everything = idle.service().subscribe(on_all_topics()).await.unwrap();
    assert_eq!(everything.snapshot_then_live().await.current_anchor, "Patient/p1");
    assert_eq!(idle.metric("sessions").await, 1.0);
    drop(everything);
    idle.until_metric("sessions", 0.0).await;
}

/// One replica that reaches NATS directly, and one through a proxy.
async fn split(flags: &[&str]) -> (Nats, Sidecar, Proxy, Sidecar) {
    let nats = Nats::start(1, "").await;
    let (near, proxy) = (nats.replica(flags).await, Proxy::to(&nats.servers[0].address).await);
    let far = Sidecar::start(&[&["--nats-url", &proxy.address], flags].concat());
    far.until_ready().await;
    (nats, near, proxy, far)
}

#[tokio::test]
#[ignore = "needs nats-server, which scripts/test installs"]
async fn while_nats_is_out_of_reach_everyone_is_told_and_afterwards_misses_nothing() {
    for outage in [Link::Cut, Link::Silent] {
        let (_nats, near, proxy, far) = split(&[]).await;
        let (service, client) = (far.service(), near.client());
        let mut app = far.client().join("DiagnosticReport-update,SyncError").await;
        let version = client.publish_for_version(&open_report("r1", "p1")).await;
        let (_, mut stream) = service.follow(&["DiagnosticReport-update"]).await;

        proxy.set(outage);
        assert_eq!(stream.state().await, Reconnecting);
        assert!(text(&issue(&app.next().await)["diagnostics"]).contains("NATS is out of reach"));
        service.measure(&version, "refused").await.refused(Code::Unavailable, "HUB_UNAVAILABLE", "NATS");
        far.client().post(&open_patient("p2")).await.refused(503, "HUB_UNAVAILABLE", "NATS");
        assert_eq!(far.admin_page("/readyz").await.status, 200);
        let first = measure(&version, "o1");
        let second = measure(&client.publish_for_version(&first).await, "o2");
        client.publish(&second).await;

        proxy.set(Link::Up);
        for event in [first, second] {
            assert_eq!((&app.next().await["id"], stream.event().await.id), (&event["id"], text(&event["id"])));
        }
        assert_eq!(ids(&stream.snapshot().await.contexts[0].content), ["o1", "o2"]);
        assert_eq!(stream.state().await, Live);
        assert_eq!(app.story().await, [""; 0]);
    }
}

#[tokio::test]
#[ignore = "needs nats-server, which scripts/test installs"]
async fn a_replica_that_was_away_too_long_says_so_and_moves_its_subscribers_to_the_right_patient() {
    let (nats, near, proxy, far) = split(&["--nats-catch-up-window=1s"]).await;
    let mut app = far.client().join("Patient-open,Patient-close,SyncError").await;
    let (_, mut stream) = far.service().follow(&["UserLogout"]).await;
    near.client().publish(&open_patient("p1")).await;
    assert_eq!(headline(&app.next().await), "Patient-open p1");

    proxy.set(Link::Cut);
    assert_eq!(stream.state().await, Reconnecting);
    for event in [open_report("r9", "p1"), close_report("r9"), close_patient("p1"), open_patient("p2")] {
        near.client().publish(&event).await;
    }
    eventually(async || !nats.holds("r9").await).await;
    proxy.set(Link::Up);

    assert!(text(&issue(&app.next().await)["diagnostics"]).contains("out of reach"));
    assert!(text(&issue(&app.next().await)["diagnostics"]).contains("events were missed"));
    assert_eq!(headline(&app.next().await), "Patient-close p1");
    assert_eq!(headline(&app.next().await), "Patient-open p2");
    assert_eq!(stream.snapshot_then_live().await.current_anchor, "Patient/p2");
}

#[tokio::test]
#[ignore = "needs nats-server, which scripts/test installs"]
async fn a_socket_that_takes_no_sync_errors_is_closed_when_its_replica_stays_cut_off() {
    let (_nats, near, proxy, far) = split(&["--nats-catch-up-window=1s"]).await;
    let mut app = far.client().join("Patient-open").await;
    proxy.set(Link::Cut);
    near.client().publish(&open_patient("p2")).await;
    assert_eq!(app.close_code().await, 1001);

    let mut app = near.client().connect(&app.endpoint).await;
    proxy.set(Link::Up);
    eventually(async || far.client().get(&format!("/{TOPIC}")).await.status == 200).await;
    assert_eq!(app.story().await, ["Patient-open p2"]);
}

#[tokio::test]
#[ignore = "needs nats-server, which scripts/test installs"]
async fn a_stream_made_anew_is_never_joined_to_the_old_state() {
    let (nats, near, proxy, far) = split(&[]).await;
    let mut everything = far.service().subscribe(on_all_topics()).await.unwrap();
    assert_eq!(everything.state().await, Live);
    far.client().publish(&open_report("r1", "old")).await;
    everything.event().await;
    proxy.set(Link::Cut);
    assert_eq!(everything.state().await, Reconnecting);

    nats.jetstream().await.delete_stream("fhircast").await.unwrap();
    let client = near.client();
    eventually(async || client.post(&open_report("r1", "new")).await.status == 202).await;
    client.publish(&measure(&client.version().await, "o1")).await;
    proxy.set(Link::Up);
    let mut last = everything.snapshot().await;
    while let Item::Snapshot(again) = everything.item().await.unwrap() {
        last = again;
    }
    assert_eq!(last.contexts[0].resources.as_ref().unwrap().patient.as_ref().unwrap().id, "new");
    assert_eq!(far.client().context().await, client.context().await);
}

#[tokio::test]
#[ignore = "needs nats-server, which scripts/test installs"]
async fn no_acknowledged_update_is_lost_while_a_replica_a_link_and_the_leader_fail() {
    let mut nats = Nats::start(3, "").await;
    let mut proxies = Vec::new();
    for server in &nats.servers {
        proxies.push(Proxy::to(&server.address).await);
    }
    let behind_proxies = proxies.iter().map(|proxy| proxy.address.as_str()).collect::<Vec<_>>().join(",");
    let nodes = vec![
        nats.replica(&[]).await,
        nats.replica(&["--threads=4"]).await,
        Sidecar::start(&["--nats-url", &behind_proxies]),
    ];
    nodes[2].until_ready().await;
    let mut hub = Hub::of(nodes);
    let survivor = hub.nodes[1].client();
    survivor.publish(&open_report("r1", "p1")).await;

    let mut race = Race::default();
    for node in &hub.nodes[1..] {
        race.socket_observer(&node.client()).await;
        race.grpc_observer(&node.service()).await;
    }
    for _ in 0..3 {
        race.http_writer(&hub);
        race.grpc_writer(hub.nodes.iter().map(Sidecar::service).collect());
    }
    let mut faults = ["replica", "link", "leader"];
    fastrand::shuffle(&mut faults);
    println!("faults: {faults:?}");
    for fault in faults {
        race.progress(40).await;
        match fault {
            "replica" => hub.nodes[0].process.kill(),
            "link" => {
                let outage = if fastrand::bool() { Link::Cut } else { Link::Silent };
                proxies.iter().for_each(|proxy| proxy.set(outage));
                race.progress(20).await;
                proxies.iter().for_each(|proxy| proxy.set(Link::Up));
            }
            _ => {
                let leader = nats.leader().await;
                nats.servers[leader].process.kill();
            }
        }
        race.grpc_observer(&hub.nodes[2].service()).await;
    }
    race.progress(40).await;

    let history = race.finish(&survivor).await;
    assert_eq!(history.check(), Ok(()));
    assert_eq!(history.content.len(), history.acknowledged.len());
}
