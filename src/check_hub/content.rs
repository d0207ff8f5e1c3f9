//! Checks of get-context and of sharing content.

use futures_util::future::try_join_all;
use serde_json::json;

use super::{
    Absent, Seen, checks,
    fixtures::{at, delete, items, observation, put, resource, text, with},
    require,
    session::Session,
    verdict,
};

checks! {
    H39 Shall shows_the_context_as_opened "Get-context has the type, the version and the context as opened",
    H40 Shall shows_nothing_after_a_close "It is empty once the current context has closed",
    H41 Shall shows_content "It has the content, as one Bundle of type collection",
    H43 Shall assigns_versions "Each open gets a new version",
    H44 Shall refuses_stale_updates "An update with a stale version, or none, is refused",
    H45 Shall broadcasts_updates "An update goes out with a new version, the prior one and its Bundle",
    H46 Shall updates_atomically "One bad entry leaves everything unchanged",
    H47 Shall lets_one_racer_win "Of updates that race on one version, one wins",
    H48 Shall puts_and_deletes "PUT adds and replaces, and DELETE removes",
    H49 Should keeps_content_while_open "A suspended context keeps its content, and a close discards it",
}

async fn shows_the_context_as_opened(hub: &Session) -> Seen {
    let (open, changed) = (hub.open_report("r", "a"), with(hub.report("r", "a"), "/status", "final"));
    if let Ok(version) = hub.versioned(&open).await {
        hub.offer(&hub.update("r", &version, [put(changed)])).await?;
    }
    let shown = hub.context().await?.json;
    require(text(&shown, "/context.type") == "DiagnosticReport", "it has another type")?;
    require(at(&shown, "/context.versionId").is_string(), "it has no version")?;
    require(*resource(&shown, "report") == hub.report("r", "a"), "the report is not as it was opened")?;
    Ok("all three are there".into())
}

async fn shows_nothing_after_a_close(hub: &Session) -> Seen {
    for event in [hub.open_report("r", "a"), hub.open_report("s", "b"), hub.close_report("s", "b")] {
        hub.publish(&event).await?;
    }
    let shown = hub.context().await?.json;
    let is_empty = text(&shown, "/context.type").is_empty() && resource(&shown, "patient").is_null();
    verdict(is_empty, format!("its type is {:?}", text(&shown, "/context.type")))
}

async fn shows_content(hub: &Session) -> Seen {
    let version = hub.versioned(&hub.open_report("r", "a")).await?;
    hub.publish(&hub.measure("r", &version, "o1")).await?;
    let shown = hub.context().await?.json;
    let (bundle_type, entries) =
        (text(resource(&shown, "content"), "/type"), items(resource(&shown, "content"), "/entry"));
    let holds = bundle_type == "collection" && matches!(entries, [entry] if at(entry, "/request").is_null());
    verdict(holds, format!("type {bundle_type:?}, with {} of 1 resources", entries.len()))
}

async fn assigns_versions(hub: &Session) -> Seen {
    let first = hub.versioned(&hub.open_report("r", "a")).await?;
    require(hub.versioned(&hub.open_report("s", "b")).await? != first, "two opens got the same")?;
    Ok("two opens got two".into())
}

async fn refuses_stale_updates(hub: &Session) -> Seen {
    let stale = hub.versioned(&hub.open_report("r", "a")).await?;
    hub.publish(&hub.measure("r", &stale, "o1")).await?;
    require(hub.offer(&hub.measure("r", &stale, "o2")).await?.is_none(), "a stale one went out")?;
    let bare = with(hub.measure("r", "", "o3"), "/event/context.versionId", json!(null));
    require(hub.offer(&bare).await?.is_none(), "one with no version went out")?;
    Ok("both were refused".into())
}

async fn broadcasts_updates(hub: &Session) -> Seen {
    let prior = hub.versioned(&hub.open_report("r", "a")).await?;
    let update = hub.measure("r", &prior, "o1");
    let heard = hub.publish(&update).await?;
    require(!["", &prior].contains(&text(&heard, "/event/context.versionId")), "it has no new version")?;
    require(text(&heard, "/event/context.priorVersionId") == prior, "it lacks the prior version")?;
    let [sent, came] = [&update, &heard].map(|it| text(resource(at(it, "/event"), "updates"), "/id"));
    require(sent == came, "its Bundle has another id")?;
    Ok("all three are there".into())
}

async fn updates_atomically(hub: &Session) -> Seen {
    let version = hub.versioned(&hub.open_report("r", "a")).await?;
    let entries = [put(observation("o1")), json!({"request": {"method": "PUT"}})];
    require(hub.offer(&hub.update("r", &version, entries)).await?.is_none(), "a PUT with no resource went out")?;
    require(hub.content().await?.is_empty(), "the good entry was applied")?;
    require(text(&hub.context().await?.json, "/context.versionId") == version, "the version changed")?;
    Ok("nothing changed".into())
}

async fn lets_one_racer_win(hub: &Session) -> Seen {
    let version = hub.versioned(&hub.open_report("r", "a")).await?;
    let racers = ["o1", "o2", "o3", "o4"].map(|id| hub.measure("r", &version, id));
    let winners = try_join_all(racers.iter().map(|it| hub.offer(it))).await?.into_iter().flatten().count();
    verdict(winners == 1, format!("{winners} of 4 won"))
}

async fn puts_and_deletes(hub: &Session) -> Seen {
    let version = hub.versioned(&hub.open_report("r", "a")).await?;
    let version = hub.versioned(&hub.update("r", &version, ["o1", "o2"].map(|id| put(observation(id))))).await?;
    let replacement = with(observation("o1"), "/status", "final");
    hub.publish(&hub.update("r", &version, [put(replacement.clone()), delete("Observation/o2")])).await?;
    require(hub.content().await? == [replacement], "get-context shows something else")?;
    Ok("get-context shows the outcome".into())
}

async fn keeps_content_while_open(hub: &Session) -> Seen {
    let version = hub.versioned(&hub.open_report("r", "a")).await?;
    for event in [hub.measure("r", &version, "o1"), hub.open_report("s", "b"), hub.open_report("r", "a")] {
        hub.publish(&event).await?;
    }
    require(hub.content().await?.len() == 1, "a resumed context had lost its content")?;
    hub.publish(&hub.close_report("r", "a")).await?;
    hub.offer(&hub.open_report("r", "a")).await?.or_not_offered("a closed report cannot be opened again")?;
    require(hub.content().await?.is_empty(), "content outlasted its close")?;
    Ok("both hold".into())
}
