//! What replicas ask of NATS as sessions and subscribers grow in number, and what they do when it is full.

use std::time::Duration;

use futures_util::{FutureExt, StreamExt, future::join_all};
use tokio::time::sleep;

use crate::harness::*;

/// How many messages on `subjects` NATS carries during `work`.
async fn messages_during(nats: &Nats, subjects: &'static str, work: impl Future<Output = ()>) -> usize {
    let client = nats.jetstream().await.client();
    let mut seen = client.subscribe(subjects).await.unwrap();
    client.flush().await.unwrap();
    work.await;
    nats.info().await;
    std::iter::from_fn(|| seen.next().now_or_never()).count()
}

#[tokio::test]
#[ignore = "needs nats-server, which scripts/test installs"]
async fn neither_idling_nor_a_page_of_sessions_asks_about_every_session() {
    let nats = Nats::start(1, "").await;
    let replica = nats.replica(&[]).await;
    let (client, _all) = (replica.client(), replica.service().subscribe(on_all_topics()).await.unwrap());
    for topic in 0..300 {
        client.publish(&on(&format!("{topic:03}"), open_patient("p1"))).await;
    }
    let idle_for = async |seconds| messages_during(&nats, "$JS.API.>", sleep(Duration::from_secs(seconds))).await;
    // A new session is read once more, soon after it began.
    eventually(async || idle_for(1).await < 30).await;
    // Longer than a replica waits between two looks for records that it has missed.
    let idling = idle_for(6).await;
    assert!(idling < 100, "{idling}");

    let page = async || {
        let request = api::ListSessionsRequest { page_size: 2, ..Default::default() };
        let sessions = replica.service().raw().list_sessions(request).await.unwrap().into_inner().sessions;
        assert_eq!(Vec::from_iter(sessions.iter().map(|it| &it.topic)), ["000", "001"]);
    };
    page().await;
    let listing = messages_during(&nats, "$JS.API.>", page()).await;
    assert!((1..30).contains(&listing), "{listing}");
}

#[tokio::test]
#[ignore = "needs nats-server, which scripts/test installs"]
async fn a_sessions_last_record_is_found_though_it_was_not_republished() {
    let nats = Nats::start(1, "").await;
    let (writer, reader) = (nats.replica(&[]).await, nats.replica(&[]).await);
    let mut app = reader.client().join("Patient-open").await;
    writer.client().publish(&open_patient("p1")).await;
    app.next().await;
    // A server that dies between storing and republishing leaves this.
    let mut config = nats.info().await.config;
    config.republish.as_mut().unwrap().destination.insert_str(0, "nowhere.");
    let (jetstream, original) = (nats.jetstream().await, nats.info().await.config);
    jetstream.update_stream(config).await.unwrap();
    let posted = writer.client().post(&open_patient("p2")).await;
    jetstream.update_stream(original).await.unwrap();
    posted.accepted();
    assert_eq!(headline(&app.next().await), "Patient-open p2");
}

