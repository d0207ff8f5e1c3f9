//! Work groups and joined sessions on somebody else's hub.

use api::{TaskOutcome::*, subscribe_response::Item};
use tonic::Code;

use crate::harness::*;

stories!([bridge, medplum, versions_only] { a_bridge_that_rejoins_neither_begins_nor_abandons_an_opening });

async fn a_bridge_that_rejoins_neither_begins_nor_abandons_an_opening(way: Way) {
    let hub = way.start(&[]).await;
    let service = hub.service();
    let mut worker = service.worker(api::WorkRequest { max_tasks: 4, ..group("ai", BOTH) }).await;
    hub.publish(&open_report("r1", "p1")).await;
    service.join(TOPIC, "ai", 0).await.unwrap();
    let task = worker.task().await;
    service.leave(TOPIC, "ai").await.unwrap();
    let bridge = hub.bridge.as_ref().unwrap();
    eventually(async || bridge.metric(r#"upstream_links{hub="default",state="live"}"#).await == 0.0).await;
    hub.publish(&measure(&hub.version().await, "o1")).await;
    service.join(TOPIC, "ai", 0).await.unwrap();
    assert_eq!(service.finish(&task, vec![api::Finding { id: "n".into(), ..nodule() }]).await.unwrap(), Done);
    hub.publish(&close_report("r1")).await;
    assert_eq!(gist(&worker.task().await), "Closed r1 p1 #1 [o1, n]");
}

#[tokio::test]
async fn a_session_is_covered_until_every_name_has_left_or_run_out_of_time() {
    let hub = Hub::start(&[]);
    let bridge = Sidecar::start(&["--upstream", hub.url()]);
    let service = bridge.service();
    let mut stream = service.subscribe(on_all_topics()).await.unwrap();
    assert!(matches!(stream.item().await.unwrap(), Item::Status(it) if it.detail.contains("JoinSession")));
    let mut worker = service.worker(group("ai", OPENS)).await;
    hub.publish(&open_report("r1", "p1")).await;
    service.context("").await.unwrap();

    service.join("other", "a", 0).await.unwrap();
    service.join("other", "b", 2).await.unwrap();
    service.leave("other", "a").await.unwrap();
    hub.publish(&open_report("r2", "p1")).await;
    hub.publish(&on("other", open_report("r3", "p3"))).await;
    assert_eq!(
        (stream.event().await.topic.as_str(), gist(&worker.task().await).as_str()),
        ("other", "Opened r3 p3 #1 []")
    );
    assert_eq!(stream.snapshot().await, api::Session { topic: "other".into(), ..Default::default() });
    eventually(async || hub.service().list().await.iter().all(|it| it.subscribers.is_empty())).await;
}

/// The first task of a new bridge that has no NATS, and has fetched the context before its worker comes.
async fn task_of_a_new_bridge(hub: &Hub) -> (Sidecar, Worker, api::WorkTask) {
    let bridge = Sidecar::start(&["--upstream", hub.url(), "--upstream-topic", TOPIC]);
    bridge.service().context("").await.unwrap();
    let mut worker = bridge.service().worker(group("ai", OPENS)).await;
    let task = worker.task().await;
    (bridge, worker, task)
}

/// Returns the content, after a bridge has added `finding` and the user has edited it.
async fn add_and_edit(hub: &Hub, finding: api::Finding) -> Vec<Value> {
    hub.publish(&open_report("r1", "p1")).await;
    let (bridge, _worker, task) = task_of_a_new_bridge(hub).await;
    assert_eq!(bridge.service().finish(&task, vec![finding]).await.unwrap(), Done);
    let added = hub.content().await;
    hub.publish(&measure(&hub.version().await, added[0]["id"].as_str().unwrap())).await;
    let edited = hub.content().await;
    assert_ne!(edited, added);
    edited
}

#[tokio::test]
async fn a_restarted_bridge_undoes_no_edit_of_a_result() {
    let foreign = Way::BridgeTo(Model::VersionsOnly);
    // Nothing on a foreign hub names the opening, so there a generated id is a new one.
    for (way, id, outcome, count) in [
        (Way::Memory, "", AlreadyFinished, 1),
        (Way::Memory, "n", Dropped, 1),
        (foreign, "n", Dropped, 1),
        (foreign, "", Done, 2),
    ] {
        let (hub, finding) = (way.start(&[]).await, api::Finding { id: id.into(), ..nodule() });
        let edited = add_and_edit(&hub, finding.clone()).await;
        let (bridge, _worker, task) = task_of_a_new_bridge(&hub).await;
        assert_eq!(bridge.service().finish(&task, vec![finding]).await.unwrap(), outcome);
        let content = hub.content().await;
        assert_eq!((&content[0], content.len()), (&edited[0], count));
    }
}

#[tokio::test]
async fn a_restarted_bridge_holds_a_result_until_it_has_seen_the_content() {
    let hub = Hub::start(&[]);
    let edited = add_and_edit(&hub, nodule()).await;
    // The hub replays this open, so the bridge knows the latest version and none of the content.
    hub.publish(&open_report("r1", "p1")).await;
    hub.publish(&open_patient("p1")).await;
    let (bridge, _worker, task) = task_of_a_new_bridge(&hub).await;
    assert_eq!(bridge.service().finish(&task, vec![nodule()]).await.unwrap(), Held);
    hub.publish(&open_report("r1", "p1")).await;
    bridge.until_no_task("ai").await;
    assert_eq!(hub.content().await, edited);
}

#[tokio::test]
async fn content_that_the_hub_has_not_shown_is_marked_as_incomplete() {
    let hub = Hub::start(&[]);
    hub.publish(&measure(&hub.publish_for_version(&open_report("r1", "p1")).await, "o1")).await;
    hub.publish(&open_patient("p1")).await;
    let bridge = Sidecar::start(&["--upstream", hub.url(), "--upstream-topic", TOPIC]);
    let mut worker = bridge.service().worker(group("archive", CLOSES)).await;
    bridge.service().context("").await.unwrap();
    hub.publish(&close_report("r1")).await;
    let task = worker.task().await;
    assert_eq!((gist(&task).as_str(), task.context.unwrap().content_incomplete), ("Closed r1 p1 #1 []", true));
}

#[tokio::test]
async fn nothing_spans_callers_who_bring_their_own_tokens() {
    let hub = Hub::start(&[]);
    let bridge = Sidecar::start(&["--upstream", hub.url(), "--upstream-forward-authorization"]);
    let service = Service { authorization: Some("Bearer mine".into()), ..bridge.service() };
    let outcomes = [
        service.work(group("ai", OPENS)).await.map(drop),
        service.join(TOPIC, "ai", 0).await,
        service.leave(TOPIC, "ai").await,
        service.subscribe(on_all_topics()).await.map(drop),
    ];
    outcomes.into_iter().for_each(|it| drop(it.refused(Code::FailedPrecondition, "UNSUPPORTED_BY_HUB", "own token")));
}

#[tokio::test]
#[ignore = "needs nats-server, which scripts/test installs"]
async fn bridges_share_groups_and_joins_and_an_event_gives_one_task() {
    for way in [Way::Memory, Way::BridgeTo(Model::VersionsOnly)] {
        let (hub, nats) = (way.start(&[]).await, Nats::start(1, "").await);
        let bridge = || Sidecar::start(&["--upstream", hub.url(), "--nats-url", &nats.url()]);
        let is_following = async |it: &Sidecar| it.metric(r#"upstream_links{hub="default",state="live"}"#).await == 1.0;
        let (first, second) = (bridge(), bridge());
        let request = api::WorkRequest { max_tasks: 8, ..group("ai", BOTH) };
        let mut worker = second.service().worker(request.clone()).await;
        first.service().join(TOPIC, "ai", 0).await.unwrap();
        eventually(async || is_following(&second).await).await;
        for (patient, expected) in [("p1", "p1 #1"), ("p1", "p1 #1"), ("p2", "p2 #1")] {
            hub.publish(&open_report("r1", patient)).await;
            let task = worker.task().await;
            assert_eq!(gist(&task), format!("Opened r1 {expected} []"));
            assert_eq!(
                first.service().finish(&task, vec![api::Finding { id: "n".into(), ..nodule() }]).await.unwrap(),
                Done
            );
            hub.publish(&close_report("r1")).await;
            let task = worker.task().await;
            assert_eq!(gist(&task), format!("Closed r1 {expected} [n]"));
            first.service().finish(&task, vec![]).await.unwrap();
        }

        // The join, the group and the opening outlive every bridge.
        hub.publish(&open_report("r1", "p3")).await;
        let task = worker.task().await;
        drop((first, second, worker));
        hub.publish(&measure(&hub.version().await, "o1")).await;
        let third = bridge();
        eventually(async || is_following(&third).await).await;
        assert_eq!(
            third.service().finish(&task, vec![api::Finding { id: "n".into(), ..nodule() }]).await.unwrap(),
            Done
        );
        hub.publish(&close_report("r1")).await;
        assert_eq!(gist(&third.service().worker(request).await.task().await), "Closed r1 p3 #1 [o1, n]");
        third.until_work_metric("tasks", "ai", r#"state="waiting""#, 0).await;
    }
}

#[tokio::test]
async fn a_worker_is_told_while_a_joined_session_is_not_heard() {
    let hub = Hub::start(&[]);
    let link = Proxy::to(hub.nodes[0].http_address()).await;
    let bridge = Sidecar::start(&["--upstream", &format!("http://{}/fhircast", link.address)]);
    bridge.service().join(TOPIC, "ai", 0).await.unwrap();
    let mut worker = bridge.service().worker(group("ai", OPENS)).await;
    for (state, told) in [(Link::Cut, api::StreamState::Reconnecting), (Link::Up, api::StreamState::Live)] {
        link.set(state);
        assert!(matches!(worker.item().await, api::work_response::Item::Status(it) if it.state() == told));
    }
}

#[tokio::test]
async fn a_close_that_is_heard_as_the_link_fails_still_gives_its_task() {
    let update = |prior| measured(prior, "v2", "o2");
    let cases = [
        (update("v1"), Some(503), "[o1, o2]", false),
        (update("unseen"), Some(503), "[o1, o2]", true),
        (json!({"id": "unreadable", "event": {}}), None, "[o1]", true),
    ];
    for (frame, status, content, is_incomplete) in cases {
        let context = report_context("v1", &["o1"]).to_string();
        let hub = ScriptedHub::start(Script { context, ..Script::default() }).await;
        let bridge = hub.bridge(&["--upstream-topic", TOPIC]);
        let mut worker = bridge.service().worker(group("archive", CLOSES)).await;
        bridge.service().context(REPORT).await.unwrap();
        hub.script().context_status = status;
        hub.script().during_get = vec![frame, close_report("r1")];
        assert_eq!(bridge.service().context("").await.is_err(), status.is_some());
        let task = worker.task().await;
        assert_eq!(gist(&task), format!("Closed r1 p1 #1 {content}"));
        assert_eq!(task.context.unwrap().content_incomplete, is_incomplete);
    }
}

#[tokio::test]
async fn a_close_that_is_heard_while_rejoining_fails_gives_its_task() {
    let hub = ScriptedHub::start(Script { context: report_context("v1", &[]).to_string(), ..Script::default() }).await;
    let bridge = hub.bridge(&["--upstream-topic", TOPIC]);
    let mut worker = bridge.service().worker(group("archive", BOTH)).await;
    bridge.service().finish(&worker.task().await, vec![]).await.unwrap();
    hub.script().context_status = Some(503);
    hub.script().greeting = vec![close_report("r1")];
    hub.script().sockets.clear();
    let task = worker.task().await;
    assert_eq!((task.kind(), task.context.unwrap().content_incomplete), (api::TaskKind::Closed, true));
}

#[tokio::test]
#[ignore = "needs nats-server, which scripts/test installs"]
async fn a_task_is_unknown_to_any_hub_but_its_own() {
    let (ris, ehr, nats, files) = (Hub::start(&[]), Hub::start(&[]), Nats::start(1, "").await, Files::new());
    let config = files.write("config.toml", format!("[upstreams.ris]\nurl = {:?}", ris.url()));
    let bridge = Sidecar::start(&["--upstream", ehr.url(), "--config", &config, "--nats-url", &nats.url()]);
    let service = Service { hub: "ris".into(), ..bridge.service() };
    let mut worker = service.worker(group("ai", OPENS)).await;
    service.join(TOPIC, "ai", 0).await.unwrap();
    ris.publish(&open_report("r1", "p1")).await;
    let task = worker.task().await;
    bridge.service().finish(&task, vec![nodule()]).await.refused(Code::NotFound, "UNKNOWN_TASK", "hub");
    bridge.service().release(&task).await.refused(Code::NotFound, "UNKNOWN_TASK", "hub");
    assert_eq!(service.finish(&task, vec![nodule()]).await.unwrap(), Done);
}
