//! Checks of subscribing and unsubscribing.

use std::time::Duration;

use super::{
    Absent, Seen,
    app::{PATIENCE, QUIET},
    checks,
    fixtures::{at, text, with},
    require,
    session::Session,
    verdict,
};
use crate::hub::new_id;

checks! {
    H06 Shall takes_a_form "A subscription gets 202 and an endpoint, as JSON",
    H07 Shall has_unguessable_endpoints "Endpoints differ, by a long random part",
    H08 Shall refuses_incomplete_forms "A form with no mode, topic or events is refused",
    H09 Should explains_a_refusal "So is one with no channel type, and the hub says why",
    H10 Shall confirms "The first frame confirms the topic, the events and the lease",
    H11 Shall delivers_once "An event that is named twice is delivered once",
    H12 Shall ignores_letter_case "Event names match in any letter case",
    H13 Shall replaces_events "Subscribing again with the endpoint replaces the events",
    H14 Shall ends_a_lease "The socket closes when its lease ends",
    H16 Shall denies_fully "A denial names the topic and the events",
    H17 Shall brings_a_joiner_up_to_date "A joiner gets the latest open, and none that was closed",
    H20 Shall unsubscribes "An unsubscribe is answered, and ends the socket and the endpoint",
    H21 Shall refuses_a_bad_unsubscribe "An unsubscribe of an unknown endpoint is refused",
}

/// An endpoint of the hub's own form, which it has not given out.
pub async fn unknown_endpoint(hub: &Session) -> Seen {
    let known = &hub.witness().await?.endpoint;
    Ok(format!("{}/{}", known.rsplit_once('/').unwrap_or_default().0, new_id()))
}

async fn takes_a_form(hub: &Session) -> Seen {
    let reply = hub.form(&[]).await?;
    let holds = reply.status == 202 && reply.content_type.starts_with("application/json") && reply.endpoint().is_some();
    verdict(holds, format!("status {}, as {:?}", reply.status, reply.content_type))
}

async fn has_unguessable_endpoints(hub: &Session) -> Seen {
    let [one, other] = [hub.form(&[]).await?, hub.form(&[]).await?].map(|it| it.endpoint().unwrap_or_default());
    let differing = one.chars().zip(other.chars()).filter(|(a, b)| a != b).count();
    verdict(differing >= 12, format!("two endpoints differ in {differing} characters"))
}

async fn refuses_incomplete_forms(hub: &Session) -> Seen {
    for field in ["hub.mode", "hub.topic", "hub.events"] {
        let status = hub.form(&[(field, "")]).await?.status;
        require(status >= 400, format!("one with no {field} got {status}"))?;
    }
    Ok("all three were refused".into())
}

async fn explains_a_refusal(hub: &Session) -> Seen {
    let reply = hub.form(&[("hub.channel.type", "")]).await?;
    verdict(
        reply.status >= 400 && !reply.body.is_empty(),
        format!("status {}, with {} bytes", reply.status, reply.body.len()),
    )
}

async fn confirms(hub: &Session) -> Seen {
    let frame = hub.join("Patient-open").await?.first_frame().await;
    require(text(&frame, "/hub.mode") == "subscribe", "the first frame is no confirmation")?;
    require(text(&frame, "/hub.topic") == &*hub.address.topic, "it lacks the topic")?;
    require(text(&frame, "/hub.events").eq_ignore_ascii_case("Patient-open"), "it lacks the events")?;
    let lease = at(&frame, "/hub.lease_seconds").as_u64().or_fail("it lacks hub.lease_seconds as a number")?;
    Ok(format!("a lease of {lease} s"))
}

async fn delivers_once(hub: &Session) -> Seen {
    let app = hub.join("Patient-open,Patient-open").await?;
    hub.publish(&hub.open_patient("a")).await?;
    let count = app.all("Patient-open").await.len();
    verdict(count == 1, format!("{count} delivered"))
}

async fn ignores_letter_case(hub: &Session) -> Seen {
    let app = hub.join("patient-OPEN").await?;
    hub.publish(&with(hub.open_patient("a"), "/event/hub.event", "PATIENT-open")).await?;
    app.hears("Patient-open").await.or_fail("patient-OPEN did not get PATIENT-open")?;
    Ok("patient-OPEN got PATIENT-open".into())
}

async fn replaces_events(hub: &Session) -> Seen {
    let app = hub.join("Patient-open").await?;
    let again =
        [("hub.events", "Patient-close"), ("hub.channel.endpoint", &app.endpoint), ("subscriber.name", &app.name)];
    require(hub.form(&again).await?.is_success(), "it was refused")?;
    hub.publish(&hub.open_patient("a")).await?;
    hub.publish(&hub.close_patient("a")).await?;
    app.hears("Patient-close").await.or_fail("the new event did not come")?;
    require(app.all("Patient-open").await.is_empty(), "the old event still came")?;
    Ok("only the new event came".into())
}

async fn ends_a_lease(hub: &Session) -> Seen {
    let app = hub.join_with(&[("hub.lease_seconds", "2")]).await?;
    let lease = at(&app.first_frame().await, "/hub.lease_seconds").as_u64().filter(|it| *it <= 5);
    let lease = lease.or_not_offered("the hub grants no lease that is short enough to wait for")?;
    require(
        app.closes_within(Duration::from_secs(lease) + PATIENCE).await,
        format!("it outlasted a lease of {lease} s"),
    )?;
    Ok(format!("it closed after a lease of {lease} s"))
}

async fn denies_fully(hub: &Session) -> Seen {
    let app = hub.join("Patient-open").await?;
    hub.unsubscribe(&app.endpoint, &[]).await?;
    let denial = app.denial().await.or_not_offered("no denial was sent")?;
    require(
        text(&denial, "/hub.topic") == &*hub.address.topic && at(&denial, "/hub.events").is_string(),
        "one is missing",
    )?;
    Ok("both are there".into())
}

async fn brings_a_joiner_up_to_date(hub: &Session) -> Seen {
    let open = hub.publish(&hub.open_patient("a")).await?;
    let replayed =
        hub.join("Patient-open").await?.hears("Patient-open").await.or_fail("a joiner was not sent the open")?;
    require(at(&replayed, "/timestamp") == at(&open, "/timestamp"), "it came with another timestamp")?;
    hub.publish(&hub.close_patient("a")).await?;
    require(
        hub.join("Patient-open").await?.all("Patient-open").await.is_empty(),
        "a joiner was sent a closed patient",
    )?;
    Ok("the open came with its timestamp, and not after its close".into())
}

async fn unsubscribes(hub: &Session) -> Seen {
    let app = hub.join("Patient-open").await?;
    let reply = hub.unsubscribe(&app.endpoint, &[]).await?;
    require(reply.status == 202 && reply.endpoint().is_some(), format!("status {}, or no endpoint", reply.status))?;
    require(app.denial().await.is_some() && app.closes_within(PATIENCE).await, "no denial and close followed")?;
    if let Ok(again) = hub.connect(&app.endpoint, app.name).await {
        require(again.closes_within(QUIET).await, "the endpoint still takes a socket")?;
    }
    Ok("202, a denial and a close".into())
}

async fn refuses_a_bad_unsubscribe(hub: &Session) -> Seen {
    let status = hub.unsubscribe(&unknown_endpoint(hub).await?, &[]).await?.status;
    verdict(status >= 400, format!("status {status}"))
}
