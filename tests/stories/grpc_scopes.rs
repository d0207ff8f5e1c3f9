//! What a gRPC caller may do and see, by `--grpc-scopes` and by its token.

use api::session_event::Kind;
use prost::Message;
use tonic::Code;

use crate::harness::*;

stories!([memory, bridge, replicas] {
    every_method_takes_its_own_scope,
    nothing_leaves_that_the_caller_may_not_read,
    a_token_for_one_topic_sees_that_alone,
});

const OPEN: &str = "DiagnosticReport-open";
const UPDATE: &str = "DiagnosticReport-update";
const SELECT: &str = "DiagnosticReport-select";
const CLOSE: &str = "DiagnosticReport-close";

/// A hub whose services need tokens, and a client for its applications.
struct Guarded {
    hub: Hub,
    apps: Client,
    issuer: Issuer,
}

impl Guarded {
    async fn start(way: Way, flags: &[&str]) -> Self {
        let issuer = Issuer::start().await;
        let keys = format!("--jwks-url={}", issuer.keys_url());
        let flags = [&[&keys, "--grpc-tokens"], &Issuer::CLAIM_FLAGS[..], flags].concat();
        let hub = if way == Way::Bridge {
            let mut hub = Hub::start(&[]);
            hub.bridge =
                Some(Sidecar::start(&[&["--upstream", hub.url(), "--upstream-topic", TOPIC], &flags[..]].concat()));
            hub
        } else {
            way.start(&flags).await
        };
        Self { apps: hub.with_token(&issuer.key.token(json!({}))), hub, issuer }
    }

    fn with(&self, claims: Value) -> Service {
        Service { authorization: Some(format!("Bearer {}", self.issuer.key.token(claims))), ..self.hub.service() }
    }

    /// `scopes` are without `fhircast/`.
    fn scoped(&self, scopes: &str) -> Service {
        self.with(json!({"scope": Vec::from_iter(scopes.split(' ').map(|it| format!("fhircast/{it}")))}))
    }
}

/// A request to each method, with the scopes of which any one lets it through.
fn table(task_id: &str) -> Vec<(&'static str, Vec<u8>, Vec<String>)> {
    let (topic, anchor, task_id) = (String::from(TOPIC), String::from("DiagnosticReport/other"), String::from(task_id));
    let read = |event: &str| vec![format!("{event}.read")];
    let write = |event: &str| vec![format!("{event}.write")];
    let any_read = || Vec::from_iter([OPEN, UPDATE, SELECT, CLOSE, "SyncError", MARKER].map(|it| format!("{it}.read")));
    let sync_error = Some(api::SyncError {
        failed_event_id: "e1".into(),
        failed_event_name: OPEN.into(),
        subscriber_name: "service".into(),
        diagnostics: "no".into(),
        json: String::new(),
    });
    macro_rules! row {
        ($method:literal, $request:ident { $($field:ident $(: $value:expr)?),* }, $scopes:expr) => {
            ($method, api::$request { $($field: row!(@value $field $($value)?),)* ..Default::default() }.encode_to_vec(), $scopes)
        };
        (@value $field:ident) => { $field.clone() };
        (@value $field:ident $value:expr) => { $value };
    }
    vec![
        row!(
            "SessionService/Subscribe",
            SubscribeRequest { target: on_topic().target, events: vec![CLOSE.into()] },
            read(CLOSE)
        ),
        row!("SessionService/GetContext", GetContextRequest { topic }, read(OPEN)),
        row!("SessionService/OpenContext", OpenContextRequest { topic, resources: Some(typed_report()) }, write(OPEN)),
        row!(
            "SessionService/UpdateContent",
            UpdateContentRequest { topic, anchor, version_id: "v".into() },
            write(UPDATE)
        ),
        row!("SessionService/SelectContent", SelectContentRequest { topic, anchor }, write(SELECT)),
        row!("SessionService/CloseContext", CloseContextRequest { topic, anchor }, write(CLOSE)),
        row!("SessionService/ReportSyncError", ReportSyncErrorRequest { topic, sync_error }, write("SyncError")),
        row!("SessionService/PublishEvent", PublishEventRequest { topic, name: MARKER.into() }, write(MARKER)),
        row!("SessionService/JoinSession", JoinSessionRequest { topic }, any_read()),
        row!("SessionService/LeaveSession", LeaveSessionRequest { topic }, any_read()),
        row!("SessionService/ListSessions", ListSessionsRequest {}, any_read()),
        row!("SessionService/GetHistory", GetHistoryRequest { topic }, any_read()),
        row!("WorkService/Work", WorkRequest { group: "another".into(), events: vec![CLOSE.into()] }, read(CLOSE)),
        row!("WorkService/ReleaseTask", ReleaseTaskRequest { task_id }, read(OPEN)),
        row!("WorkService/FinishTask", FinishTaskRequest { task_id }, read(OPEN)),
    ]
}

