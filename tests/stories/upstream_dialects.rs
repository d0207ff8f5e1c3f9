//! The bridge on hubs that differ from ours.

use api::{StreamState, session_event::Kind, subscribe_response::Item};
use tonic::Code;

use crate::harness::*;

fn with_report(version: &str, ids: &[&str]) -> Script {
    Script { context: report_context(version, ids).to_string(), ..Script::default() }
}

#[tokio::test]
async fn a_bare_relay_carries_opens_and_closes_but_no_updates() {
    let heartbeat = json!({"timestamp": "t", "id": "same", "event": {"hub.topic": TOPIC, "hub.event": "heartbeat"}});
    let greeting = vec![
        json!({"type": "connection.established"}),
        json!({"hub.mode": "subscribe", "hub.lease_seconds": 7200}),
        heartbeat,
    ];
    let hub = ScriptedHub::start(Script { greeting, takes_events_only_at_topic: true, ..Script::default() }).await;
    hub.bridge(&[]).service().open(typed_report()).await.refused(Code::FailedPrecondition, "REJECTED_BY_HUB", "404");

    let bridge = hub.bridge(&["--upstream-publish-to-topic"]);
    let (service, (_, mut stream)) = (bridge.service(), bridge.service().follow(&[]).await);
    assert!(hub.script().forms.last().unwrap()["hub.events"].starts_with("Patient-open,Patient-close,Encounter-open"));
    let opened = service.open(typed_report()).await.unwrap();
    assert_eq!((opened.version_id.as_str(), stream.event().await.id), ("", opened.event_id.clone()));
    for version in ["", "v1"] {
        service.measure(version, "o1").await.refused(Code::FailedPrecondition, "UNSUPPORTED_BY_HUB", "version");
    }
    service.close(REPORT).await.unwrap();
    assert_eq!((stream.event().await.name.as_str(), hub.script().posted.len()), ("DiagnosticReport-close", 2));
    eventually(async || hub.script().acknowledgements.contains(&json!({"id": opened.event_id, "status": 202}))).await;
}

#[tokio::test]
async fn a_relayed_version_is_not_taken_for_a_checked_one() {
    let hub =
        ScriptedHub::start(Script { greeting: vec![versioned(open_report("r1", "p1"), "v1")], ..Script::default() })
            .await;
    hub.bridge(&[]).service().measure("v1", "o1").await.refused(
        Code::FailedPrecondition,
        "UNSUPPORTED_BY_HUB",
        "without checking",
    );
}

#[tokio::test]
async fn the_event_list_comes_from_the_setting_or_the_hub_and_grows_on_demand() {
    let well_known = Some(json!({"eventsSupported": ["patient-open", "heartbeat", "DiagnosticReport-opened"]}));
    let hub = ScriptedHub::start(Script { well_known, ..Script::default() }).await;
    let asked = || hub.script().forms.last().unwrap()["hub.events"].clone();
    let bridge = hub.bridge(&[]);
    let _unfiltered = bridge.service().follow(&[]).await;
    assert_eq!(asked(), "Patient-open,DiagnosticReport-opened,SyncError");
    let _filtered = bridge.service().follow(&["org.example.ping"]).await;
    assert_eq!(asked(), "Patient-open,DiagnosticReport-opened,SyncError,org.example.ping");

    hub.script().greeting = vec![json!({"hub.mode": "subscribe", "hub.events": "syncerror"})];
    let bridge = hub.bridge(&["--upstream-events=syncerror,diagnosticreport-open,diagnosticreport-close"]);
    bridge.service().open(typed_report()).await.refused(
        Code::FailedPrecondition,
        "UNSUPPORTED_BY_HUB",
        "does not send",
    );
    assert_eq!(asked(), "syncerror,diagnosticreport-open,diagnosticreport-close");
}

