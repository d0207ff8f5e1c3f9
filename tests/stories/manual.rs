//! The README and the docs say what is so.

use std::{fs, process::Command};

use crate::harness::*;

fn read(path: &str) -> String {
    fs::read_to_string(format!("{}/{path}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

/// Runs the `bash` blocks of a page as one script, with only the addresses changed, and returns all that it printed.
fn run_commands_of(page: &str) -> String {
    let installed = std::env::var("FHIRCAST_INSTALLED_BINARY");
    let sidecar = Sidecar::spawn(installed.map_or_else(|_| binary(), Command::new).args(ON_LOOPBACK));
    let page = read(page);
    let script: String = page.split("```bash\n").skip(1).map(|block| block.split("```").next().unwrap()).collect();
    let script = script
        .replace("127.0.0.1:8080", sidecar.http_address())
        .replace("127.0.0.1:50051", &sidecar.grpc)
        .replace("http://127.0.0.1:9464", &sidecar.admin);
    // A page sleeps for its stream to start, which on a busy machine may take longer.
    let sleep = format!("sleep() {{ until curl -s {}/metrics | grep -q 'grpc\"}} 1'; do :; done; }}", sidecar.admin);
    let output = Command::new("timeout").args(["30", "bash", "-c", &format!("exec 2>&1\n{sleep}\n{script}")]).output();
    String::from_utf8(output.unwrap().stdout).unwrap()
}

#[test]
#[ignore = "needs curl, and grpcurl, which scripts/test installs"]
fn the_walk_through_works_as_written() {
    let printed = run_commands_of("docs/introduction.md");
    let version = printed.split(r#""context.versionId":""#).nth(1).and_then(|it| it.split('"').next());
    let expected = [
        "STREAM_STATE_LIVE",
        r#""name": "DiagnosticReport-open""#,
        r#""mrn": "4438001""#,
        r#""accessionNumber": "GH339884""#,
        r#""studyInstanceUid": "2.999.1""#,
        r#""subject":{"reference":"Patient/p1"}"#,
        r#""valueQuantity":{"value":12.5,"unit":"mm""#,
        r#""decimal": "12.5""#,
        "Code: Aborted",
        &format!(r#""current_version_id": "{}""#, version.unwrap_or("is missing")),
    ];
    for text in expected {
        assert!(printed.contains(text), "no {text} in:\n{printed}");
    }
}

#[test]
#[ignore = "needs curl, and grpcurl, which scripts/test installs"]
fn every_grpcurl_recipe_works_as_written() {
    let printed = run_commands_of("docs/grpcurl.md");
    assert!(!["ERROR", "Error invoking", "Failed to", "not found"].iter().any(|it| printed.contains(it)), "{printed}");
    assert!(printed.contains("TASK_OUTCOME_DONE"), "{printed}");
    for name in ["open", "update", "select", "close"].map(|verb| format!("DiagnosticReport-{verb}")) {
        assert!(printed.contains(&format!(r#""name": "{name}""#)), "no {name} in:\n{printed}");
    }
}

#[tokio::test]
#[ignore = "needs grpcurl, which scripts/test installs"]
async fn the_findings_page_shows_the_fhir_that_its_finding_becomes() {
    let page = read("docs/findings.md");
    let blocks = page.split("```json\n").skip(1).map(|it| it.split("```").next().unwrap());
    let [finding, observation, selection] =
        <[Value; 3]>::try_from(Vec::from_iter(blocks.map(|it| it.parse().unwrap()))).unwrap();
    let hub = Hub::start(&["--profile=ira"]);
    let _app = hub.join("SyncError").await;
    let version = hub.publish_for_version(&open_report("r1", "p1")).await;
    let request = json!({"topic": TOPIC, "anchor": REPORT, "version_id": version, "findings": [finding]}).to_string();
    let method = "fhircast.v1.SessionService/UpdateContent";
    output_of(Command::new("grpcurl").args(["-plaintext", "-d", &request, &hub.nodes[0].grpc, method]));
    let mut content = hub.content().await;
    content[0]["issued"] = observation["issued"].clone();
    assert_eq!(content, [observation, selection]);
}

#[test]
#[ignore = "needs grpcurl, which scripts/test installs"]
fn the_recipe_for_a_unix_socket_works() {
    let files = Files::new();
    let _sidecar = Sidecar::start(&[&format!("--grpc-addr=unix:{}", files.path("grpc"))]);
    let page = read("docs/grpcurl.md");
    let recipe = page.split('`').find(|it| it.starts_with("grpcurl") && it.contains("fhircast.sock")).unwrap();
    let command = recipe.replace("/run/fhircast.sock", &files.path("grpc")).replace('…', "list");
    assert!(output_of(Command::new("sh").args(["-c", &command])).contains("fhircast.v1.WorkService"));
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let docs = fs::read_dir("docs").unwrap().map(|it| it.unwrap().path());
    for page in docs.filter(|it| it.extension().is_some_and(|it| it == "md")).chain(["README.md".into()]) {
        let text = fs::read_to_string(&page).unwrap();
        let links = text.split("](").skip(1).map(|it| it.split(')').next().unwrap());
        for link in links.filter(|it| !it.starts_with("https://")) {
            let (path, heading) = link.split_once('#').unwrap_or((link, ""));
            let target = if path.is_empty() { page.clone() } else { page.with_file_name(path) };
            let as_anchor = |line: &str| {
                line.to_lowercase()
                    .replace(|it: char| !it.is_alphanumeric() && it != ' ' && it != '-', "")
                    .trim()
                    .replace(' ', "-")
            };
            let has_heading = || {
                fs::read_to_string(&target).unwrap().lines().any(|it| it.starts_with('#') && as_anchor(it) == heading)
            };
            assert!(target.exists() && (heading.is_empty() || has_heading()), "{} links to {link}", page.display());
        }
    }
}

#[test]
fn the_settings_page_holds_the_whole_of_help() {
    let help = output_of(binary().arg("-h"));
    assert!(read("docs/settings.md").contains(&format!("```text\n{help}```")), "paste this into the page:\n{help}");
}

#[tokio::test]
async fn the_operations_page_lists_every_metric() {
    let (metrics, page) = (Sidecar::start(&[]).admin_page("/metrics").await.body, read("docs/operations.md"));
    let names: Vec<_> = metrics.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()).collect();
    assert!(!names.is_empty());
    assert_eq!(names.into_iter().find(|name| !page.contains(&format!("`{name}"))), None);
}

#[tokio::test]
async fn the_api_page_lists_every_error_reason() {
    let (metrics, page) = (Sidecar::start(&[]).admin_page("/metrics").await.body, read("docs/grpc.md"));
    let reasons: Vec<_> = metrics.split("reason=\"").skip(1).filter_map(|it| it.split('"').next()).collect();
    assert!(!reasons.is_empty());
    assert_eq!(reasons.into_iter().find(|reason| !page.contains(&format!("| `{reason}` |"))), None);
}

#[test]
fn every_test_that_the_conformance_page_cites_exists() {
    let page = read("docs/conformance.md");
    let cited: Vec<_> = page.split('`').filter_map(|code| code.split_once("::")).collect();
    assert!(!cited.is_empty());
    for (file, test) in cited {
        assert!(read(&format!("tests/stories/{file}.rs")).contains(&format!("fn {test}(")), "no {file}::{test}");
    }
}
