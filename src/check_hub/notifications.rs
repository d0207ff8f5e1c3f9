//! Checks of who is sent an event, and what they are sent.

use jiff::{SignedDuration, Timestamp};
use serde_json::json;

use super::{
    Absent, Seen, checks,
    fixtures::{at, is_named, resource, text, with},
    require,
    session::Session,
    verdict,
};
use crate::hub::new_id;

checks! {
    H19 Shall sends_only_what_was_asked_for "Nothing comes unasked, or from another topic",
    H22 Shall takes_events_at_its_url "An event can be posted to hub.url",
    H23 Shall reaches_everyone "An event reaches each of its subscribers, with its id",
    H24 Stated keeps_the_context "A notification has its fields, and the context that was sent",
    H25 Stated keeps_the_time "Its timestamp is in UTC, and says when it happened",
    H26 Shall has_distinct_ids "No two notifications have one id",
    H27 Stated ignores_an_older_open "An older open that is sent again does not displace a newer one",
    H28 Shall keeps_the_case_of_keys "Context keys keep their letter case",
    H29 Stated passes_on_what_it_does_not_know "Proprietary events and extensions pass through",
    H31 Shall implies_opens "A subscriber of Patient-open gets one when a report opens",
    H32 Should implies_an_open_once "It gets no second one for the same patient",
}

async fn sends_only_what_was_asked_for(hub: &Session) -> Seen {
    let (closes, elsewhere) = (hub.join("Patient-close").await?, hub.join_with(&[("hub.topic", &new_id())]).await?);
    hub.publish(&hub.open_patient("a")).await?;
    require(closes.all("Patient-open").await.is_empty(), "a subscriber of Patient-close got Patient-open")?;
    require(elsewhere.all("Patient-open").await.is_empty(), "a subscriber of another topic got the event")?;
    Ok("neither happened".into())
}

async fn takes_events_at_its_url(hub: &Session) -> Seen {
    let mut taken = Vec::new();
    for content_type in ["application/json", "application/fhir+json"] {
        let open = hub.open_patient("a");
        if hub.post_as(hub.hub_url(), content_type, &open).await?.status < 400 {
            hub.witness().await?.hears_of(&open).await.or_fail(&format!("{content_type} was accepted and dropped"))?;
            taken.push(content_type);
        }
    }
    require(!taken.is_empty(), "it was refused")?;
    Ok(format!("as {}", taken.join(" and ")))
}

async fn reaches_everyone(hub: &Session) -> Seen {
    let (app, open) = (hub.join("Patient-open").await?, hub.open_patient("a"));
    hub.publish(&open).await?;
    let heard = app.hears("Patient-open").await.or_fail("one of two subscribers did not get it")?;
    require(at(&heard, "/id") == at(&open, "/id"), "it came with another id")?;
    Ok("both subscribers got it".into())
}

async fn keeps_the_context(hub: &Session) -> Seen {
    let open = hub.open_report("r", "a");
    let heard = hub.publish(&open).await?;
    for field in ["/id", "/event/hub.topic", "/event/context"] {
        require(at(&heard, field) == at(&open, field), format!("{field} was changed"))?;
    }
    Ok("it came as it was sent".into())
}

async fn keeps_the_time(hub: &Session) -> Seen {
    let heard = hub.publish(&hub.open_patient("a")).await?;
    let stated = text(&heard, "/timestamp");
    let is_now = stated
        .parse::<Timestamp>()
        .is_ok_and(|it| it.duration_until(Timestamp::now()).abs() < SignedDuration::from_mins(5));
    verdict(is_now && (stated.ends_with('Z') || stated.ends_with("+00:00")), format!("{stated:?}"))
}

async fn has_distinct_ids(hub: &Session) -> Seen {
    let app = hub.join("Patient-open").await?;
    let report = hub.publish(&hub.open_report("r", "a")).await?;
    let implied =
        app.all("Patient-open").await.pop().or_not_offered("the hub makes no notification of its own here")?;
    require(at(&implied, "/id") != at(&report, "/id"), "an implied open has the id of the report's open")?;
    Ok("an implied open has an id of its own".into())
}

async fn ignores_an_older_open(hub: &Session) -> Seen {
    let older = hub.open_patient("a");
    hub.publish(&older).await?;
    hub.publish(&hub.open_patient("b")).await?;
    hub.post(&older).await?;
    require(text(resource(&hub.context().await?.json, "patient"), "/id") == hub.id("b"), "the session went back")?;
    Ok("the newer patient stayed current".into())
}

async fn keeps_the_case_of_keys(hub: &Session) -> Seen {
    let open = with(hub.open_patient("a"), "/event/context/-", json!({"key": "checkHubNote", "data": {}}));
    let heard = hub.offer(&open).await?.or_not_offered("an unknown key was refused")?;
    require(!heard.to_string().contains("checkhubnote"), "a key was put in lower case")?;
    Ok("no key was changed".into())
}

async fn passes_on_what_it_does_not_know(hub: &Session) -> Seen {
    const NAME: &str = "org.example.checkhub";
    let (app, event) = (hub.join(NAME).await?, hub.event(NAME, json!([{"key": "extension", "data": {"test": true}}])));
    let status = hub.post(&event).await?.status;
    let heard = app
        .hears_of(&event)
        .await
        .filter(|it| is_named(it, NAME))
        .or_fail(&format!("status {status}, and it did not come"))?;
    require(at(&heard, "/event/context") == at(&event, "/event/context"), "its context was changed")?;
    Ok("it came as it was sent".into())
}

async fn implies_opens(hub: &Session) -> Seen {
    let app = hub.join("Patient-open").await?;
    hub.publish(&hub.open_report("r", "a")).await?;
    let implied = app.hears("Patient-open").await.or_fail("it got nothing, and would stay on another patient")?;
    require(text(resource(at(&implied, "/event"), "patient"), "/id") == hub.id("a"), "it got another patient")?;
    Ok("it got the report's patient".into())
}

async fn implies_an_open_once(hub: &Session) -> Seen {
    let app = hub.join("Patient-open").await?;
    hub.publish(&hub.open_report("r", "a")).await?;
    hub.publish(&hub.open_report("s", "a")).await?;
    let count = Some(app.all("Patient-open").await.len()).filter(|it| *it > 0).or_not_offered("it implies no opens")?;
    verdict(count == 1, format!("{count} for two reports"))
}
