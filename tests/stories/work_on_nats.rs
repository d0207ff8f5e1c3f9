//! Work groups whose replicas and servers fail.

use api::TaskOutcome::*;
use futures_util::TryStreamExt;
use tonic::Code;

use crate::harness::*;

#[tokio::test]
#[ignore = "needs nats-server, which scripts/test installs"]
async fn a_close_larger_than_max_payload_survives_the_death_of_every_replica() {
    let nats = Nats::start(1, "max_payload: 256KB").await;
    let flags = ["--nats-catch-up-window=1s"];
    drop(nats.replica(&flags).await.service().worker(group("archive", CLOSES)).await);
    for patient in ["p1", "p2", "p3"] {
        let mut replica = nats.replica(&flags).await;
        let client = replica.client();
        let mut version = client.publish_for_version(&open_report("r1", patient)).await;
        for id in ["a", "b", "c", "d"] {
            version = client.publish_for_version(&update(&version, [put(bulky(id, 200_000))])).await;
        }
        client.publish(&close_report("r1")).await;
        replica.process.kill();
    }
    // A replica with no worker clears the session's log, and must first have stored its tasks.
    let replica = nats.replica(&flags).await;
    replica.client().context().await;
    eventually(async || !nats.holds("xxxx").await).await;
    drop(replica);

    let replica = nats.replica(&flags).await;
    let (mut worker, mut patients) = (replica.service().worker(group("archive", CLOSES)).await, Vec::new());
    while patients.len() < 3 {
        let task = worker.task().await;
        let content = task.context.as_ref().unwrap().content.iter().map(|it| it.json.parse::<Value>().unwrap());
        assert!(content.eq(["a", "b", "c", "d"].map(|id| bulky(id, 200_000))));
        assert_eq!(replica.service().finish(&task, vec![]).await.unwrap(), Done);
        patients.push(patient_of(&task));
    }
    patients.sort();
    assert_eq!(patients, ["p1", "p2", "p3"]);
    replica.until_no_task("archive").await;
}

