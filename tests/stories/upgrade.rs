//! Replicas of the latest release beside replicas of this code.

use std::process::Command;

use crate::harness::*;

const BRIEF: &str = "--nats-catch-up-window=500ms";

fn released() -> Command {
    let mut command = Command::new(std::env::var("FHIRCAST_RELEASED_BINARY").unwrap());
    command.env_clear();
    command
}

/// Stores every kind of change, and a checkpoint that has something in every member.
async fn write_a_session(nats: &Nats, writer: &Sidecar) -> (String, Value) {
    let client = writer.client();
    let endpoint = client.join("Patient-open,Patient-close").await.close(Some(1000)).await;
    client.unsubscribe(&client.subscribe(&[]).await).await.accepted();
    for event in [open_patient("p0"), open_report("r0", "p2"), open_report("r1", "p1"), close_patient("p0")] {
        client.publish(&event).await;
    }
    client.publish(&with(open_report("r1", "p1"), "/event/context/-", keyed("study", study("s2")))).await;
    let open = open_report("r1", "p1");
    for event in [&open, &sync_error(&open["id"]), &open] {
        client.publish(event).await;
    }
    client.publish(&measure(&client.version().await, "o1")).await;
    client.publish(&select(&["Observation/o1"])).await;
    client.publish(&close_report("r0")).await;
    eventually(async || !nats.holds(r#""changes":["resent"]"#).await).await;
    let second = measure(&client.version().await, "o2");
    // The release refuses PowerCast's key, and must still read an update that came with it.
    if client.post(&with(second.clone(), "/event/context/1/key", "content")).await.status != 202 {
        client.publish(&second).await;
    }
    (endpoint, open)
}

#[tokio::test]
#[ignore = "needs nats-server and the released binary, which scripts/test installs"]
async fn each_release_opens_what_the_other_has_stored() {
    for (writing, reading) in [(binary(), released()), (released(), binary())] {
        let nats = Nats::start(1, "").await;
        let writer = nats.replica_of(writing, &[BRIEF]).await;
        let (endpoint, open) = write_a_session(&nats, &writer).await;

        let reader = nats.replica_of(reading, &[BRIEF]).await;
        let [session, written] =
            [reader.service().follow(&[]).await.0, writer.service().follow(&[]).await.0].map(|mut it| {
                // The release has no such field.
                it.contexts[0].content.iter_mut().for_each(|it| it.finding = None);
                it
            });
        assert_eq!(session, written);
        assert_eq!((ids(&session.contexts[0].content), session.contexts[0].selection.len()), (vec!["o1", "o2"], 1));

        let client = reader.client();
        assert_ne!(client.post(&open).await.accepted().header("fhircast-repeat"), "");
        assert_eq!(client.connect(&endpoint).await.story().await, ["Patient-close p0", "Patient-open p1"]);
        client.post(&open_report("r1", "p2")).await.refused(400, "IDENTITY_CHANGE", "another patient");
    }
}

#[tokio::test]
#[ignore = "needs nats-server and the released binary, which scripts/test installs"]
async fn writers_that_race_on_both_releases_lose_and_double_nothing() {
    let nats = Nats::start(1, "").await;
    let hub = Hub::of(vec![nats.replica(&[BRIEF]).await, nats.replica_of(released(), &[BRIEF]).await]);
    hub.publish(&open_report("r1", "p1")).await;
    let mut race = Race::default();
    for node in &hub.nodes {
        race.socket_observer(&node.client()).await;
        race.grpc_observer(&node.service()).await;
    }
    hub.nodes.iter().for_each(|node| race.grpc_writer(vec![node.service()]));
    race.http_writer(&hub);
    race.progress(150).await;
    assert_eq!(race.finish(&hub).await.check(), Ok(()));
}