#[tokio::test]
#[ignore = "needs nats-server, which scripts/test installs"]
async fn many_receipts_for_a_close_take_few_records() {
    let nats = Nats::start(1, "").await;
    let (replica, mut apps) = (nats.replica(&[]).await, Vec::new());
    let client = replica.client();
    for _ in 0..60 {
        apps.push(client.join("Patient-close").await);
    }
    client.publish(&open_patient("p1")).await;
    let (close, before) = (close_patient("p1"), nats.info().await.state.last_sequence);
    client.publish(&close).await;
    let answer = json!({"id": close["id"], "status": 200});
    // So that the answers wait together.
    replica.process.signal("STOP");
    join_all(apps.iter_mut().map(|app| app.send(&answer))).await;
    replica.process.signal("CONT");
    let receipts =
        async || nats.messages().await.iter().map(|(_, it)| it.matches(r#""confirmed""#).count()).sum::<usize>();
    eventually(async || receipts().await == 60).await;
    let records = nats.info().await.state.last_sequence - before;
    assert!((2..8).contains(&records), "{records}");
}

#[tokio::test]
#[ignore = "needs nats-server, which scripts/test installs"]
async fn a_receipt_that_still_waits_counts_for_the_next_socket() {
    let nats = Nats::start(1, "").await;
    let replica = nats.replica(&[]).await;
    let client = replica.client();
    let endpoint = client.subscribe(&[("hub.events", "Patient-open,Patient-close")]).await;
    let mut first = client.connect(&endpoint).await;
    client.publish(&open_patient("p1")).await;
    client.publish(&close_patient("p1")).await;
    for expected in ["Patient-open p1", "Patient-close p1"] {
        let event = first.next().await;
        assert_eq!(headline(&event), expected);
        first.send(&json!({"id": event["id"], "status": 200})).await;
    }
    eventually(async || replica.metric("pending_acknowledgements").await == 0.0).await;
    let mut second = client.connect(&endpoint).await;
    client.publish(&open_patient("p2")).await;
    assert_eq!(headline(&second.next().await), "Patient-open p2");
}

#[tokio::test]
#[ignore = "needs nats-server, which scripts/test installs"]
async fn a_full_nats_passes_on_sync_errors_and_frees_itself() {
    let nats = Nats::start(1, "").await;
    let flags = ["--nats-catch-up-window=500ms"];
    let (one, other) = (nats.replica(&flags).await, nats.replica(&flags).await);
    let (client, mut watcher) = (one.client(), other.client().join_as("watcher", "SyncError").await);
    nats.limit_stream_to(1_000_000).await;
    let (open, mut viewer) = (open_report("r1", "p1"), client.join("DiagnosticReport-open").await);
    client.publish(&open).await;
    viewer.next().await;
    fill(&client).await;
    assert_eq!((one.metric("nats_stream_full").await, one.metric("nats_connected").await), (1.0, 1.0));

    // This one is larger than all the room that is kept back.
    let large = with(sync_error(&open["id"]), "/event/context/0/resource/text", "x".repeat(400_000));
    client.subscribe(&[("hub.channel.endpoint", &viewer.endpoint), ("hub.events", OPENS[0])]).await;
    for failure in [sync_error(&json!("e0")), large] {
        client.publish(&failure).await;
        assert_eq!(watcher.next().await["id"], failure["id"]);
    }
    client.publish(&close_report("r1")).await;
    one.until_metric("nats_stream_full", 0.0).await;
    client.publish(&measure(&client.publish_for_version(&open_report("r1", "p1")).await, "o1")).await;
}

#[tokio::test]
#[ignore = "needs nats-server, which scripts/test installs"]
async fn an_open_is_sent_again_after_a_sync_error_that_found_no_room() {
    let nats = Nats::start(1, "").await;
    let replica = nats.replica(&[]).await;
    let (client, open) = (replica.client(), open_patient("p1"));
    let mut app = client.join("Patient-open").await;
    client.publish(&open).await;
    nats.limit_stream_to(20_000).await;
    client.publish(&with(sync_error(&open["id"]), "/event/context/0/resource/text", "x".repeat(30_000))).await;
    nats.limit_stream_to(1_000_000).await;
    client.publish(&open).await;
    assert_eq!(app.story().await, ["Patient-open p1"; 2]);
}

#[tokio::test]
#[ignore = "needs nats-server, which scripts/test installs"]
async fn a_close_that_gets_through_a_full_account_has_its_task() {
    let accounts = "accounts { A { jetstream { max_file: 2MB }, users: [{user: a}] } }\nno_auth_user: a";
    let nats = Nats::start(1, accounts).await;
    let replica = nats.replica(&[]).await;
    let (client, mut archiver) = (replica.client(), replica.service().worker(group("archiver", CLOSES)).await);
    client.publish(&on("small", open_report("r1", "p2"))).await;
    let version = text(&client.get("/small").await.json()["context.versionId"]);
    client.publish(&on("small", update(&version, [put(bulky("kept", 100_000))]))).await;
    client.publish(&open_report("r1", "p1")).await;
    fill(&client).await;
    client.publish(&on("small", close_report("r1"))).await;
    assert_eq!(gist(&archiver.task().await), "Closed r1 p2 #1 [kept]");
}

/// Adds to the current report until not even a small update has room.
async fn fill(client: &Client) {
    let mut serial = 0..;
    for bytes in [20_000, 1000, 0] {
        let mut next =
            async || update(&client.version().await, [put(bulky(&format!("o{}", serial.next().unwrap()), bytes))]);
        while client.post(&next().await).await.status == 202 {}
    }
}
