//! The shortest stories in which an application could be left on the wrong patient, unannounced.

use api::{StreamState, session_event::Kind};

use crate::harness::*;

const CHART: &str = "Patient-open,Patient-close,SyncError";

stories!([memory, replicas] {
    a_patient_whose_implied_open_was_refused_is_offered_again,
    a_resend_reaches_the_chart_that_refused_its_implied_open,
    a_chart_that_reconnects_ends_on_the_patient_that_came_back,
    a_patient_with_the_same_id_and_other_identifiers_is_offered_again,
    a_joiner_is_sent_nothing_about_another_patient,
    a_joiner_gets_the_open_that_the_others_last_got,
    an_open_is_moved_past_the_latest_close_or_logout,
    an_application_that_missed_a_change_of_patient_is_told,
    an_application_that_missed_no_change_of_patient_is_not_alarmed,
    missed_closes_and_replayed_opens_keep_their_order,
    an_open_that_is_written_anew_is_still_a_retry,
});

fn at(second: u8, event: Value) -> Value {
    with(event, "/timestamp", format!("2026-03-01T09:00:{second:02}.000Z"))
}

async fn a_patient_whose_implied_open_was_refused_is_offered_again(way: Way) {
    let hub = way.start(&[]).await;
    let (mut chart, mut other) = (hub.join(CHART).await, hub.join("SyncError").await);
    for (report, status) in [("r1", 409), ("r2", 302), ("r3", 200)] {
        hub.publish(&open_report(report, "b")).await;
        assert_eq!(headline(&chart.answer(json!(status)).await), "Patient-open b");
        if status != 200 {
            other.next().await;
        }
    }
    hub.publish(&open_report("r4", "b")).await;
    assert_eq!(chart.story().await, [""; 0]);
}

async fn a_resend_reaches_the_chart_that_refused_its_implied_open(way: Way) {
    let hub = way.start(&[]).await;
    let (mut chart, mut sender, open) = (hub.join(CHART).await, hub.join("SyncError").await, open_report("r1", "b"));
    let version = hub.publish_for_version(&open).await;
    let refused = chart.answer(json!(409)).await;
    sender.next().await;
    assert_eq!(hub.publish_for_version(&open).await, version);
    assert_eq!(chart.received().await, [refused]);
}

async fn a_chart_that_reconnects_ends_on_the_patient_that_came_back(way: Way) {
    let hub = way.start(&[]).await;
    let mut chart = hub.join(CHART).await;
    hub.publish(&at(1, open_patient("a"))).await;
    hub.publish(&at(2, open_report("r1", "b"))).await;
    assert_eq!(chart.story().await, ["Patient-open a", "Patient-open b"]);
    let endpoint = chart.close(Some(1000)).await;
    let back = at(3, open_report("r2", "a"));
    hub.publish(&back).await;
    let replay = hub.connect(&endpoint).await.received().await;
    assert_eq!(replay.iter().map(headline).collect::<Vec<_>>(), ["Patient-open a"]);
    assert_eq!(replay[0]["timestamp"], back["timestamp"]);
}

async fn a_joiner_is_sent_nothing_about_another_patient(way: Way) {
    let hub = way.start(&[]).await;
    for event in [open_patient("b"), open_report("r1", "a"), close_patient("a")] {
        hub.publish(&event).await;
    }
    assert_eq!(hub.join(CHART).await.story().await, [""; 0]);
    assert_eq!(hub.join("Patient-open,DiagnosticReport-open").await.story().await, ["DiagnosticReport-open r1"]);
}

async fn a_joiner_gets_the_open_that_the_others_last_got(way: Way) {
    let hub = way.start(&[]).await;
    let mut chart = hub.join("Patient-open").await;
    for events in [
        [open_patient("a"), open_report("r1", "a"), close_report("r1")],
        [open_report("r2", "b"), open_report("r3", "b"), close_report("r2")],
    ] {
        for event in events {
            hub.publish(&event).await;
        }
        let sent = chart.received().await;
        assert_eq!((sent.len(), &hub.join("Patient-open").await.received().await), (1, &sent));
    }
}

async fn an_open_is_moved_past_the_latest_close_or_logout(way: Way) {
    let hub = way.start(&[]).await;
    hub.publish(&at(1, open_report("r1", "a"))).await;
    let mut chart = hub.join(CHART).await;
    chart.next().await;
    for (second, ending) in [(9, close_report("r1")), (20, event("UserLogout", json!([])))] {
        hub.publish(&at(second, ending)).await;
        hub.publish(&at(second - 1, open_patient("b"))).await;
        assert_eq!(chart.next().await["timestamp"], format!("2026-03-01T09:00:{second:02}.001Z"));
    }
}

/// Shows a report of patient `b`, and is away while one of `patient` opens and closes.
async fn away_for_a_report_of(hub: &Hub, patient: &str) -> App {
    let mut reporting = hub.join("DiagnosticReport-open,DiagnosticReport-close").await;
    hub.publish(&open_report("r1", "b")).await;
    reporting.answer(json!(200)).await;
    let endpoint = reporting.close(Some(1000)).await;
    for event in [open_report("r2", patient), close_report("r2"), open_patient(patient)] {
        hub.publish(&event).await;
    }
    hub.connect(&endpoint).await
}

