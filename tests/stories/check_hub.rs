//! `fhircast-sidecar check-hub`.

use crate::harness::*;

/// Its exit status, and what it printed.
async fn check(flags: &[&str]) -> (i32, String) {
    let mut command = binary();
    command.arg("check-hub").args(flags);
    let output = tokio::task::spawn_blocking(move || command.output().unwrap()).await.unwrap();
    (output.status.code().unwrap(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

async fn report_on(url: &str, flags: &[&str]) -> (i32, Value) {
    let (status, printed) = check(&[&["--upstream", url, "--format", "json"], flags].concat()).await;
    (status, printed.parse().unwrap_or_else(|_| panic!("{printed}")))
}

fn rows<'a>(report: &'a Value, result: &str) -> Vec<&'a Value> {
    report["checks"].as_array().unwrap().iter().filter(|it| it["result"] == result).collect()
}

fn ids(report: &Value, result: &str) -> Vec<String> {
    rows(report, result).iter().map(|it| text(&it["id"])).collect()
}

#[tokio::test]
async fn our_own_hub_passes_in_both_profiles_and_is_left_empty() {
    let issuer = Issuer::start().await;
    let files = Files::new();
    let token = format!("--upstream-token-file={}", files.write("token", issuer.key.token(json!({}))));
    for (profile, not_offered) in [("--profile=standard", &["H05"][..]), ("--profile=ira", &[])] {
        let hub = issuer.hub(&[profile, "--ack-timeout=3s"]);
        let (status, report) = report_on(hub.url(), &[profile, &token]).await;
        assert_eq!((status, rows(&report, "fail")), (0, Vec::new()), "{profile}");
        assert_eq!(ids(&report, "not offered"), not_offered);
        assert_eq!(report["flags"].as_array().unwrap().len(), 2 - not_offered.len());
        assert_eq!(hub.service().list().await, []);
    }
}

#[tokio::test]
async fn it_prints_a_line_for_each_check_and_the_flags_to_use() {
    let hub = Hub::start(&["--profile=ira", "--ack-timeout=3s"]);
    let (status, printed) = check(&["--upstream", hub.url()]).await;
    let lines =
        ["H01  pass ", "H15  not offered ", "  - UpdateContent with a checked version", " --upstream-profile=ira\n"];
    assert!(status == 0 && lines.iter().all(|it| printed.contains(it)), "{printed}");
}

#[tokio::test]
async fn it_exits_with_2_if_it_cannot_run() {
    let guarded = Issuer::start().await.hub(&[]);
    let nowhere = format!("http://127.0.0.1:{}", spare_port());
    let cases = [
        (&[][..], "needs --upstream"),
        (&["--upstream", &nowhere], "cannot start"),
        (&["--upstream", guarded.url()], "got 401"),
        (&["--format=xml"], "text, json"),
    ];
    for (flags, problem) in cases {
        let (status, printed) = check(flags).await;
        assert!(status == 2 && printed.contains(problem), "{printed}");
    }
}

#[tokio::test]
async fn it_finds_out_that_a_hub_takes_events_only_at_their_topic() {
    let hub = faulty_hub(Sidecar::start(&["--ack-timeout=3s"]), |_| Fault::Swallows).await;
    let (status, report) = report_on(&format!("{}/fhircast", hub.url), &[]).await;
    assert_eq!((status, ids(&report, "fail")), (1, vec!["H22".into()]), "{:?}", rows(&report, "fail"));
    assert_eq!(report["flags"][1], "--upstream-publish-to-topic");
}

#[tokio::test]
async fn every_check_can_fail() {
    let hub = faulty_hub(Sidecar::start(&["--profile=ira", "--ack-timeout=3s"]), fault_for).await;
    let files = Files::new();
    let token = format!("--upstream-token-file={}", files.write("token", SigningKey::new("any").token(json!({}))));
    let (status, report) = report_on(&format!("{}/fhircast", hub.url), &["--profile=ira", &token]).await;
    assert_eq!((status, rows(&report, "pass"), rows(&report, "not offered")), (1, Vec::new(), Vec::new()));
    let is_for_another_reason =
        |row: &&Value| ["too long", "and no endpoint", "reach"].iter().any(|it| text(&row["saw"]).contains(it));
    assert_eq!(rows(&report, "fail").into_iter().find(is_for_another_reason), None);
    assert_eq!((&report["flags"][2], &report["can_rely_on"]), (&json!("--upstream-single-context"), &json!([])));
}

fn fault_for(form_or_path: &str) -> Fault {
    use Fault::*;
    let Some((_, name)) = form_or_path.split_once("check-hub-") else {
        let document =
            InReplies(r#"":true"#, r#"":false,"getCurrentSupport":0,"supportsGetCurrentContext":1,"was":true"#);
        return if form_or_path.contains("well-known") { document } else { Lenient };
    };
    match name.split('-').next().unwrap() {
        "H01" => InReplies("ws://127.0.0.1", "ws://hub.invalid"),
        "H04" => InFrames("UserLogout", "other"),
        "H06" | "H20" => Answers(200),
        "H07" => InReplies(r#""}"#, r#"","hub.channel.endpoint":"ws://same"}"#),
        "H10" => InFrames("hub.lease_seconds", "lease"),
        "H11" | "H32" => SendsTwice,
        "H12" => InRequests("patient-OPEN", "org.example.other"),
        "H13" | "H19" => InRequests("events=Patient-close", "events=Patient-close,Patient-open"),
        "H14" | "H37" => NeverCloses,
        "H16" => InFrames(r#""denied","hub.topic""#, r#""denied","topic""#),
        "H17" | "H23" | "H29" | "H31" => ServesTheFirstAlone,
        "H22" | "H36" => Swallows,
        "H24" => InFrames("Check-Hub", "Other"),
        "H25" => InFrames(r#"Z","id""#, r#"","id""#),
        "H26" => InFrames(r#"Z","id":"#, r#"Z","id":"same","was":"#),
        "H27" => InReplies(r#"-b""#, r#"-a""#),
        "H28" => InFrames("checkHubNote", "checkhubnote"),
        "H33" | "H34" | "I15" | "I16" | "I19" => Withholds("OperationOutcome"),
        "H35" => InFrames("processing", "other"),
        "H38" => TakesClosesForFaults,
        "H39" => InReplies("unknown", "final"),
        "H40" | "I09" => InReplies(r#"type":"""#, r#"type":"Patient""#),
        "H41" => InReplies("collection", "batch"),
        "H43" => InFrames(r#"versionId":"#, r#"versionId":"same","was":"#),
        "H45" => InFrames("priorVersionId", "other"),
        "H48" => InReplies("final", "preliminary"),
        "H49" | "P07" => InReplies(r#""entry""#, r#""other""#),
        "I02" => Answers(400),
        "I17" => InFrames("information", "fatal"),
        "I21" => InReplies(r#""content""#, r#""other""#),
        "P02" => InReplies(r#"-s""#, r#"-r""#),
        "P03" => DeniesEveryone,
        "P06" => InReplies("1.50", "1.5"),
        "start" => Sound,
        _ => Lenient,
    }
}