#[tokio::test]
async fn only_a_get_context_reply_that_says_what_it_is_counts() {
    let standard = report_context("v1", &["o1"]);
    let listed = json!({"contextType": "DiagnosticReport", "context.versionId": "v1", "context": standard["context"]});
    let other_patient = json!({"contextType": "Patient", "context": [keyed("patient", patient("p2"))]});
    for (reply, current, contexts) in [
        (standard.to_string(), REPORT, 1),
        (json!([listed]).to_string(), REPORT, 1),
        (json!([listed, other_patient]).to_string(), "", 2),
        (standard["context"].to_string(), "", 0),
        ("{}".into(), "", 0),
        ("".into(), "", 0),
    ] {
        let hub = ScriptedHub::start(Script { context: reply, ..Script::default() }).await;
        let (snapshot, _) = hub.bridge(&[]).service().follow(&[]).await;
        assert_eq!((snapshot.current_anchor.as_str(), snapshot.contexts.len()), (current, contexts));
        assert!(snapshot.contexts.first().is_none_or(|it| it.version_id == "v1" && ids(&it.content) == ["o1"]));
    }
}

#[tokio::test]
async fn an_event_that_arrives_during_the_fetch_is_neither_lost_nor_doubled() {
    for (version, fetched) in [("v1", &["o1"][..]), ("v2", &["o1", "o2"]), ("v3", &["o1", "o2", "o3"])] {
        let during_get = vec![measured("v1", "v2", "o2"), measured("v2", "v3", "o3")];
        let hub = ScriptedHub::start(Script {
            greeting: vec![versioned(open_report("r1", "p1"), "v0")],
            during_get,
            ..with_report(version, fetched)
        })
        .await;
        let bridge = hub.bridge(&[]);
        let (snapshot, mut stream) = bridge.service().follow(&[]).await;
        assert_eq!(
            (snapshot.contexts[0].version_id.as_str(), ids(&snapshot.contexts[0].content)),
            ("v3", vec!["o1", "o2", "o3"])
        );
        hub.script().send(&measured("v3", "v4", "o4"));
        assert!(matches!(stream.kind().await, Kind::Update(it) if it.version_id == "v4"));
    }
}

#[tokio::test]
async fn a_gap_in_versions_brings_a_new_snapshot() {
    let hub = ScriptedHub::start(with_report("v1", &[])).await;
    let bridge = hub.bridge(&[]);
    let (_, mut stream) = bridge.service().follow(&[]).await;
    hub.script().context = report_context("v3", &["missed", "o3"]).to_string();
    hub.script().during_get = vec![with(measured("v3", "v4", "o4"), "/timestamp", "1999-01-01T00:00:00Z")];
    hub.script().send(&measured("v2", "v3", "o3"));
    assert_eq!(ids(&stream.snapshot().await.contexts[0].content), ["missed", "o3"]);
    assert!(matches!(stream.kind().await, Kind::Update(it) if it.prior_version_id == "v3"));
}

#[tokio::test]
async fn a_refused_update_is_a_conflict_only_if_the_version_has_moved_on() {
    for status in [400, 409, 412] {
        let hub = ScriptedHub::start(Script {
            on_publish: Some(Box::new(move |_, _| Some(status))),
            ..with_report("v1", &[])
        })
        .await;
        let bridge = hub.bridge(&[]);
        let rejection = bridge.service().measure("v1", "o1").await.refused(
            Code::FailedPrecondition,
            "REJECTED_BY_HUB",
            "words about",
        );
        assert!(!rejection.message().contains(TOPIC));
        hub.script().context = report_context("v2", &[]).to_string();
        assert_eq!(
            current_version(&bridge.service().measure("v1", "o1").await.refused(
                Code::Aborted,
                "VERSION_CONFLICT",
                "version_id"
            )),
            "v2"
        );
    }
}

#[tokio::test]
async fn a_202_is_no_success_until_the_echo() {
    let disputing: OnPublish = Box::new(|script, event| {
        script.send(&sync_error(&event["id"]));
        Some(202)
    });
    let hub = ScriptedHub::start(Script { on_publish: Some(disputing), ..with_report("v1", &[]) }).await;
    let bridge = hub.bridge(&["--upstream-timeout=3s"]);
    bridge.service().measure("v1", "o1").await.refused(Code::FailedPrecondition, "REJECTED_BY_HUB", "no such report");
    hub.script().on_publish = Some(Box::new(|_, _| Some(202)));
    bridge.service().measure("v1", "o1").await.refused(Code::Unavailable, "HUB_UNAVAILABLE", "unknown");
}