#[tokio::test]
#[ignore = "needs nats-server, which scripts/test installs"]
async fn a_task_whose_content_nats_has_lost_is_counted_and_holds_up_no_other() {
    let nats = Nats::start(1, "").await;
    let replica = nats.replica(&["--nats-catch-up-window=1s"]).await;
    drop(replica.service().worker(group("archive", CLOSES)).await);
    for (patient, bytes) in [("p1", 100_000), ("p2", 100)] {
        let version = replica.client().publish_for_version(&open_report("r1", patient)).await;
        replica.client().publish(&update(&version, [put(bulky("a", bytes))])).await;
        replica.client().publish(&close_report("r1")).await;
    }
    replica.until_work_metric("tasks", "archive", r#"state="waiting""#, 2).await;
    let jetstream = nats.jetstream().await;
    let streams: Vec<_> = jetstream.streams().try_collect().await.unwrap();
    let queue = streams.iter().find(|it| it.config.subjects[0].contains(".queue.")).unwrap();
    assert!(jetstream.get_stream(&queue.config.name).await.unwrap().delete_message(1).await.unwrap());

    let mut worker = replica.service().worker(group("archive", CLOSES)).await;
    assert_eq!(gist(&worker.task().await), "Closed r1 p2 #1 [a]");
    replica.until_work_metric("dropped_tasks_total", "archive", r#"reason="content""#, 1).await;
}

#[tokio::test]
#[ignore = "needs nats-server, which scripts/test installs"]
async fn a_task_whose_result_was_held_by_a_replica_that_dies_is_offered_again() {
    let nats = Nats::start(1, "").await;
    let (serving, mut holding) = (nats.replica(&[]).await, nats.replica(&[]).await);
    let mut worker = serving.service().worker(group("ai", OPENS)).await;
    serving.client().publish(&open_report("r1", "p1")).await;
    let task = worker.task().await;
    serving.client().publish(&open_patient("p2")).await;
    assert_eq!(holding.service().finish(&task, vec![nodule()]).await.unwrap(), Held);
    holding.process.kill();
    let again = worker.task().await;
    serving.client().publish(&open_report("r1", "p1")).await;
    assert_eq!((again.attempt, serving.service().finish(&again, vec![nodule()]).await.unwrap()), (2, Done));
    assert_eq!(serving.client().content().await.len(), 1);
}

#[tokio::test]
#[ignore = "needs nats-server, which scripts/test installs"]
async fn a_user_with_only_the_permissions_for_sessions_is_told_what_work_needs() {
    let sessions = r#""fhircast.>", "_INBOX.>", "$JS.API.STREAM.>""#;
    let user = |name, more| {
        format!(
            "{{user: {name}, password: secret, permissions: {{publish: [{sessions}{more}], subscribe: [{sessions}]}}}}"
        )
    };
    let users = [
        user("old", ""),
        user("half", r#", "$JS.API.CONSUMER.>""#),
        user("new", r#", "$JS.API.CONSUMER.>", "$JS.ACK.>""#),
    ];
    let nats = Nats::start(1, &format!("authorization {{ users: [{}] }}", users.join(", "))).await;
    let [old, half, new] = ["old", "half", "new"]
        .map(|name| Sidecar::start(&["--nats-url", &format!("nats://{name}:secret@{}", nats.servers[0].address)]));
    for (replica, lacking) in [(&old, "$JS.API.CONSUMER.>"), (&half, "$JS.ACK.>")] {
        replica.until_ready().await;
        replica.service().work(group("ai", BOTH)).await.refused(Code::PermissionDenied, "FORBIDDEN", lacking);
    }
    let mut worker = new.service().worker(group("ai", CLOSES)).await;
    old.client().publish(&open_report("r1", "p1")).await;
    old.client().publish(&close_report("r1")).await;
    assert_eq!(gist(&worker.task().await), "Closed r1 p1 #1 []");
}

#[tokio::test]
#[ignore = "needs nats-server, which scripts/test installs"]
async fn a_hub_with_no_group_stores_nothing_for_work() {
    let nats = Nats::start(1, "").await;
    let replica = nats.replica(&["--nats-catch-up-window=1s"]).await;
    replica
        .client()
        .publish(&measure(&replica.client().publish_for_version(&open_report("r1", "p1")).await, "gone"))
        .await;
    replica.client().publish(&close_report("r1")).await;
    eventually(async || !nats.holds("gone").await).await;
    assert_eq!(nats.jetstream().await.query_account().await.unwrap().streams, 1);
}

#[tokio::test]
#[ignore = "needs nats-server, which scripts/test installs"]
async fn a_group_for_which_nats_has_no_stream_holds_up_no_other() {
    let account = "accounts { A { jetstream { max_streams: 3 }, users: [{user: a, password: a}] } }\nno_auth_user: a";
    let nats = Nats::start(1, account).await;
    let replica = nats.replica(&[]).await;
    let mut archiver = replica.service().worker(group("archive", CLOSES)).await;
    replica.service().work(group("ai", OPENS)).await.refused(Code::ResourceExhausted, "LIMIT_REACHED", "NATS");
    replica.client().publish(&open_report("r1", "p1")).await;
    replica.client().publish(&close_report("r1")).await;
    assert_eq!(gist(&archiver.task().await), "Closed r1 p1 #1 []");
    assert!(!replica.admin_page("/metrics").await.body.contains(r#"group="ai""#));
}

/// `FHIRCAST_WORK_HISTORIES` says how many to run.
#[tokio::test]
#[ignore = "needs nats-server, which scripts/test installs"]
async fn no_task_is_lost_or_doubled_while_workers_replicas_and_the_leader_fail() {
    for _ in 0..std::env::var("FHIRCAST_WORK_HISTORIES").map_or(2, |it| it.parse().unwrap()) {
        let mut nats = Nats::start(3, "").await;
        let ports: Vec<_> = (0..3).map(|_| [spare_port(), spare_port()].map(|it| format!("127.0.0.1:{it}"))).collect();
        let url = nats.url();
        let start = |[http, grpc]: &[String; 2]| {
            Sidecar::start(&["--nats-url", &url, "--http-addr", http, "--grpc-addr", grpc, "--nats-catch-up-window=2s"])
        };
        let mut replicas: Vec<_> = ports.iter().map(start).collect();
        for replica in &replicas {
            replica.until_ready().await;
        }
        let mut clinic = Clinic::start(replicas.iter().map(Sidecar::service).collect()).await;
        let mut faults = ["one replica", "every replica", "leader"];
        fastrand::shuffle(&mut faults);
        println!("faults: {faults:?}");
        for fault in faults {
            clinic.progress(fastrand::usize(2..6)).await;
            tokio::time::sleep(std::time::Duration::from_millis(fastrand::u64(..100))).await;
            let victim = fastrand::usize(..3);
            let victims = match fault {
                "one replica" => victim..victim + 1,
                "every replica" => 0..3,
                _ => {
                    let leader = nats.leader_of_any_stream().await;
                    nats.servers[leader].process.kill();
                    0..0
                }
            };
            replicas[victims.clone()].iter_mut().for_each(|it| it.process.kill());
            victims.for_each(|index| replicas[index] = start(&ports[index]));
        }
        clinic.progress(4).await;
        let history = clinic.finish().await;
        assert_eq!(history.check(), Ok(()));
        println!("history: {} openings, {} archived copies", history.openings.len(), history.archived.len());
    }
}

#[test]
fn the_checker_finds_each_kind_of_fault() {
    let content = |ids: &[&str]| ids.iter().map(|it| it.to_string()).collect::<Vec<_>>();
    let history = |archived: &[&[&str]]| WorkHistory {
        openings: vec![Opening { patient: "p1".into(), added: content(&["o1"]), result: Some("result.p1.1".into()) }],
        archived: archived.iter().map(|it| ("p1".into(), content(it))).collect(),
    };
    assert_eq!(history(&[&["o1", "result.p1.1"]]).check(), Ok(()));
    let faults: [(&[&[&str]], _); 6] = [
        (&[], "never delivered"),
        (&[&["result.p1.1"]], "final content"),
        (&[&["o1"]], "lacks its result"),
        (&[&["o1", "result.p1.1", "result.p1.2"]], "twice"),
        (&[&["o1", "result.p2.1"]], "another opening's"),
        (&[&["o1", "result.p1.1"], &["o1"]], "differ"),
    ];
    for (archived, words) in faults {
        assert!(history(archived).check().unwrap_err().contains(words), "{words}");
    }
}

#[tokio::test]
#[ignore = "needs nats-server, which scripts/test installs"]
async fn a_longer_retention_holds_for_the_queues_that_exist() {
    let nats = Nats::start(1, "").await;
    for (retention, hours) in [("1h", 2), ("24h", 48)] {
        drop(nats.replica(&["--work-retention", retention]).await.service().worker(group("archive", CLOSES)).await);
        let streams: Vec<_> = nats.jetstream().await.streams().try_collect().await.unwrap();
        let queue = streams.iter().find(|it| it.config.subjects[0].contains(".queue.")).unwrap();
        assert_eq!(queue.config.max_age.as_secs() / 3600, hours);
    }
}
