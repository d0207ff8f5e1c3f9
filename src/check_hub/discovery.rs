//! Checks of the hub's address and its well-known document.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde_json::Value;

use super::{
    Absent, Seen, checks,
    fixtures::{at, items, text},
    require,
    session::Session,
    verdict,
};
use crate::net::is_loopback_name;

checks! {
    H01 Shall is_encrypted "The hub and its endpoints use TLS",
    H02 Shall has_a_document "The well-known document lists events and WebSocket support",
    H03 Should states_its_version "It has the FHIRcast version, and agrees with itself",
    H04 Stated grants_what_it_lists "Each listed event can be subscribed to",
    H05 Should owns_up_to_suspended_updates "It says so if it takes updates to a suspended context",
    H15 Shall ends_a_lease_with_its_token "A lease is no longer than the token's life",
}

async fn document(hub: &Session) -> Seen<Value> {
    Some(hub.document().await?).filter(|it| it.is_success()).map(|it| it.json).or_not_offered("there is no document")
}

async fn is_encrypted(hub: &Session) -> Seen {
    let endpoint = hub
        .hub_url()
        .join(&hub.form(&[]).await?.endpoint().unwrap_or_default())
        .ok()
        .or_fail("the endpoint is no URL")?;
    let plain =
        Vec::from_iter([hub.hub_url(), endpoint].into_iter().filter(|it| !["https", "wss"].contains(&it.scheme())));
    require(
        plain.iter().all(|it| it.host_str().is_some_and(is_loopback_name)),
        "patient data would travel in the clear",
    )?;
    Ok(if plain.is_empty() { "https and wss" } else { "no TLS, but on loopback" }.into())
}

async fn has_a_document(hub: &Session) -> Seen {
    let reply = hub.document().await?;
    require(
        reply.is_success() && reply.content_type.starts_with("application/json"),
        format!("status {}, and no JSON", reply.status),
    )?;
    let (count, sockets) = (items(&reply.json, "/eventsSupported").len(), at(&reply.json, "/websocketSupport") == true);
    verdict(count > 0 && sockets, format!("{count} events, and websocketSupport is {sockets}"))
}

async fn states_its_version(hub: &Session) -> Seen {
    let document = document(hub).await?;
    let [old, new] = ["/getCurrentSupport", "/capabilities/supportsGetCurrentContext"].map(|it| at(&document, it));
    require(old.is_null() || new.is_null() || old == new, "getCurrentSupport disagrees with capabilities")?;
    let version = text(&document, "/fhircastVersion");
    verdict(!version.is_empty(), format!("fhircastVersion is {version:?}"))
}

async fn grants_what_it_lists(hub: &Session) -> Seen {
    let document = document(hub).await?;
    let listed = Vec::from_iter(items(&document, "/eventsSupported").iter().filter_map(Value::as_str));
    let granted = text(&hub.join(&listed.join(",")).await?.first_frame().await, "/hub.events").to_ascii_lowercase();
    let count = listed.iter().filter(|it| granted.split(',').any(|name| name.trim().eq_ignore_ascii_case(it))).count();
    verdict(count == listed.len(), format!("{count} of {} were confirmed", listed.len()))
}

async fn owns_up_to_suspended_updates(hub: &Session) -> Seen {
    let version = hub.versioned(&hub.open_report("r", "a")).await?;
    hub.publish(&hub.open_report("s", "b")).await?;
    hub.offer(&hub.measure("r", &version, "o1"))
        .await?
        .or_not_offered("it refuses them while another patient is current")?;
    let says_so = at(&hub.document().await?.json, "/capabilities/supportsNonCurrentContextUpdates") == true;
    verdict(says_so, format!("it took one, and supportsNonCurrentContextUpdates is {says_so}"))
}

async fn ends_a_lease_with_its_token(hub: &Session) -> Seen {
    let life = tokens_life(hub).await.or_not_offered("no token that states its expiry was given")?;
    let app = hub.join_with(&[("hub.lease_seconds", &(life + 3600).to_string())]).await?;
    let lease = at(&app.first_frame().await, "/hub.lease_seconds").as_i64().or_not_offered("no lease is stated")?;
    verdict(lease <= life + 30, format!("a lease of {lease} s, for a token of {life} s"))
}

async fn tokens_life(hub: &Session) -> Option<i64> {
    let settings = &hub.target.client.settings;
    let token = settings.credentials.authorization(&settings.net.http, &hub.address, None).await.ok()??;
    let claims: Value = serde_json::from_slice(&BASE64_URL_SAFE_NO_PAD.decode(token.split('.').nth(1)?).ok()?).ok()?;
    Some(i64::from(u32::try_from(at(&claims, "/exp").as_u64()?).ok()?) - jiff::Timestamp::now().as_second())
}
