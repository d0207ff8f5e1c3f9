//! Checks of what the others are told when a subscriber does not follow.

use std::time::Duration;

use serde_json::{Value, json};
use tokio_websockets::CloseCode;

use super::{
    Absent, Seen,
    app::{App, PATIENCE},
    checks,
    fixtures::{at, is_named, items, resource, text},
    require,
    session::Session,
};

checks! {
    H37 Shall drops_the_unresponsive "A subscriber that is reported as silent is unsubscribed",
    H33 Shall reports_refusals "An answer of 4xx or 5xx causes a SyncError, and 2xx does not",
    H34 Stated reports_other_statuses "So does any other status that is not 2xx",
    H35 Shall explains_a_sync_error "A SyncError names the event and the subscriber",
    H36 Shall relays_sync_errors "A subscriber's SyncError goes to those who asked for them",
    H38 Shall lets_subscribers_leave "Closing a socket with 1000 or 1001 causes no SyncError",
}

/// A subscriber answers an open with `status`. Returns it, and the SyncError about that.
pub async fn after_answering(hub: &Session, status: Value) -> Seen<(App, Option<Value>)> {
    let (app, open) = (hub.join("DiagnosticReport-open,syncerror").await?, hub.open_report("r", "a"));
    app.answer_with(Some(status));
    hub.publish(&open).await?;
    let is_about_it = |frame: &Value| is_named(frame, "syncerror") && frame.to_string().contains(text(&open, "/id"));
    let heard = hub.witness().await?.within(PATIENCE / 2, is_about_it).await;
    app.answer_with(Some(json!(200)));
    Ok((app, heard))
}

/// A subscriber answers one open, and not the next. Returns it, and the SyncError about that.
pub async fn after_silence(hub: &Session) -> Seen<(App, Option<Value>)> {
    let app = hub.join("Patient-open").await?;
    hub.publish(&hub.open_patient("a")).await?;
    app.hears("Patient-open").await;
    app.answer_with(None);
    hub.publish(&hub.open_patient("b")).await?;
    Ok((app, hub.witness().await?.within(Duration::from_secs(13), |it| is_named(it, "syncerror")).await))
}

pub fn issue(sync_error: &Value) -> &Value {
    at(resource(at(sync_error, "/event"), "operationoutcome"), "/issue/0")
}

async fn drops_the_unresponsive(hub: &Session) -> Seen {
    let (app, heard) = after_silence(hub).await?;
    heard.or_not_offered("13 s of silence caused no SyncError")?;
    require(app.closes_within(PATIENCE).await, "its socket stayed open")?;
    Ok("its socket was closed".into())
}

async fn reports_refusals(hub: &Session) -> Seen {
    for (status, is_a_refusal) in [(json!(202), false), (json!(409), true), (json!("500"), true)] {
        let is_reported = after_answering(hub, status.clone()).await?.1.is_some();
        require(is_reported == is_a_refusal, format!("{status} caused {}", if is_reported { "one" } else { "none" }))?;
    }
    Ok("409 and \"500\" caused one, and 202 none".into())
}

async fn reports_other_statuses(hub: &Session) -> Seen {
    after_answering(hub, json!(302)).await?.1.or_fail("302 caused none")?;
    Ok("302 caused one".into())
}

async fn explains_a_sync_error(hub: &Session) -> Seen {
    let heard = after_answering(hub, json!(409)).await?.1.or_not_offered("a refusal caused no SyncError")?;
    let issue = issue(&heard);
    require(["warning", "information"].contains(&text(issue, "/severity")), "its severity is wrong")?;
    require(
        text(issue, "/code") == "processing" && !text(issue, "/diagnostics").is_empty(),
        "it lacks its code or diagnostics",
    )?;
    for name in ["/eventid", "/eventname", "/subscriber"] {
        require(
            items(issue, "/details/coding").iter().any(|it| text(it, "/system").contains(name)),
            format!("it lacks {name}"),
        )?;
    }
    Ok("it has diagnostics and the three codings".into())
}

async fn relays_sync_errors(hub: &Session) -> Seen {
    let app = hub.join("Patient-open").await?;
    hub.publish(&hub.sync_error()).await?;
    require(app.all("syncerror").await.is_empty(), "it also went to one that did not ask")?;
    Ok("it went to them alone".into())
}

async fn lets_subscribers_leave(hub: &Session) -> Seen {
    for code in [CloseCode::NORMAL_CLOSURE, CloseCode::GOING_AWAY] {
        hub.join("Patient-open").await?.close(Some(code)).await;
    }
    require(hub.witness().await?.all("syncerror").await.is_empty(), "it caused one")?;
    Ok("neither did".into())
}