#[tokio::test]
async fn a_lost_reply_is_made_up_for_by_the_echo_or_by_a_retry_under_the_same_id() {
    let third_time_silently: OnPublish = Box::new(|script, event| match script.posted.len() {
        1 => None,
        2 => Some(503),
        _ => {
            script.send(&with(versioned(event, "v2"), "/event/context.priorVersionId", "v1"));
            None
        }
    });
    let hub = ScriptedHub::start(Script { on_publish: Some(third_time_silently), ..with_report("v1", &[]) }).await;
    assert_eq!(hub.bridge(&[]).service().measure("v1", "o1").await.unwrap().version_id, "v2");
    let posted = hub.script().posted.clone();
    assert_eq!(posted, vec![posted[0].clone(); 3]);
}

#[tokio::test]
async fn an_update_whose_echo_was_lost_is_never_called_a_conflict() {
    let applying_and_hanging_up: OnPublish = Box::new(|script, _| {
        if script.posted.len() > 1 {
            return Some(400);
        }
        script.context = report_context("v2", &["o1"]).to_string();
        script.sockets.clear();
        Some(202)
    });
    let hub = ScriptedHub::start(Script { on_publish: Some(applying_and_hanging_up), ..with_report("v1", &[]) }).await;
    hub.bridge(&[]).service().measure("v1", "o1").await.refused(Code::Unavailable, "HUB_UNAVAILABLE", "unknown");
}

#[tokio::test]
async fn a_lease_is_renewed_and_a_new_endpoint_loses_and_doubles_nothing() {
    let greeting = vec![json!({"hub.mode": "subscribe", "hub.lease_seconds": "1"})];
    let hub = ScriptedHub::start(Script { greeting, renews_with_new_endpoint: true, ..with_report("0", &[]) }).await;
    let bridge = hub.bridge(&[]);
    let (_, mut stream) = bridge.service().follow(&[]).await;
    let mut version = 0;
    while hub.script().forms_in_mode("unsubscribe").len() < 3 {
        assert!(version < 50_000, "the lease was never renewed");
        hub.script().send(&measured(&version.to_string(), &(version + 1).to_string(), "o1"));
        version += 1;
        assert!(matches!(stream.kind().await, Kind::Update(it) if it.version_id == version.to_string()));
    }
    let form = &hub.script().forms_in_mode("unsubscribe")[0];
    assert!(
        form["endpoint"].ends_with("/bind/0")
            && form["endpoint"] == form["hub.channel.endpoint"]
            && form.contains_key("hub.events")
    );
}

#[tokio::test]
async fn a_denial_ends_the_streams_unless_subscribing_again_cures_it() {
    let hub = ScriptedHub::start(Script::default()).await;
    let bridge = hub.bridge(&[]);
    let (_, mut stream) = bridge.service().follow(&[]).await;
    let denial = json!({"hub.mode": "denied", "hub.topic": TOPIC, "hub.reason": "the shift is over"});
    hub.script().send(&denial);
    assert_eq!(stream.state().await, StreamState::Reconnecting);
    stream.snapshot_then_live().await;

    hub.script().greeting = vec![denial.clone()];
    hub.script().send(&denial);
    stream.ending().await.refused(Code::FailedPrecondition, "REJECTED_BY_HUB", "the shift is over");
    assert!(!bridge.whole_log().await.contains("shift"));
}

#[tokio::test]
async fn a_plain_429_or_413_keeps_its_meaning() {
    for (status, reason) in [(429, "LIMIT_REACHED"), (413, "TOO_LARGE")] {
        let on_publish: OnPublish = Box::new(move |_, _| Some(status));
        let hub = ScriptedHub::start(Script { on_publish: Some(on_publish), ..Script::default() }).await;
        hub.bridge(&[]).service().open(typed_report()).await.refused(Code::ResourceExhausted, reason, "answered");
    }
}

