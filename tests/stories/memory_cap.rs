//! No input and no reader makes the process outgrow its budget.

use std::process::Command;

use futures_util::future::join_all;
use tonic::Code;

use crate::harness::*;

const MIB: usize = 1 << 20;

/// The kernel refuses it more than 768 MiB of data. That counts what the allocator reserves and never touches,
/// so each test also checks the [`peak`].
fn capped(flags: &[&str]) -> Hub {
    let (mut shell, limit) = (Command::new("sh"), r#"ulimit -d 786432 && exec "$@""#);
    shell.args(["-c", limit, "sh", env!("CARGO_BIN_EXE_fhircast-sidecar")]).args(ON_LOOPBACK).args(flags);
    Hub::of(vec![Sidecar::spawn(&mut shell)])
}

/// The most that it has had in memory.
fn peak(hub: &Hub) -> usize {
    let status = std::fs::read_to_string(format!("/proc/{}/status", hub.nodes[0].process.0.id())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    line.trim_end_matches("kB").trim().parse::<usize>().unwrap() << 10
}

/// `event` with its one `"MANY"` replaced by 4 MiB of `item`.
fn stuffed(event: Value, item: &str) -> String {
    let many = format!("{item},").repeat(4 * MIB / (item.len() + 1));
    event.to_string().replacen(r#""MANY""#, many.trim_end_matches(','), 1)
}

#[tokio::test]
async fn under_a_memory_cap_a_flood_is_refused_and_other_sessions_carry_on() {
    let hub = capped(&["--max-total-bytes=32MiB"]);
    let mut bystander = hub.join("Patient-open").await;
    let template = on("TOPIC", with(filler(1 << 20), "/id", "ID")).to_string();
    let flood = (0..30).map(async |sender| {
        let topic = format!("flood-{sender}");
        let _stalled =
            hub.connect(&hub.subscribe(&[("hub.topic", &topic), ("hub.events", "org.example.filler")]).await).await;
        let mut statuses = Vec::new();
        for serial in 0..8 {
            statuses.push(
                hub.post_to("", template.replacen("TOPIC", &topic, 1).replacen("ID", &serial.to_string(), 1))
                    .await
                    .status,
            );
        }
        statuses
    });
    let carrying_on = async {
        for _ in 0..20 {
            hub.publish(&open_patient("p1")).await;
            assert_eq!(headline(&bystander.next().await), "Patient-open p1");
            tokio::time::sleep(std::time::Duration::from_millis(50)).await;
        }
    };
    let (statuses, ()) = tokio::join!(futures_util::future::join_all(flood), carrying_on);
    assert_eq!(statuses.concat().into_iter().collect::<std::collections::BTreeSet<_>>(), [202, 429].into());
    hub.nodes[0].until_metric("queued_bytes", 0.0).await;
    hub.publish(&filler(1 << 20)).await;
    assert!(peak(&hub) < 160 * MIB, "{}", peak(&hub));
}

#[tokio::test]
async fn no_event_takes_eight_times_its_size() {
    let wide = format!("{{{}}}", Vec::from_iter((0..60).map(|it| format!(r#""{it}":1"#))).join(","));
    let components = |item| put(with(observation("o1"), "/component", item));
    let cases = [
        (stuffed(event("Patient-open", json!(["MANY"])), "{}"), 413),
        (stuffed(event(MARKER, json!(["MANY"])), "{}"), 413),
        (stuffed(event(MARKER, json!(["MANY"])), &wide), 413),
        (stuffed(update("VERSION", [json!("MANY")]), "{}"), 413),
        (stuffed(with(open_patient("p1"), "/event/context/0/resource/identifier", json!(["MANY"])), "{}"), 202),
        (stuffed(update("VERSION", [components(json!(["MANY"]))]), r#"{"code":{"text":"a"}}"#), 202),
    ];
    for (index, (body, status)) in cases.into_iter().enumerate() {
        let hub = capped(&[]);
        let version = hub.publish_for_version(&open_report("r1", "p1")).await;
        let ((_, mut stream), before) = (hub.service().follow(&[]).await, peak(&hub));
        assert_eq!(hub.post_to("", body.replacen("VERSION", &version, 1)).await.status, status, "{index}");
        if status == 202 {
            stream.event().await;
        }
        assert!(peak(&hub) - before < 8 * body.len(), "{index} took {}", peak(&hub) - before);
    }
}

#[tokio::test]
async fn a_protobuf_is_counted_before_it_is_decoded() {
    use prost::encoding::bytes::encode;
    let hub = capped(&[]);
    hub.publish(&open_report("r1", "p1")).await;
    let before = peak(&hub);
    // Each is a method, and the numbers of the fields that lead to a repeated message.
    for (method, path) in [("SessionService/OpenContext", &[5, 3][..]), ("WorkService/FinishTask", &[3, 5])] {
        let (repeated, outer) = path.split_last().unwrap();
        let message = outer.iter().fold([(*repeated as u8) << 3 | 2, 0].repeat(2 * MIB), |inner, number| {
            let mut outer = Vec::new();
            encode(*number, &inner, &mut outer);
            outer
        });
        hub.service().call_with_bytes(method, message).await.refused(Code::ResourceExhausted, "TOO_LARGE", "in parts");
    }
    assert!(peak(&hub) - before < 8 * 4 * MIB);
    hub.service().call_with_bytes("SessionService/GetContext", vec![0xff]).await.invalid("not this method's");
    let unknown = hub.service().call_with_bytes("SessionService/Unknown", Vec::new()).await;
    assert_eq!(unknown.unwrap_err().code(), Code::Unimplemented);
}

#[tokio::test]
async fn unread_replies_are_shared_and_counted() {
    let hub = capped(&["--max-total-bytes=128MiB"]);
    let (node, service) = (&hub.nodes[0], hub.service());
    let mut version = service.open(typed_report()).await.unwrap().version_id;
    for index in 0..28 {
        let json = format!(r#"{{"resourceType":"Binary","id":"b{index}","data":"{}"}}"#, "x".repeat(1_000_000));
        let puts = vec![api::Resource { json, ..Default::default() }];
        version =
            service.update(api::UpdateContentRequest { puts, ..measurement(&version, "") }).await.unwrap().version_id;
    }
    let subscribe = async || hub.service().subscribe(on_topic()).await.unwrap();
    let mut unread = join_all((0..12).map(async |_| subscribe().await)).await;
    assert_eq!(subscribe().await.snapshot().await.contexts[0].content.len(), 28);
    assert!((28e6..29e6).contains(&node.metric("request_bytes").await));

    // Each of these has another state of the report, and so a reply of its own.
    for index in 0..8 {
        version = service.measure(&version, &format!("o{index}")).await.unwrap().version_id;
        unread.push(subscribe().await);
    }
    service.context("").await.refused(Code::ResourceExhausted, "LIMIT_REACHED", "memory budget");
    hub.publish(&on("another", open_patient("p1"))).await;
    assert!(peak(&hub) < 256 * MIB, "{}", peak(&hub));
    drop(unread);
    node.until_metric("request_bytes", 0.0).await;
    assert_eq!(service.context("").await.unwrap().unwrap().content.len(), 36);
}

#[tokio::test]
#[ignore = "needs nats-server, which scripts/test installs"]
async fn a_backlog_of_large_tasks_stays_in_nats_until_it_is_read() {
    let nats = Nats::start(1, "max_payload: 8MB").await;
    let flags = ["--max-work-bytes=1GiB", "--nats-catch-up-window=1s"];
    let writer = nats.replica(&flags).await;
    drop(writer.service().worker(group("archive", CLOSES)).await);
    for _ in 0..32 {
        let version = writer.client().publish_for_version(&open_report("r1", "p1")).await;
        writer.client().publish(&update(&version, [put(bulky("a", 3 * MIB))])).await;
        writer.client().publish(&close_report("r1")).await;
    }
    eventually(async || nats.info().await.state.bytes < MIB as u64).await;

    let hub = capped(&[&["--nats-url", &nats.url(), "--max-total-bytes=32MiB"], &flags[..]].concat());
    hub.nodes[0].until_ready().await;
    let before = peak(&hub);
    let mut worker = hub.service().worker(api::WorkRequest { max_tasks: 32, ..group("archive", CLOSES) }).await;
    hub.nodes[0].until_work_metric("tasks", "archive", r#"state="running""#, 32).await;
    for _ in 0..32 {
        assert!(worker.task().await.context.unwrap().content[0].json.len() > 3 * MIB);
    }
    assert!(peak(&hub) - before < 48 * MIB, "{}", peak(&hub) - before);
}

#[tokio::test]
async fn a_page_of_sessions_fits_a_clients_usual_limit() {
    let hub = Hub::start(&[]);
    let events = Vec::from_iter((0..250).map(|it| format!("org.example.{it:0200}"))).join(",");
    for topic in 0..50 {
        hub.subscribe(&[("hub.topic", &format!("{topic:02}")), ("hub.events", &events)]).await;
    }
    let list = async |page_token| {
        let request = api::ListSessionsRequest { page_token, ..Default::default() };
        hub.service().raw().list_sessions(request).await.unwrap().into_inner()
    };
    let first = list(String::new()).await;
    let second = list(first.next_page_token).await;
    assert!((30..50).contains(&first.sessions.len()));
    assert_eq!((first.sessions.len() + second.sessions.len(), &*second.next_page_token), (50, ""));
}

#[tokio::test]
async fn a_log_that_nobody_reads_stops_neither_the_hub_nor_its_shutdown() {
    let (_unread, log) = std::io::pipe().unwrap();
    let mut sidecar = Sidecar::spawn_logging_to(binary().args(ON_LOOPBACK), log.into());
    let client = sidecar.client();
    // Each leaves a line of 100 bytes. The pipe and the buffer take 1.1 MB.
    for _ in 0..600 {
        join_all((0..20).map(|_| client.get("/t"))).await;
    }
    assert!(sidecar.metric("log_lines_dropped_total").await > 0.0);
    client.publish(&open_patient("p1")).await;
    sidecar.process.signal("TERM");
    assert!(sidecar.process.exit().await.success());
}