async fn an_application_that_missed_a_change_of_patient_is_told(way: Way) {
    let hub = way.start(&[]).await;
    let mut reporting = away_for_a_report_of(&hub, "a").await;
    assert_eq!(headline(&reporting.next().await), "DiagnosticReport-close r2");
    assert!(text(&issue(&reporting.next().await)["diagnostics"]).contains("change of patient"));
}

async fn an_application_that_missed_no_change_of_patient_is_not_alarmed(way: Way) {
    let hub = way.start(&[]).await;
    assert_eq!(away_for_a_report_of(&hub, "b").await.story().await, ["DiagnosticReport-close r2"]);

    let mut opens_only = hub.join("DiagnosticReport-open").await;
    for (report, patient) in [("r3", "b"), ("r4", "a")] {
        hub.publish(&open_report(report, patient)).await;
        opens_only.answer(json!(200)).await;
    }
    hub.publish(&close_report("r4")).await;
    opens_only.settle().await;
    assert_eq!(hub.connect(&opens_only.close(Some(1000)).await).await.story().await, [""; 0]);
}

async fn missed_closes_and_replayed_opens_keep_their_order(way: Way) {
    let hub = way.start(&[]).await;
    let endpoint = hub.join("Patient-open,DiagnosticReport-open,DiagnosticReport-close").await.close(Some(1000)).await;
    for event in [open_patient("a"), open_report("r1", "a"), close_report("r1"), open_report("r2", "a")] {
        hub.publish(&event).await;
    }
    assert_eq!(
        hub.connect(&endpoint).await.story().await,
        ["Patient-open a", "DiagnosticReport-close r1", "DiagnosticReport-open r2"]
    );
}

async fn an_open_that_is_written_anew_is_still_a_retry(way: Way) {
    let hub = way.start(&[]).await;
    let (mut chart, first) = (hub.join(CHART).await, open_patient("a"));
    hub.publish(&first).await;
    hub.publish(&open_patient("b")).await;
    let mut reordered = first.clone();
    reordered.sort_all_objects();
    hub.post_to("", format!("{reordered:#}")).await.accepted();
    assert_eq!(chart.story().await, ["Patient-open a", "Patient-open b"]);

    hub.publish(&at(5, first)).await;
    assert_eq!(chart.story().await, ["Patient-open a"]);
}

#[tokio::test]
async fn a_stream_that_a_snapshot_has_moved_is_implied_its_first_patient_again() {
    let client = Hub::start(&[]);
    let proxy = Proxy::to(client.nodes[0].http_address()).await;
    let sidecar = Sidecar::start(&["--upstream", &format!("http://{}/fhircast", proxy.address)]);
    let (_, mut stream) = sidecar.service().follow(&["Patient-open"]).await;
    client.publish(&open_patient("a")).await;
    stream.event().await;
    proxy.set(Link::Cut);
    assert_eq!(stream.state().await, StreamState::Reconnecting);
    client.publish(&open_patient("b")).await;
    proxy.set(Link::Up);
    assert_eq!(stream.snapshot_then_live().await.current_anchor, "Patient/b");

    client.publish(&open_report("r2", "a")).await;
    assert!(
        matches!(stream.kind().await, Kind::Open(it) if it.implied && it.context.as_ref().unwrap().anchor == "Patient/a")
    );
}

#[tokio::test]
#[ignore = "needs nats-server, which scripts/test installs"]
async fn a_refusal_while_nats_is_out_of_reach_is_told_once_it_is_back() {
    let nats = Nats::start(1, "").await;
    let proxy = Proxy::to(&nats.servers[0].address).await;
    let (steady, cut_off) = (nats.replica(&[]).await, Sidecar::start(&["--nats-url", &proxy.address]));
    cut_off.until_ready().await;
    let (mut chart, mut other) =
        (cut_off.client().join_as("chart", CHART).await, steady.client().join("SyncError").await);
    steady.client().publish(&open_patient("a")).await;
    let open = chart.next().await;
    proxy.set(Link::Cut);
    assert_eq!(blame(&chart.next().await)[2], "hub");
    chart.send(&json!({"id": open["id"], "status": 409})).await;
    // The rejection of this shows that the answer before it has been read.
    chart.send(&open_patient("b")).await;
    chart.next().await;
    proxy.set(Link::Up);
    assert_eq!(blame(&other.next().await)[..3], [&text(&open["id"]), "Patient-open", "chart"]);
}

async fn a_patient_with_the_same_id_and_other_identifiers_is_offered_again(way: Way) {
    let hub = way.start(&[]).await;
    let mut chart = hub.join(CHART).await;
    for (id, system) in [("r1", "urn:oid:2.999.1"), ("r2", "urn:oid:2.999.2"), ("r3", "urn:oid:2.999.2")] {
        let patient = with(patient("1"), "/identifier/0/system", system);
        hub.publish(&event("DiagnosticReport-open", json!([keyed("report", report(id)), keyed("patient", patient)])))
            .await;
    }
    assert_eq!(chart.story().await, ["Patient-open 1"; 2]);
}
