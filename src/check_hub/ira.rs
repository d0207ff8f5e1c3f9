//! Checks of what IHE's Integrated Reporting Applications profile adds.

use serde_json::{Value, json};

use super::{
    Absent, Seen,
    app::QUIET,
    checks,
    fixtures::{at, delete, items, put, text, with, without_entry},
    require,
    session::Session,
    subscriptions::unknown_endpoint,
    sync_errors::{after_answering, after_silence, issue},
    verdict,
};
use crate::hub::new_id;

checks! {
    I16 Stated reports_silence "No answer in time causes a SyncError",
    I01 Shall refuses_bad_forms "Another channel type, or no topic, events or name, is 400",
    I02 Shall takes_any_event_name "A subscription may name any event",
    I03 Shall knows_its_endpoints "An unknown endpoint takes no socket",
    I04 Shall refuses_incomplete_events "An event with no timestamp, id or event is 400",
    I05 Shall refuses_unknown_topics "An event on a topic that nobody subscribed to is 400",
    I06 Shall refuses_incomplete_opens "An open with no report, patient or study is 400",
    I07 Shall knows_what_is_open "An update, select or close of what is not open is 409",
    I08 Shall refuses_incomplete_closes "A close with no report is 400",
    I09 Shall is_empty_after_a_close "After a close the current context is empty",
    I10 Shall refuses_bad_updates "An update with no report or updates, or a stale version, is 400",
    I11 Shall guards_the_patient "Deleting the patient, or changing its number, is 400",
    I12 Shall ignores_unknown_selections "A select of an unknown resource is 206, and an incomplete one 400",
    I13 Shall refuses_bad_unsubscribes "An unsubscribe with no topic, or no endpoint of its own, is 400",
    I15 Shall keeps_a_refused_context "A refusal leaves the context as it is",
    I17 Shall words_its_sync_errors "A SyncError is information, with its three codings in order",
    I19 Shall reports_a_broken_socket "A broken socket causes a SyncError",
    I20 Shall refuses_bad_sync_errors "A SyncError with no OperationOutcome is 400",
    I21 Shall shares_content "Content sharing and get-context are offered",
}

/// Each is a description and an event, which must get `status`.
async fn all_get<const N: usize>(hub: &Session, status: u16, events: [(&str, Value); N]) -> Seen {
    for (what, event) in events {
        let got = hub.post(&event).await?.status;
        require(got == status, format!("{what} got {got}"))?;
    }
    Ok(format!("status {status}"))
}

async fn reports_silence(hub: &Session) -> Seen {
    after_silence(hub).await?.1.or_fail("13 s of silence caused none")?;
    Ok("it caused one".into())
}

async fn refuses_bad_forms(hub: &Session) -> Seen {
    for change in [("hub.channel.type", "other"), ("hub.topic", ""), ("hub.events", ""), ("subscriber.name", "")] {
        let status = hub.form(&[change]).await?.status;
        require(status == 400, format!("a bad {} got {status}", change.0))?;
    }
    Ok("status 400".into())
}

async fn takes_any_event_name(hub: &Session) -> Seen {
    let status = hub.form(&[("hub.events", "org.example.checkhub")]).await?.status;
    verdict(status == 202, format!("status {status}"))
}

async fn knows_its_endpoints(hub: &Session) -> Seen {
    if let Ok(app) = hub.connect(&unknown_endpoint(hub).await?, String::new()).await {
        require(app.closes_within(QUIET).await, "its socket stayed open")?;
    }
    Ok("it took none".into())
}

async fn refuses_incomplete_events(hub: &Session) -> Seen {
    for field in ["/timestamp", "/id", "/event"] {
        let status = hub
            .post_as(hub.hub_url(), "application/json", &with(hub.close_patient("a"), field, Value::Null))
            .await?
            .status;
        require(status == 400, format!("one with no {field} got {status}"))?;
    }
    Ok("status 400".into())
}

async fn refuses_unknown_topics(hub: &Session) -> Seen {
    all_get(hub, 400, [("it", with(hub.open_report("r", "a"), "/event/hub.topic", &*new_id()))]).await
}

async fn refuses_incomplete_opens(hub: &Session) -> Seen {
    all_get(hub, 400, ["report", "patient", "study"].map(|key| ("one", without_entry(hub.open_report("r", "a"), key))))
        .await
}

async fn knows_what_is_open(hub: &Session) -> Seen {
    let version = hub.versioned(&hub.open_report("r", "a")).await?;
    let events = [
        ("an update", hub.measure("s", &version, "o1")),
        ("a select", hub.select("s")),
        ("a close", hub.close_report("s", "a")),
    ];
    all_get(hub, 409, events).await
}

