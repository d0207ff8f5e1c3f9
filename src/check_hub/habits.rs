//! Probes of what real hubs are known to do, and that can put a result into the wrong report or lose it.

use serde_json::json;

use super::{
    Absent, Seen,
    app::QUIET,
    checks,
    fixtures::{observation, put, resource, text, with, without_entry},
    require,
    session::Session,
};

checks! {
    P01 Habit heeds_the_anchor_of_an_update "An update goes only to the report that it names",
    P02 Habit heeds_the_anchor_of_a_close "A close ends only the report that it names",
    P03 Habit unsubscribes_one "An unsubscribe leaves the other subscribers alone",
    P04 Habit heeds_the_patient_of_an_open "A report's id does not bring back another patient",
    P05 Habit checks_other_anchors_versions "Updates of a patient's context are checked too",
    P06 Habit keeps_precision "Decimals keep their precision",
    P07 Habit tells_types_apart "Resources of two types may have one id",
}

async fn heeds_the_anchor_of_an_update(hub: &Session) -> Seen {
    hub.versioned(&hub.open_report("r", "a")).await?;
    let version_of_the_other = hub.versioned(&hub.open_report("s", "b")).await?;
    let heard = hub.offer(&hub.measure("r", &version_of_the_other, "o1")).await?;
    require(heard.is_none(), "one that named another patient's report was applied on the current one's version")?;
    Ok("one that named another was refused".into())
}

async fn heeds_the_anchor_of_a_close(hub: &Session) -> Seen {
    hub.publish(&hub.open_report("r", "a")).await?;
    hub.publish(&hub.open_report("s", "b")).await?;
    hub.context().await?;
    hub.offer(&hub.close_report("r", "a")).await?;
    require(text(resource(&hub.context().await?.json, "report"), "/id") == hub.id("s"), "it ended the current one")?;
    Ok("the current one stayed".into())
}

async fn unsubscribes_one(hub: &Session) -> Seen {
    hub.unsubscribe(&hub.join("Patient-open").await?.endpoint, &[]).await?;
    let denial = hub.witness().await?.within(QUIET, |it| text(it, "/hub.mode") == "denied").await;
    require(denial.is_none() && !hub.witness().await?.closes_within(QUIET).await, "another subscriber was denied too")?;
    Ok("the other stayed".into())
}

async fn heeds_the_patient_of_an_open(hub: &Session) -> Seen {
    hub.publish(&hub.open_report("r", "a")).await?;
    hub.publish(&hub.open_report("s", "b")).await?;
    if hub.offer(&hub.open_report("r", "c")).await?.is_none() {
        return Ok("opening it for another patient was refused".into());
    }
    let is_right = text(resource(&hub.context().await?.json, "patient"), "/id") == hub.id("c");
    require(is_right, "subscribers were sent one patient, and get-context shows another")?;
    Ok("it has the patient that it was opened with".into())
}

async fn checks_other_anchors_versions(hub: &Session) -> Seen {
    let app = hub.join("Patient-update").await.ok().or_not_offered("Patient-update cannot be subscribed to")?;
    hub.versioned(&hub.open_patient("a")).await?;
    let stale = with(hub.measure("a", "stale", "o1"), "/event/hub.event", "Patient-update");
    let anchor = json!({"key": "patient", "reference": {"reference": format!("Patient/{}", hub.id("a"))}});
    hub.post(&with(without_entry(stale, "report"), "/event/context/-", anchor)).await?;
    require(app.all("Patient-update").await.is_empty(), "one with a stale version was passed on")?;
    Ok("a stale one did not go out".into())
}

async fn keeps_precision(hub: &Session) -> Seen {
    let version = hub.versioned(&hub.open_report("r", "a")).await?;
    let measured = with(observation("o1"), "/valueQuantity", json!({"value": "1.50"}));
    hub.publish(&hub.update("r", &version, [put(measured)])).await?;
    hub.content().await?;
    require(hub.context().await?.body.contains("1.50"), "1.50 became 1.5")?;
    Ok("1.50 stayed 1.50".into())
}

async fn tells_types_apart(hub: &Session) -> Seen {
    let version = hub.versioned(&hub.open_report("r", "a")).await?;
    let version = hub.versioned(&hub.measure("r", &version, "o1")).await?;
    hub.publish(&hub.update("r", &version, [put(json!({"resourceType": "BodyStructure", "id": "o1"}))])).await?;
    require(hub.content().await?.len() == 2, "one replaced the other")?;
    Ok("both were kept".into())
}
