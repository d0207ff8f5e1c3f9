//! NATS as operators run it: with permissions, limits, leaf nodes, streams of their own making, and backups.

use std::{fs, process::Command};

use crate::harness::*;

fn replica_on(nats: &Nats, flags: &[&str]) -> Sidecar {
    Sidecar::start(&[&["--nats-url", &nats.url()], flags].concat())
}

async fn until_blocked_by(replica: &Sidecar, cause: &str) {
    eventually(async || replica.admin_page("/readyz").await.body.contains(cause)).await;
}

/// The configuration in the manual.
fn fit_stream() -> Value {
    let manual = fs::read_to_string("docs/replicas.md").unwrap();
    manual.split("```json").nth(1).unwrap().split("```").next().unwrap().parse().unwrap()
}

async fn ask(nats: &Nats, subject: &str, body: &Value) -> Value {
    let answer: Value = nats.jetstream().await.request(subject.to_owned(), body).await.unwrap();
    assert!(answer["error"].is_null(), "{answer}");
    answer
}

#[tokio::test]
#[ignore = "needs nats-server, which scripts/test installs"]
async fn a_stream_that_was_made_beforehand_is_used_if_fit_and_else_its_setting_is_named() {
    let nats = Nats::start(1, "").await;
    for (setting, value) in [
        ("storage", json!("memory")),
        ("retention", json!("interest")),
        ("max_msgs_per_subject", json!(10)),
        ("deny_purge", json!(true)),
        ("no_ack", json!(true)),
        ("republish", Value::Null),
        ("subjects", json!(["fhircast.log.>"])),
        ("max_msg_size", json!(100)),
        ("persist_mode", json!("async")),
    ] {
        ask(&nats, "STREAM.CREATE.fhircast", &with(fit_stream(), &format!("/{setting}"), value)).await;
        until_blocked_by(&replica_on(&nats, &[]), &format!("is unfit: {setting}")).await;
        ask(&nats, "STREAM.DELETE.fhircast", &json!({})).await;
    }
    let theirs =
        with(with(fit_stream(), "/subjects", json!(["fhircast.state.>", "fhircast.log.>"])), "/compression", "s2");
    ask(&nats, "STREAM.CREATE.fhircast", &with(with(theirs, "/max_age", 1e12 as u64), "/max_msg_size", 20_000)).await;
    let replica = replica_on(&nats, &["--nats-catch-up-window=1s"]);
    replica.until_ready().await;
    let config = ask(&nats, "STREAM.INFO.fhircast", &json!({})).await["config"].clone();
    assert_eq!((&config["compression"], &config["max_age"]), (&json!("s2"), &fit_stream()["max_age"]));

    // A checkpoint is several times as large as a message may be.
    let client = replica.client();
    client.publish(&open_report("r0", "p1")).await;
    let mut version = client.publish_for_version(&open_report("r1", "p1")).await;
    client.post(&update(&version, [put(bulky("o", 30_000))])).await.refused(413, "TOO_LARGE", "max_msg_size");
    for id in ["a", "b", "c", "d"] {
        version = client.publish_for_version(&update(&version, [put(bulky(id, 15_000))])).await;
    }
    client.publish(&close_report("r0")).await;
    eventually(async || !nats.holds(r#""hub.event":"DiagnosticReport-update""#).await).await;
    assert_eq!(nats.replica(&[]).await.client().content().await.len(), 4);
}

#[tokio::test]
#[ignore = "needs nats-server, which scripts/test installs"]
async fn what_the_server_refuses_is_logged() {
    let user = |denied: &str| {
        format!(
            "authorization {{ users: [{{ user: u, password: p, permissions: {{ publish: {{ deny: {denied:?} }} }} }}] }}\nno_auth_user: u"
        )
    };
    let nats = Nats::start(1, &user("$JS.API.STREAM.INFO.>")).await;
    until_blocked_by(&replica_on(&nats, &[]), "Permissions Violation").await;

    for (config, words) in [
        (user("$JS.API.STREAM.PURGE.>"), "closed contexts stays"),
        ("max_subscriptions: 4".into(), "maximum subscriptions"),
    ] {
        let nats = Nats::start(1, &config).await;
        let replica = nats.replica(&["--nats-catch-up-window=1s"]).await;
        for event in [open_report("r1", "p1"), close_report("r1"), on("other", open_patient("p1"))] {
            replica.client().publish(&event).await;
        }
        eventually(async || replica.log().contains(words)).await;
    }
}

#[tokio::test]
#[ignore = "needs nats-server, which scripts/test installs"]
async fn a_rotated_password_is_used_without_a_restart() {
    let (nats, files) = (Nats::start(1, "authorization { user: hub, password: first }").await, Files::new());
    let replica = nats.replica(&["--nats-user=hub", "--nats-password-file", &files.write("password", "first")]).await;
    fs::write(nats.path("n0.conf"), fs::read_to_string(nats.path("n0.conf")).unwrap().replace("first", "second"))
        .unwrap();
    nats.servers[0].process.signal("HUP");
    eventually(async || replica.log().to_lowercase().contains("authorization violation")).await;
    replica.until_metric("nats_connected", 0.0).await;
    files.write("password", "\u{feff}second\r\n");
    replica.until_metric("nats_connected", 1.0).await;
    eventually(async || replica.client().post(&open_patient("p1")).await.status == 202).await;
}

#[tokio::test]
#[ignore = "needs nats-server, which scripts/test installs"]
async fn an_account_that_requires_sizes_and_a_server_that_wants_tls_first_are_served() {
    let account =
        "accounts { A { jetstream { max_file: 300MB, max_bytes_required: true }, users: [{ user: u, password: p }] } }";
    let nats = Nats::start(1, &format!("{account}\nno_auth_user: u")).await;
    let replica = nats.replica(&[]).await;
    let request = api::WorkRequest { group: "g".into(), ..Default::default() };
    let mut work = api::work_service_client::WorkServiceClient::new(replica.service().channel);
    let mut tasks = work.work(request).await.unwrap().into_inner();
    replica.client().publish(&open_report("r1", "p1")).await;
    while !matches!(soon(tasks.message()).await.unwrap().unwrap().item, Some(api::work_response::Item::Task(_))) {}

    let authority = Authority::new();
    let Issued { cert, key } = authority.issue("nats");
    let nats =
        Nats::start(1, &format!("tls {{ cert_file: {cert:?}, key_file: {key:?}, handshake_first: true }}")).await;
    nats.replica(&["--nats-ca", &authority.ca]).await.client().publish(&open_patient("p1")).await;
}

#[tokio::test]
#[ignore = "needs nats-server, which scripts/test installs"]
async fn a_leaf_node_is_served_with_its_own_jetstream_or_with_its_hubs() {
    let port = spare_port();
    let across = r#"default_js_domain { "$G": "" }"#;
    let centre = Nats::start(1, &format!("{across}\nleafnodes {{ listen: \"127.0.0.1:{port}\" }}")).await;
    let remote = format!("leafnodes {{ remotes: [{{ url: \"nats://127.0.0.1:{port}\" }}] }}");
    let lone =
        Nats::configured(&format!("server_name: lone\n{remote}\njetstream {{ store_dir: STORE, domain: lone }}")).await;
    let replica = replica_on(&lone, &["--nats-prefix=lone"]);
    replica.until_ready().await;
    replica.client().publish(&open_patient("p1")).await;

    let leaf = Nats::configured(&format!("server_name: leaf\n{across}\n{remote}")).await;
    let writer = replica_on(&leaf, &["--nats-catch-up-window=1s"]);
    writer.until_ready().await;
    let client = writer.client();
    client.publish(&open_report("r0", "p1")).await;
    let mut version = client.publish_for_version(&open_report("r1", "p1")).await;
    client.post(&update(&version, [put(bulky("o", 900_000))])).await.refused(413, "TOO_LARGE", "max_payload");
    for id in ["a", "b"] {
        version = client.publish_for_version(&update(&version, [put(bulky(id, 700_000))])).await;
    }
    client.publish(&close_report("r0")).await;
    eventually(async || !centre.holds(r#""hub.event":"DiagnosticReport-update""#).await).await;
    let reader = replica_on(&leaf, &[]);
    reader.until_ready().await;
    assert_eq!(reader.client().content().await.len(), 2);
}

#[tokio::test]
#[ignore = "needs nats-server, which scripts/test installs"]
async fn a_backup_of_the_store_opens_with_its_sessions() {
    let mut nats = Nats::start(1, "").await;
    let first = nats.replica(&[]).await;
    let version = first.client().publish_for_version(&open_report("r1", "p1")).await;
    let backed_up = first.client().publish_for_version(&measure(&version, "o1")).await;
    output_of(Command::new("cp").args(["-r", &nats.path("n0"), &nats.path("backup")]));
    let lost = first.client().publish_for_version(&measure(&backed_up, "o2")).await;
    drop(first);

    nats.servers[0].process.kill();
    fs::remove_dir_all(nats.path("n0")).unwrap();
    fs::rename(nats.path("backup"), nats.path("n0")).unwrap();
    nats.restart(0);
    let second = nats.replica(&[]).await;
    assert_eq!(second.client().content().await, [observation("o1")]);
    second.client().post(&measure(&lost, "o3")).await.refused(400, "VERSION_CONFLICT", "versionId");
}