async fn refuses_incomplete_closes(hub: &Session) -> Seen {
    hub.publish(&hub.open_report("r", "a")).await?;
    let close = || hub.close_report("r", "a");
    let no_id = with(close(), "/event/context/0/resource/id", Value::Null);
    all_get(hub, 400, [("one with no report", without_entry(close(), "report")), ("one with no id", no_id)]).await
}

async fn is_empty_after_a_close(hub: &Session) -> Seen {
    hub.publish(&hub.open_report("r", "a")).await?;
    hub.publish(&hub.close_report("r", "a")).await?;
    let shown = text(&hub.context().await?.json, "/context.type").to_owned();
    verdict(shown.is_empty(), format!("its type is {shown:?}"))
}

async fn refuses_bad_updates(hub: &Session) -> Seen {
    let stale = hub.versioned(&hub.open_report("r", "a")).await?;
    let version = hub.versioned(&hub.measure("r", &stale, "o1")).await?;
    let [no_report, no_updates] = ["report", "updates"].map(|key| without_entry(hub.measure("r", &version, "o2"), key));
    let events = [
        ("one with no report", no_report),
        ("one with no updates", no_updates),
        ("a stale one", hub.measure("r", &stale, "o2")),
    ];
    all_get(hub, 400, events).await
}

async fn guards_the_patient(hub: &Session) -> Seen {
    let version = hub.versioned(&hub.open_report("r", "a")).await?;
    let renumbered = put(with(hub.patient("a"), "/identifier/0/value", "another"));
    let edits = [("deleting", delete(&format!("Patient/{}", hub.id("a")))), ("changing", renumbered)];
    all_get(hub, 400, edits.map(|(what, entry)| (what, hub.update("r", &version, [entry])))).await
}

async fn ignores_unknown_selections(hub: &Session) -> Seen {
    hub.publish(&hub.open_report("r", "a")).await?;
    all_get(hub, 400, ["report", "select"].map(|key| ("an incomplete one", without_entry(hub.select("r"), key))))
        .await?;
    all_get(hub, 206, [("an unknown resource", hub.select("r"))]).await
}

async fn refuses_bad_unsubscribes(hub: &Session) -> Seen {
    let (app, unknown) = (hub.join("Patient-open").await?, unknown_endpoint(hub).await?);
    for (endpoint, changes) in [(&*app.endpoint, &[("hub.topic", "")][..]), ("", &[]), (&unknown, &[])] {
        let status = hub.unsubscribe(endpoint, changes).await?.status;
        require(status == 400, format!("one got {status}"))?;
    }
    Ok("status 400".into())
}

async fn keeps_a_refused_context(hub: &Session) -> Seen {
    after_answering(hub, json!(409)).await?.1.or_fail("a refusal caused no SyncError")?;
    require(text(&hub.context().await?.json, "/context.type") == "DiagnosticReport", "the context went away")?;
    Ok("it stayed".into())
}

async fn words_its_sync_errors(hub: &Session) -> Seen {
    let (app, heard) = after_answering(hub, json!(409)).await?;
    let heard = heard.or_fail("a refusal caused no SyncError")?;
    let codes = Vec::from_iter(items(issue(&heard), "/details/coding").iter().map(|it| text(it, "/code")));
    let is_in_order = matches!(codes[..], [_, name, who, ..] if name.eq_ignore_ascii_case("DiagnosticReport-open") && who == app.name);
    require(is_in_order, "its codings are not the event's id, its name and the subscriber")?;
    // FHIRcast 3.0.0 asks for a warning.
    let severity = at(issue(&heard), "/severity");
    verdict(severity == "information" || severity == "warning", format!("its severity is {severity}"))
}

async fn reports_a_broken_socket(hub: &Session) -> Seen {
    hub.join("Patient-open").await?.close(None).await;
    hub.witness().await?.hears("syncerror").await.or_fail("it caused none")?;
    Ok("it caused one".into())
}

async fn refuses_bad_sync_errors(hub: &Session) -> Seen {
    all_get(hub, 400, [("it", without_entry(hub.sync_error(), "operationoutcome"))]).await
}

async fn shares_content(hub: &Session) -> Seen {
    let shared = async { hub.versioned(&hub.open_report("r", "a")).await.and(hub.content().await) };
    shared.await.ok().or_fail("there is no version, or no content")?;
    Ok("both are".into())
}