#[test]
fn the_table_has_every_method() {
    let protos = [
        include_str!("../../proto/fhircast/v1/session_service.proto"),
        include_str!("../../proto/fhircast/v1/work_service.proto"),
    ];
    let mut declared =
        Vec::from_iter(protos.iter().flat_map(|it| it.split("  rpc ").skip(1)).map(|it| it.split('(').next().unwrap()));
    let mut listed = Vec::from_iter(table("").into_iter().map(|(method, ..)| method.split_once('/').unwrap().1));
    declared.sort_unstable();
    listed.sort_unstable();
    assert_eq!(listed, declared);
}

async fn every_method_takes_its_own_scope(way: Way) {
    let guarded = Guarded::start(way, &[]).await;
    let mut worker = guarded.scoped("*.*").worker(group("analyser", OPENS)).await;
    guarded.scoped("*.*").open(typed_report()).await.unwrap();
    let task = worker.task().await;
    // The one that can end the task comes last.
    let events = [UPDATE, SELECT, CLOSE, "SyncError", MARKER, OPEN];
    let scopes = Vec::from_iter(["write", "read"].iter().flat_map(|access| events.map(|it| format!("{it}.{access}"))));
    for (method, request, enough) in table(&task.id) {
        guarded.hub.service().call_with_bytes(method, request.clone()).await.refused(
            Code::Unauthenticated,
            "UNAUTHENTICATED",
            "missing",
        );
        let of_another_topic =
            guarded.with(json!({"hub.topic": "another"})).call_with_bytes(method, request.clone()).await;
        if !method.ends_with("ListSessions") {
            of_another_topic.refused(Code::PermissionDenied, "FORBIDDEN", "topic");
        }
        for scope in &scopes {
            let outcome = guarded.scoped(scope).call_with_bytes(method, request.clone()).await;
            let code = outcome.as_ref().map_or_else(tonic::Status::code, |()| Code::Ok);
            assert_eq!(code == Code::PermissionDenied, !enough.contains(scope), "{method} with {scope}: {outcome:?}");
            assert!(
                ![Code::InvalidArgument, Code::Unauthenticated, Code::Unavailable].contains(&code),
                "{method}: {outcome:?}"
            );
        }
    }
}

async fn nothing_leaves_that_the_caller_may_not_read(way: Way) {
    let guarded = Guarded::start(way, &[]).await;
    let (all, apps) = (guarded.scoped("*.*"), &guarded.apps);
    let (opens, closes) = (guarded.scoped(&format!("{OPEN}.read")), guarded.scoped(&format!("{CLOSE}.read")));
    let (chart, writer) = (guarded.scoped("Patient-open.read"), guarded.scoped(&format!("{UPDATE}.write")));
    let stream_of = async |service: &Service| {
        let mut stream = service.subscribe(api::SubscribeRequest { closed_content: true, ..on_topic() }).await.unwrap();
        (stream.snapshot_then_live().await, stream)
    };
    let (_, mut whole) = stream_of(&all).await;
    let mut archiver = closes.worker(group("archiver", CLOSES)).await;
    let stale = apps.publish_for_version(&open_report("r1", "p1")).await;
    let current = apps.publish_for_version(&measure(&stale, "secret")).await;
    apps.publish(&select(&["Observation/secret"])).await;
    while !matches!(whole.kind().await, Kind::Select(_)) {}

    let ((of_opens, mut opens_stream), (of_closes, mut closes_stream)) =
        (stream_of(&opens).await, stream_of(&closes).await);
    let (of_the_chart, mut chart_stream) = stream_of(&chart).await;
    let mut analyser = opens.worker(group("analyser", OPENS)).await;
    let task = analyser.task().await;
    let named = api::Finding {
        concept: Some(api::Concept { text: "Nodule".into(), ..Default::default() }),
        ..Default::default()
    };
    opens.finish(&task, vec![named]).await.refused(Code::PermissionDenied, "FORBIDDEN", "update.write");
    let conflicts =
        [writer.measure(&stale, "o2").await.unwrap_err(), writer.merge(&stale, "secret").await.unwrap_err()];
    assert!(!format!("{conflicts:?}").contains(&current));
    let (context, listed) = (opens.context("").await.unwrap().unwrap(), chart.list().await);
    assert!(context.content_incomplete && context.resources.is_some());

    apps.publish(&open_report("r1", "p1")).await;
    apps.publish(&close_report("r1")).await;
    // A stream that may see everything encodes each event first.
    assert!(format!("{:?}", [whole.event().await, whole.event().await]).matches("secret").count() > 2);
    let without_content = format!("{:?}", (of_opens, opens_stream.event().await, task, context, opens.history().await));
    assert!(
        without_content.contains("MRN-p1") && !without_content.contains("secret") && !without_content.contains(UPDATE)
    );
    let without_the_open = format!("{:?}", (of_closes, closes_stream.event().await, archiver.task().await));
    assert!(
        without_the_open.contains(REPORT) && !without_the_open.contains("secret") && !without_the_open.contains("MRN")
    );
    let without_the_report = format!("{:?}", (of_the_chart, chart_stream.event().await, listed, chart.history().await));
    assert!(without_the_report.contains("MRN-p1") && !without_the_report.contains(REPORT), "{without_the_report}");
}