#[tokio::test]
async fn malformed_and_oversize_frames_never_corrupt_a_snapshot() {
    let hub = ScriptedHub::start(with_report("v1", &["o1"])).await;
    let bridge = hub.bridge(&["--max-event-bytes=20KiB"]);
    let (before, mut stream) = bridge.service().follow(&[]).await;
    for frame in [
        "",
        "pong",
        "[1",
        "null",
        r#"{"event":7}"#,
        r#"{"event":{"hub.event":"Patient-op"#,
        &on("other", open_patient("p2")).to_string(),
    ] {
        hub.script().send_text(frame);
    }
    hub.script().send(&event("UserHibernate", json!([])));
    assert_eq!(stream.event().await.name, "UserHibernate");

    let half_good = with(measured("v1", "v2", "o2"), "/event/context/1/resource/entry/-", json!({}));
    hub.script().send(&half_good);
    assert_eq!(stream.snapshot().await, before);
    eventually(async || hub.script().acknowledgements.contains(&json!({"id": half_good["id"], "status": 400}))).await;

    let large = filler(50_000);
    hub.script().send(&large);
    eventually(async || hub.script().acknowledgements.contains(&json!({"id": large["id"], "status": 413}))).await;

    hub.script().send_text(&" ".repeat(9 << 20));
    assert_eq!(stream.state().await, StreamState::Reconnecting);
    assert_eq!(stream.snapshot_then_live().await, before);
    assert_eq!(stream.event().await.name, "SyncError");
    assert_eq!(issue(&hub.script().posted[0])["code"], "too-long");

    // Some other patient is now on the screen, and nothing says who.
    hub.script().context.clear();
    hub.script().send(&event("Patient-open", json!([])));
    assert!(matches!(stream.item().await.unwrap(), Item::Snapshot(it) if it.current_anchor.is_empty()));
}

#[tokio::test]
async fn an_accepted_open_whose_echo_was_lost_is_not_posted_over_the_users_next_one() {
    let accepting_and_moving_on: OnPublish = Box::new(|script, _| {
        script.context = json!({"context.type": "Patient", "context": [keyed("patient", patient("p2"))]}).to_string();
        script.sockets.clear();
        Some(202)
    });
    let hub = ScriptedHub::start(Script { on_publish: Some(accepting_and_moving_on), ..Script::default() }).await;
    hub.bridge(&[]).service().open(typed_report()).await.refused(Code::Unavailable, "HUB_UNAVAILABLE", "unknown");
    assert_eq!(hub.script().posted.len(), 1);
}

#[tokio::test]
async fn a_get_context_that_is_refused_or_unreadable_fails_and_is_logged() {
    let hub = ScriptedHub::start(with_report("v1", &[])).await;
    let bridge = hub.bridge(&[]);
    let _stream = bridge.service().follow(&[]).await;
    for (status, body, code, reason, words) in [
        (403, "no", Code::PermissionDenied, "FORBIDDEN", "403"),
        (302, "", Code::FailedPrecondition, "REJECTED_BY_HUB", "302"),
        (200, "<html>Sign in</html>", Code::FailedPrecondition, "REJECTED_BY_HUB", "not a FHIRcast context"),
        (
            200,
            r#"{"context.type":"Patient","context":[]}"#,
            Code::FailedPrecondition,
            "REJECTED_BY_HUB",
            "not a FHIRcast context",
        ),
    ] {
        hub.script().context_status = Some(status);
        hub.script().context = body.into();
        bridge.service().context("").await.refused(code, reason, words);
        eventually(async || bridge.log().contains(words)).await;
    }
    for status in [404, 405, 501] {
        hub.script().context_status = Some(status);
        assert_eq!(bridge.service().context("").await.unwrap().unwrap().anchor, REPORT);
    }
}

