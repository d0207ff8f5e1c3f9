//! What replicas keep in NATS, and for how long.

use std::time::{SystemTime, UNIX_EPOCH};

use futures_util::StreamExt;
use tonic::Code;

use crate::harness::*;

const BRIEF: &str = "--nats-catch-up-window=500ms";

#[tokio::test]
#[ignore = "needs nats-server, which scripts/test installs"]
async fn a_sessions_storage_stays_bounded_however_long_it_lives() {
    let nats = Nats::start(1, "").await;
    let hub = Hub::of(vec![nats.replica(&[BRIEF]).await, nats.replica(&[BRIEF]).await]);
    hub.publish(&open_report("r1", "p1")).await;
    for _ in 0..100 {
        hub.publish(&update(&hub.version().await, [put(bulky("o1", 50_000))])).await;
    }
    eventually(async || nats.info().await.state.bytes < 1_000_000).await;

    let newcomer = nats.replica(&[]).await;
    assert_eq!(newcomer.client().context().await, hub.context().await);
}

#[tokio::test]
#[ignore = "needs nats-server, which scripts/test installs"]
async fn a_session_larger_than_max_payload_is_stored_in_parts() {
    let nats = Nats::start(3, "max_payload: 128KB").await;
    let writer = nats.replica(&[BRIEF]).await;
    let client = writer.client();
    client.publish(&open_report("r1", "p1")).await;
    for index in 0..8 {
        client.publish(&update(&client.version().await, [put(bulky(&format!("o{index}"), 128_000))])).await;
    }
    let too_large = update(&client.version().await, [put(bulky("o9", 131_000))]);
    client.post(&too_large).await.refused(413, "TOO_LARGE", "max_payload");
    eventually(async || nats.info().await.state.first_sequence > 1).await;

    let reader = nats.replica(&[]).await;
    assert_eq!(reader.client().content().await.len(), 8);
}

#[tokio::test]
#[ignore = "needs nats-server, which scripts/test installs"]
async fn the_content_of_a_closed_context_leaves_nats_though_its_replica_has_left_or_died() {
    for signal in ["TERM", "KILL"] {
        let nats = Nats::start(1, "").await;
        let leaving = nats.replica(&["--nats-catch-up-window=1h"]).await;
        let staying = nats.replica(&["--nats-catch-up-window=2s"]).await;
        let client = leaving.client();
        client.publish(&open_patient("p1")).await;
        client.publish(&measure(&client.publish_for_version(&open_report("r1", "p1")).await, "a-finding")).await;
        client.publish(&close_report("r1")).await;
        assert!(nats.holds("a-finding").await);

        if signal == "KILL" {
            let mut beats = nats.jetstream().await.client().subscribe("fhircast.peers.all.alive").await.unwrap();
            while !soon(beats.next()).await.unwrap().payload.contains(&b' ') {}
        }
        leaving.process.signal(signal);
        eventually(async || !nats.holds("a-finding").await).await;
        assert_eq!(staying.service().list().await[0].open_anchors, ["Patient/p1"]);
    }
}

#[tokio::test]
#[ignore = "needs nats-server, which scripts/test installs"]
async fn a_checkpoint_that_does_not_fit_leaves_no_parts_behind() {
    let nats = Nats::start(1, "max_payload: 64KB").await;
    let replica = nats.replica(&[]).await;
    let client = replica.client();
    nats.limit_stream_to(300_000).await;
    client.publish(&open_report("r1", "p1")).await;
    for index in 0..4 {
        client.publish(&update(&client.version().await, [put(bulky(&format!("o{index}"), 50_000))])).await;
    }
    client.publish(&open_patient("p1")).await;
    client.publish(&close_patient("p1")).await;

    eventually(async || matches!(nats.info().await.state, state if state.last_sequence > state.messages)).await;
    // Filler goes first, to make room for the parts, and they go only once that has not been enough.
    let is_a_part = |subject: &str| subject.starts_with("fhircast.state.") && !subject.ends_with(".reserve");
    eventually(async || !nats.messages().await.iter().any(|(subject, _)| is_a_part(subject))).await;
    client.publish(&close_report("r1")).await;
}

#[tokio::test]
#[ignore = "needs nats-server, which scripts/test installs"]
async fn a_replicas_limits_hold_for_sessions_that_it_does_not_follow() {
    let nats = Nats::start(1, "").await;
    let writer = nats.replica(&[]).await;
    for topic in 0..100 {
        let opened = with(open_patient("p1"), "/event/context/0/resource/text", "x".repeat(20_000));
        writer.client().publish(&on(&topic.to_string(), opened)).await;
    }
    let small = nats.replica(&["--max-sessions=50", "--max-total-bytes=1MiB"]).await;
    small.client().post(&open_patient("p1")).await.refused(429, "LIMIT_REACHED", "50 sessions");
    small.service().subscribe(on_all_topics()).await.refused(Code::ResourceExhausted, "LIMIT_REACHED", "all_topics");
}

