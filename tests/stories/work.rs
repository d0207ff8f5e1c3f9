//! Work groups, wherever the sessions are.

use api::{TaskOutcome::*, session_event::Kind};
use tonic::Code;

use crate::harness::*;

stories!([memory, replicas, bridge] {
    each_opening_is_one_task_for_each_group_and_its_result_is_added_once,
    a_close_has_its_final_content_and_waits_for_a_worker,
    a_report_that_was_resumed_without_its_patient_still_shows_that_patient,
    a_logout_abandons_the_open_reports,
    a_close_cancels_the_task_and_its_result_reaches_no_later_opening,
    a_task_comes_again_after_a_release_a_timeout_or_a_lost_worker,
    tasks_are_spread_and_one_that_fails_holds_up_no_other,
    a_result_is_held_while_the_user_is_with_another_patient,
    a_result_never_undoes_an_edit,
    a_held_result_that_proves_invalid_leaves_the_task_unfinished,
    bad_requests_are_refused_and_leave_the_task_unfinished,
    a_stream_gets_the_content_of_a_close_only_if_it_asks,
});
stories!([medplum] { a_task_comes_again_after_a_release_a_timeout_or_a_lost_worker });

async fn start(way: Way) -> (Hub, Service) {
    let hub = way.start(&[]).await;
    let service = hub.service();
    service.join(TOPIC, "tests", 0).await.unwrap();
    (hub, service)
}

fn sidecar_of(hub: &Hub) -> &Sidecar {
    hub.bridge.as_ref().or(hub.nodes.last()).unwrap()
}

async fn each_opening_is_one_task_for_each_group_and_its_result_is_added_once(way: Way) {
    let (hub, service) = start(way).await;
    hub.publish(&open_report("r0", "p1")).await;
    let mut workers = [service.worker(group("a", &[])).await, service.worker(group("b", OPENS)).await];
    for open in [open_report("r1", "p1"), open_report("r0", "p1"), open_report("r2", "p1"), open_report("r1", "p1")] {
        hub.publish(&open).await;
    }
    let elsewhere = hub.newcomer().await;
    let other = elsewhere.as_ref().filter(|_| way == Way::Replicas).map_or(hub.service(), Sidecar::service);
    for worker in &mut workers {
        for report in ["r0", "r1", "r2"] {
            let task = worker.task().await;
            assert!(gist(&task).starts_with(&format!("Opened {report} p1 #1")) && task.topic == TOPIC, "{task:?}");
            assert_eq!(other.finish(&task, vec![nodule()]).await.unwrap(), Done);
            assert_eq!(service.finish(&task, vec![nodule(); 2]).await.unwrap(), AlreadyFinished);
        }
    }
    assert_eq!(hub.content().await.len(), 2);
    hub.publish(&open_report("last", "p1")).await;
    assert_eq!(gist(&workers[0].task().await), "Opened last p1 #1 []");
}