#[tokio::test]
async fn an_old_open_that_comes_again_is_not_passed_on() {
    let hub = ScriptedHub::start(Script::default()).await;
    let bridge = hub.bridge(&[]);
    let (_, mut stream) = bridge.service().follow(&[]).await;
    let (first, second) = (open_patient("p1"), with(open_patient("p2"), "/timestamp", "2026-03-01T09:00:05Z"));
    for frame in [&first, &second, &first, &event("UserHibernate", json!([]))] {
        hub.script().send(frame);
    }
    let currents = [stream.event().await, stream.event().await, stream.event().await].map(|it| it.current_anchor);
    assert_eq!(currents, ["Patient/p1", "Patient/p2", "Patient/p2"]);
}

#[tokio::test]
async fn a_hub_that_asks_for_time_gets_it() {
    let hub = ScriptedHub::start(Script { retry_after: Some("3600"), ..Script::default() }).await;
    let bridge = hub.bridge(&[]);
    let _stream = bridge.service().subscribe(on_topic()).await.unwrap();
    for _ in 0..2 {
        bridge.service().context("").await.refused(Code::Unavailable, "HUB_UNAVAILABLE", "503");
    }
    assert_eq!(hub.script().authorizations.len(), 1);
}

#[tokio::test]
async fn in_the_ira_profile_an_error_response_is_not_retried() {
    let hub = ScriptedHub::start(Script { on_publish: Some(Box::new(|_, _| Some(500))), ..Script::default() }).await;
    let bridge = hub.bridge(&["--upstream-profile=ira", "--upstream-events=Patient-open"]);
    bridge.service().open(typed_report()).await.refused(Code::Unavailable, "HUB_UNAVAILABLE", "500");
    assert_eq!(hub.script().posted.len(), 1);
    assert!(["DiagnosticReport-select", "SyncError"].iter().all(|it| hub.script().forms[0]["hub.events"].contains(it)));
}

#[tokio::test]
async fn a_close_or_an_open_is_not_posted_again_once_the_user_has_moved_on() {
    for closes in [true, false] {
        let failing_and_moving_on: OnPublish = Box::new(move |script, _| {
            script.send(&close_report("r1"));
            script.send(&open_report(if closes { "r1" } else { "r2" }, "p2"));
            Some(503)
        });
        let hub =
            ScriptedHub::start(Script { on_publish: Some(failing_and_moving_on), ..with_report("v1", &[]) }).await;
        let bridge = hub.bridge(&[]);
        let outcome = match closes {
            true => bridge.service().close(REPORT).await.map(drop),
            false => bridge.service().open(api::ContextResources { report: None, ..typed_report() }).await.map(drop),
        };
        outcome.refused(Code::Unavailable, "HUB_UNAVAILABLE", "moved on");
        assert_eq!(hub.script().posted.len(), 1);
    }
}

#[tokio::test]
async fn no_update_or_select_is_posted_again_while_another_patient_is_current() {
    for (selects, link_breaks) in [(false, false), (false, true), (true, false)] {
        let failing_and_moving_on: OnPublish = Box::new(move |script, _| {
            let open = open_report("r2", "p2");
            script.context = with(report_context("w1", &[]), "/context", open["event"]["context"].clone()).to_string();
            if link_breaks {
                script.sockets.clear()
            } else {
                script.send(&open)
            }
            Some(503)
        });
        let script = Script { on_publish: Some(failing_and_moving_on), ..with_report("v1", &[]) };
        let hub = ScriptedHub::start(script).await;
        let bridge = hub.bridge(&[]);
        let outcome = match selects {
            true => bridge.service().select(&[]).await.map(drop),
            false => bridge.service().measure("v1", "o1").await.map(drop),
        };
        outcome.refused(Code::Unavailable, "HUB_UNAVAILABLE", "moved on");
        bridge.service().measure("v1", "o2").await.refused(Code::FailedPrecondition, "CONTEXT_NOT_CURRENT", "patient");
        assert_eq!(hub.script().posted.len(), 1);
    }
}