#[tokio::test]
#[ignore = "needs nats-server, which scripts/test installs"]
async fn an_idle_session_leaves_nats_with_no_replica_running_and_an_attended_one_stays() {
    let nats = Nats::start(1, "").await;
    let start = async || nats.replica(&[BRIEF, "--idle-timeout=4s"]).await;
    let (mut gone, attending) = (start().await, start().await);
    let _app = attending.client().join("Patient-open").await;
    attending.client().publish(&open_patient("attended")).await;
    gone.client().publish(&on("another-topic", open_patient("abandoned"))).await;
    gone.process.kill();

    eventually(async || !nats.holds("abandoned").await).await;
    let sessions = start().await.service().list().await;
    assert_eq!(sessions.iter().map(|it| it.current_anchor.as_str()).collect::<Vec<_>>(), ["Patient/attended"]);
}

#[tokio::test]
#[ignore = "needs nats-server, which scripts/test installs"]
async fn a_topic_may_hold_any_character_and_is_in_no_subject() {
    let nats = Nats::start(1, "").await;
    let (writer, reader) = (nats.replica(&[]).await, nats.replica(&[]).await);
    let topics = ["*", ">", "room 7.é\r\nPUB x", "room-7"];
    for topic in topics {
        writer.client().publish(&on(topic, open_patient("p1"))).await;
    }
    assert_eq!(reader.service().list().await.iter().map(|it| &it.topic).collect::<Vec<_>>(), topics);
    let messages = nats.messages().await;
    assert!(messages.len() == topics.len() && messages.iter().all(|(subject, _)| !subject.contains("room")));
}

#[tokio::test]
#[ignore = "needs nats-server, which scripts/test installs"]
async fn a_full_stream_refuses_a_write_and_keeps_what_it_acknowledged() {
    let nats = Nats::start(1, "").await;
    let replica = nats.replica(&[]).await;
    let client = replica.client();
    let version = client.publish_for_version(&open_report("r1", "p1")).await;
    nats.limit_stream_to(20_000).await;

    client.post(&update(&version, [put(bulky("o1", 30_000))])).await.refused(429, "LIMIT_REACHED", "NATS has no room");
    assert_eq!(client.version().await, version);
}

/// Each line is a sequence, a subject and a message, as a release stored them. No line may ever change.
const FORMAT_1: &str = include_str!("../samples/format-1.txt");

#[tokio::test]
#[ignore = "needs nats-server, which scripts/test installs"]
async fn a_session_stored_in_format_1_opens_whole() {
    let nats = Nats::start(1, "").await;
    let replica = nats.replica(&[]).await;
    let jetstream = nats.jetstream().await;
    let store = async |subject: &str, message: String| {
        jetstream.publish(subject.to_owned(), message.into()).await.unwrap().await.unwrap().sequence
    };
    let mut last = 0;
    for line in FORMAT_1.lines() {
        let [sequence, subject, message] = line.splitn(3, ' ').collect::<Vec<_>>()[..] else { panic!("{line}") };
        while last + 1 < sequence.parse().unwrap() {
            last = store("fhircast.state.gap", String::new()).await;
        }
        last = store(subject, stored_just_now(message)).await;
    }

    let service = replica.service();
    let (session, _stream) = service.follow(&[]).await;
    assert_eq!(session.contexts.iter().map(|it| it.anchor.as_str()).collect::<Vec<_>>(), ["Patient/p1", REPORT]);
    let report = &session.contexts[1];
    assert_eq!((ids(&report.content), &report.selection), (vec!["o1", "o2"], &vec!["Observation/o2".to_owned()]));
    assert!(report.content[0].json.contains("1.50"));
    let viewer = &service.list().await[0].subscribers[0];
    assert_eq!((viewer.name.as_str(), viewer.events.len()), ("viewer", 2));
    service.measure(&report.version_id, "o3").await.unwrap();
}

#[tokio::test]
#[ignore = "needs nats-server, which scripts/test installs"]
async fn a_session_in_a_later_format_is_refused_and_left_alone() {
    let nats = Nats::start(1, "").await;
    let replica = nats.replica(&[]).await;
    let subject = FORMAT_1.split(' ').nth(1).unwrap();
    nats.jetstream()
        .await
        .publish(subject.to_owned(), r#"{"format":99,"body":[]}"#.into())
        .await
        .unwrap()
        .await
        .unwrap();

    replica.client().post(&open_patient("p1")).await.refused(503, "HUB_UNAVAILABLE", "format 99");
    assert_eq!(nats.messages().await.len(), 1);
}

/// Moves a message's times so that the sample begins now, since its session and lease would have ended.
fn stored_just_now(message: &str) -> String {
    const TIME: &str = r#""secs_since_epoch":"#;
    let leading_number = |text: &str| text.split(',').next().unwrap().parse::<i64>().unwrap();
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs() as i64;
    let shift = now - leading_number(FORMAT_1.split_once(TIME).unwrap().1);
    let shifted = message.split(TIME).enumerate().map(|(index, piece)| match index {
        0 => piece.to_owned(),
        _ => format!("{},{}", leading_number(piece) + shift, piece.split_once(',').unwrap().1),
    });
    shifted.collect::<Vec<_>>().join(TIME)
}