async fn a_close_has_its_final_content_and_waits_for_a_worker(way: Way) {
    let (hub, service) = start(way).await;
    hub.publish(&open_report("before", "p0")).await;
    hub.publish(&close_report("before")).await;
    service.context("").await.unwrap();
    drop(service.worker(group("archive", CLOSES)).await);
    for patient in ["p1", "p2"] {
        hub.publish(&measure(&hub.publish_for_version(&open_report("r1", patient)).await, patient)).await;
        hub.publish(&close_report("r1")).await;
    }
    sidecar_of(&hub).until_work_metric("tasks", "archive", r#"state="waiting""#, 2).await;
    let mut worker = service.worker(api::WorkRequest { max_tasks: 2, ..group("archive", CLOSES) }).await;
    let mut tasks = [worker.task().await, worker.task().await];
    tasks.sort_by_key(patient_of);
    for (task, patient) in tasks.iter().zip(["p1", "p2"]) {
        // The first may have gone to the worker that was leaving.
        assert_eq!(gist(task).replace("#2", "#1"), format!("Closed r1 {patient} #1 [{patient}]"));
        assert!(!task.context.as_ref().unwrap().content_incomplete);
        service.finish(task, vec![nodule()]).await.invalid("findings");
        assert_eq!(service.finish(task, vec![]).await.unwrap(), Done);
    }
    sidecar_of(&hub).until_no_task("archive").await;
}

async fn a_logout_abandons_the_open_reports(way: Way) {
    let (hub, service) = start(way).await;
    let mut worker = service.worker(group("archive", CLOSES)).await;
    hub.publish(&measure(&hub.publish_for_version(&open_report("r1", "p1")).await, "o1")).await;
    hub.publish(&event("UserLogout", json!([]))).await;
    assert_eq!(gist(&worker.task().await), "Abandoned r1 p1 #1 [o1]");
    let mut analyser = service.worker(group("ai", OPENS)).await;
    hub.publish(&open_report("r1", "p1")).await;
    assert_eq!(service.finish(&analyser.task().await, vec![nodule()]).await.unwrap(), Done);
}

async fn a_held_result_that_proves_invalid_leaves_the_task_unfinished(way: Way) {
    let (hub, service) = start(way).await;
    let mut worker = service.worker(group("ai", OPENS)).await;
    hub.publish(&open_report("r1", "p1")).await;
    let task_id = worker.task().await.id;
    hub.publish(&open_patient("p2")).await;
    let invalid = api::FinishTaskRequest { task_id, deletes: vec!["Patient/p1".into()], ..Default::default() };
    assert_eq!(service.tasks().finish_task(invalid).await.unwrap().into_inner().outcome(), Held);
    hub.publish(&open_report("r1", "p1")).await;
    assert_eq!(service.finish(&worker.task().await, vec![nodule()]).await.unwrap(), Done);
}

async fn a_close_cancels_the_task_and_its_result_reaches_no_later_opening(way: Way) {
    let (hub, service) = start(way).await;
    let mut worker = service.worker(group("ai", BOTH)).await;
    hub.publish(&open_report("r1", "p1")).await;
    let first = worker.task().await;
    hub.publish(&close_report("r1")).await;
    assert_eq!(worker.cancelled().await, first.id);
    let closed = worker.task().await;
    hub.publish(&open_report("r1", "p2")).await;
    service.finish(&closed, vec![]).await.unwrap();
    assert_eq!([gist(&closed), gist(&worker.task().await)], ["Closed r1 p1 #1 []", "Opened r1 p2 #1 []"]);
    assert_eq!(service.finish(&first, vec![nodule()]).await.unwrap(), Dropped);
    assert_eq!(hub.content().await, [Value::Null; 0]);
}

async fn a_task_comes_again_after_a_release_a_timeout_or_a_lost_worker(way: Way) {
    let (hub, service) = start(way).await;
    let mut hasty = service.worker(api::WorkRequest { timeout_seconds: 1, ..group("ai", OPENS) }).await;
    hub.publish(&open_report("r1", "p1")).await;
    let first = hasty.task().await;
    assert_eq!(hasty.cancelled().await, first.id);
    let second = hasty.task().await;
    service.release(&first).await.unwrap();
    let mut patient = service.worker(group("ai", OPENS)).await;
    drop(hasty);
    let third = patient.task().await;
    hub.publish(&measure(&hub.version().await, "o1")).await;
    service.release(&third).await.unwrap();
    let fourth = patient.task().await;
    assert_eq!((second.attempt, third.attempt, gist(&fourth).as_str()), (2, 3, "Opened r1 p1 #4 [o1]"));

    assert_eq!(service.finish(&first, vec![nodule()]).await.unwrap(), Done);
    assert_eq!(patient.cancelled().await, fourth.id);
    assert_eq!(service.finish(&fourth, vec![nodule()]).await.unwrap(), AlreadyFinished);
    assert_eq!(service.context("").await.unwrap().unwrap().content.len(), 2);
}

async fn tasks_are_spread_and_one_that_fails_holds_up_no_other(way: Way) {
    let (hub, service) = start(way).await;
    let mut workers = Vec::new();
    for _ in 0..3 {
        workers.push(service.worker(group("ai", OPENS)).await);
    }
    for report in 0..3 {
        hub.publish(&open_report(&format!("r{report}"), "p1")).await;
    }
    let mut tasks = Vec::new();
    for worker in &mut workers {
        tasks.push(worker.task().await);
    }
    service.release(&tasks[0]).await.unwrap();
    service.release(&workers[0].task().await).await.unwrap();
    hub.publish(&open_report("next", "p1")).await;
    let mut next = workers[0].task().await;
    while next.attempt > 1 {
        service.release(&next).await.unwrap();
        next = workers[0].task().await;
    }
    assert_eq!(gist(&next), "Opened next p1 #1 []");
}

async fn a_result_is_held_while_the_user_is_with_another_patient(way: Way) {
    let (hub, service) = start(way).await;
    let mut worker = service.worker(group("ai", OPENS)).await;
    let mut tasks = Vec::new();
    for (report, patient) in [("r1", "p1"), ("r2", "p2")] {
        hub.publish(&open_report(report, patient)).await;
        tasks.push(worker.task().await);
        hub.publish(&open_patient("another")).await;
        assert_eq!(service.finish(tasks.last().unwrap(), vec![nodule()]).await.unwrap(), Held);
    }
    assert_eq!(service.finish(&tasks[0], vec![nodule()]).await.unwrap(), AlreadyFinished);
    hub.publish(&close_report("r2")).await;
    hub.publish(&open_report("r1", "p1")).await;
    eventually(async || hub.content().await.len() == 1).await;
    assert_eq!(hub.content().await[0]["subject"]["reference"], "Patient/p1");
    hub.publish(&open_report("r2", "p2")).await;
    service.finish(&worker.task().await, vec![]).await.unwrap();
    sidecar_of(&hub).until_no_task("ai").await;
    assert_eq!(hub.content().await, [Value::Null; 0]);
}

async fn a_result_never_undoes_an_edit(way: Way) {
    let (hub, service) = start(way).await;
    let mut worker = service.worker(group("ai", OPENS)).await;
    let version = hub.publish_for_version(&open_report("r1", "p1")).await;
    let task = worker.task().await;
    hub.publish(&measure(&version, "o1")).await;
    assert_eq!(service.finish(&task, vec![api::Finding { id: "o1".into(), ..nodule() }]).await.unwrap(), Dropped);
    assert_eq!(hub.content().await, [observation("o1")]);
}

async fn bad_requests_are_refused_and_leave_the_task_unfinished(way: Way) {
    let (hub, service) = start(way).await;
    for name in ["", "lung ai", "a.*", &"x".repeat(65)] {
        service.work(group(name, OPENS)).await.invalid("group");
    }
    service.work(group("ai", &["DiagnosticReport-update"])).await.invalid("events");
    let mut worker = service.worker(group("ai", OPENS)).await;
    hub.publish(&open_report("r1", "p1")).await;
    let task = worker.task().await;
    for id in ["made-up".into(), task.id.replacen(".1.", ".2.", 1)] {
        let forged = api::WorkTask { id, ..task.clone() };
        service.finish(&forged, vec![]).await.refused(Code::NotFound, "UNKNOWN_TASK", "task_id");
        service.release(&forged).await.refused(Code::NotFound, "UNKNOWN_TASK", "task_id");
    }
    service.finish(&task, vec![api::Finding { status: "done".into(), ..nodule() }]).await.invalid("findings[0].status");
    service.finish(&task, vec![api::Finding { concept: None, ..nodule() }]).await.invalid("findings[0].concept");
    assert_eq!(service.finish(&task, vec![nodule()]).await.unwrap(), Done);
}

async fn a_stream_gets_the_content_of_a_close_only_if_it_asks(way: Way) {
    let (hub, service) = start(way).await;
    let mut streams = Vec::new();
    for closed_content in [false, true] {
        let events = vec!["DiagnosticReport-close".into()];
        let mut stream =
            service.subscribe(api::SubscribeRequest { closed_content, events, ..on_topic() }).await.unwrap();
        stream.snapshot_then_live().await;
        streams.push(stream);
    }
    hub.publish(&measure(&hub.publish_for_version(&open_report("r1", "p1")).await, "o1")).await;
    hub.publish(&close_report("r1")).await;
    for (stream, expected) in streams.iter_mut().zip([None, Some(1)]) {
        let Kind::Close(close) = stream.kind().await else { panic!("expected a close") };
        assert_eq!(close.context.map(|it| it.content.len()), expected);
    }
}

mod limits {
    use super::*;

    stories!([memory, replicas] {
        the_group_that_holds_most_loses_its_oldest_tasks,
        tasks_and_groups_last_for_the_retention,
        a_session_that_runs_out_of_time_abandons_its_reports,
    });

    async fn the_group_that_holds_most_loses_its_oldest_tasks(way: Way) {
        let hub = way.start(&["--max-work-bytes=250000", "--max-work-groups=2"]).await;
        let service = hub.service();
        drop([service.worker(group("large", CLOSES)).await, service.worker(group("small", OPENS)).await]);
        service.work(group("third", OPENS)).await.refused(Code::ResourceExhausted, "LIMIT_REACHED", "groups");
        hub.publish(&on("other", open_report("r0", "p0"))).await;
        for patient in ["p1", "p2", "p3", "p4"] {
            hub.publish(&update(
                &hub.publish_for_version(&open_report("r1", patient)).await,
                [put(bulky("o1", 100_000))],
            ))
            .await;
            hub.publish(&close_report("r1")).await;
        }
        let dropped = async || hub.nodes.iter().map(|it| it.log().matches("--max-work-bytes").count()).sum::<usize>();
        eventually(async || dropped().await == 2).await;
        sidecar_of(&hub).until_work_metric("tasks", "large", r#"state="waiting""#, 2).await;
        assert_eq!(patient_of(&service.worker(group("large", CLOSES)).await.task().await), "p3");
        assert_eq!(patient_of(&service.worker(group("small", OPENS)).await.task().await), "p0");
    }

    async fn tasks_and_groups_last_for_the_retention(way: Way) {
        let hub = way.start(&["--work-retention=3s"]).await;
        let mut worker = hub.service().worker(group("ai", OPENS)).await;
        hub.publish(&open_report("r1", "p1")).await;
        let task = worker.task().await;
        assert_eq!(worker.cancelled().await, task.id);
        assert_eq!(hub.service().finish(&task, vec![nodule()]).await.unwrap(), Dropped);
        eventually(async || hub.nodes.iter().any(|it| it.log().contains("--work-retention"))).await;
        drop(worker);
        eventually(async || hub.nodes.iter().any(|it| it.log().contains("a group has lapsed"))).await;
        eventually(async || !sidecar_of(&hub).admin_page("/metrics").await.body.contains("group=")).await;
    }

    async fn a_session_that_runs_out_of_time_abandons_its_reports(way: Way) {
        let hub = way.start(&["--idle-timeout=2s"]).await;
        let mut worker = hub.service().worker(group("archive", CLOSES)).await;
        hub.publish(&measure(&hub.publish_for_version(&open_report("r1", "p1")).await, "o1")).await;
        assert_eq!(gist(&worker.task().await), "Abandoned r1 p1 #1 [o1]");
    }
}

#[tokio::test]
async fn metrics_show_how_a_group_stands() {
    let hub = Hub::start(&[]);
    let (service, sidecar) = (hub.service(), &hub.nodes[0]);
    let mut worker = service.worker(group("ai", OPENS)).await;
    for report in ["r1", "r2", "r3", "r4"] {
        hub.publish(&open_report(report, report)).await;
    }
    assert_eq!(service.finish(&worker.task().await, vec![nodule()]).await.unwrap(), Held);
    service.release(&worker.task().await).await.unwrap();
    for _ in 0..2 {
        let task = worker.task().await;
        service.release(&task).await.unwrap();
    }
    worker.task().await;
    for (state, count) in [("waiting", 2), ("running", 1), ("held", 1)] {
        sidecar.until_work_metric("tasks", "ai", &format!("state=\"{state}\""), count).await;
    }
    sidecar.until_work_metric("repeated_tasks_total", "ai", "", 1).await;
    eventually(async || sidecar.metric(r#"work_oldest_task_age_seconds{hub="default",group="ai"}"#).await >= 1.0).await;
    hub.publish(&close_report("r1")).await;
    sidecar.until_work_metric("dropped_tasks_total", "ai", r#"reason="result""#, 1).await;
}

async fn a_report_that_was_resumed_without_its_patient_still_shows_that_patient(way: Way) {
    let (hub, service) = start(way).await;
    let mut worker = service.worker(group("archive", CLOSES)).await;
    hub.publish(&open_report("r1", "p1")).await;
    hub.publish(&event("DiagnosticReport-open", json!([keyed("report", report("r1"))]))).await;
    let context = service.context(REPORT).await.unwrap().unwrap();
    assert_eq!(context.resources.unwrap().patient.unwrap().id, "p1");
    let mut app = hub.join("DiagnosticReport-close").await;
    service.close(REPORT).await.unwrap();
    assert_eq!(keys(&app.next().await), ["report", "patient"]);
    assert_eq!(gist(&worker.task().await), "Closed r1 p1 #1 []");
}