async fn a_token_for_one_topic_sees_that_alone(way: Way) {
    let guarded = Guarded::start(way, &[]).await;
    guarded
        .scoped("*.*")
        .raw()
        .join_session(
            guarded.scoped("*.*").request(api::JoinSessionRequest { topic: "another".into(), ..Default::default() }),
        )
        .await
        .unwrap();
    let bound = guarded.with(json!({"hub.topic": TOPIC}));
    let mut stream = bound.subscribe(on_all_topics()).await.unwrap();
    stream.snapshot_then_live().await;
    guarded.apps.publish(&on("another", open_patient("p2"))).await;
    guarded.apps.publish(&open_patient("p1")).await;
    assert_eq!(stream.event().await.topic, TOPIC);
    assert_eq!(Vec::from_iter(bound.list().await.into_iter().map(|it| it.topic)), [TOPIC]);
}

#[tokio::test]
async fn streams_end_with_their_token() {
    let guarded = Guarded::start(Way::Memory, &[]).await;
    let brief = guarded.with(json!({"exp": now() + 3}));
    let ((_, mut stream), mut worker) = (brief.follow(&[]).await, brief.worker(group("analyser", OPENS)).await);
    stream.ending().await.refused(Code::Unauthenticated, "UNAUTHENTICATED", "expired");
    soon(worker.0.message()).await.refused(Code::Unauthenticated, "UNAUTHENTICATED", "expired");
}

#[tokio::test]
async fn grpc_scopes_is_the_most_that_any_caller_may_do() {
    let ceiling = "--grpc-scopes=fhircast/*.read fhircast/diagnosticreport-update.write";
    let (open, guarded) = (Hub::start(&[ceiling]), Guarded::start(Way::Memory, &[ceiling]).await);
    for (apps, service) in [(&*open, open.service()), (&guarded.apps, guarded.scoped("*.*"))] {
        service.measure(&apps.publish_for_version(&open_report("r1", "p1")).await, "o1").await.unwrap();
        service.open(typed_report()).await.refused(Code::PermissionDenied, "FORBIDDEN", "DiagnosticReport-open.write");
    }
    guarded.scoped("*.read").measure("v", "o2").await.refused(Code::PermissionDenied, "FORBIDDEN", "update.write");
    for (flag, problem) in
        [("--grpc-scopes=fhircast/Patinet-open.read", "must be scopes"), ("--grpc-tokens", "needs --jwks-url")]
    {
        let refused = binary().args([flag, "--check"]).output().unwrap();
        assert!(String::from_utf8(refused.stderr).unwrap().contains(problem), "{flag}");
    }
}

#[tokio::test]
async fn the_admin_port_says_whether_tokens_can_be_checked() {
    let issuer = Issuer::start().await;
    assert_eq!(issuer.hub(&[]).nodes[0].admin_page("/keys").await.status, 200);
    issuer.published.lock().keys = None;
    assert_eq!(issuer.hub(&[]).nodes[0].admin_page("/keys").await.status, 503);
}

#[tokio::test]
async fn only_allowed_hosts_are_answered() {
    let hub = Hub::start(&["--allowed-host=127.0.0.1,Hub.Example:8080"]);
    let (_app, path) = (hub.join("Patient-open").await, format!("/{TOPIC}"));
    let asked_as = async |host| Reply::to(hub.request(reqwest::Method::GET, &path).header("host", host)).await;
    assert_eq!(asked_as("hub.example.:443").await.status, 200);
    asked_as("rebound.example").await.refused(403, "FORBIDDEN", "--allowed-host");
}
