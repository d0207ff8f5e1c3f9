//! `fhircast-sidecar check-hub`: what somebody else's hub does, as seen from outside.
//!
//! Each check gets a [`session`] of its own on a random topic, with an [`app`] that witnesses the hub's
//! broadcasts. Rows that begin with H are FHIRcast's, those with I are IHE's, and those with P probe
//! [`habits`] that no text forbids. The [`report`] ends with what a service can rely on.

mod app;
mod content;
mod discovery;
mod fixtures;
mod habits;
mod ira;
mod notifications;
mod report;
mod session;
mod subscriptions;
mod sync_errors;

use std::{sync::Arc, time::Duration};

use futures_util::{StreamExt, future::LocalBoxFuture, stream};
use report::Report;
use session::{Session, Target};
use tokio::time::{Instant, timeout_at};

use crate::{config::Settings, protocol::Profile, upstream::HubClient};

/// What is left of 30 s is for closing and unsubscribing.
const TIME: Duration = Duration::from_secs(26);
const AT_ONCE: usize = 16;

#[derive(Clone, Copy, PartialEq)]
enum Level {
    Shall,
    Should,
    /// Stated with no keyword.
    Stated,
    Habit,
}

struct Check {
    id: &'static str,
    level: Level,
    /// What holds if it passes.
    claim: &'static str,
    run: for<'a> fn(&'a Session) -> LocalBoxFuture<'a, Seen>,
}

/// What a check saw.
type Seen<T = String> = Result<T, Miss>;

#[derive(Clone, Debug)]
enum Miss {
    Failed(String),
    NotOffered(String),
}

/// Each line is an id, a level, a function of a [`Session`], and a claim.
macro_rules! checks {
    ($($id:ident $level:ident $run:ident $claim:literal,)+) => {
        pub(super) const CHECKS: &[super::Check] = &[$(super::Check {
            id: stringify!($id),
            level: super::Level::$level,
            claim: $claim,
            run: |session| Box::pin($run(session)),
        }),+];
    };
}
use checks;

/// Passes or fails, with the same account of what was seen.
fn verdict(holds: bool, seen: impl Into<String>) -> Seen {
    if holds { Ok(seen.into()) } else { Err(Miss::Failed(seen.into())) }
}

fn require(holds: bool, otherwise: impl Into<String>) -> Seen<()> {
    verdict(holds, otherwise).map(drop)
}

trait Absent<T> {
    fn or_fail(self, seen: &str) -> Seen<T>;
    fn or_not_offered(self, seen: &str) -> Seen<T>;
}

impl<T> Absent<T> for Option<T> {
    fn or_fail(self, seen: &str) -> Seen<T> {
        self.ok_or_else(|| Miss::Failed(seen.into()))
    }

    fn or_not_offered(self, seen: &str) -> Seen<T> {
        self.ok_or_else(|| Miss::NotOffered(seen.into()))
    }
}

/// Returns the report and whether every SHALL holds, or else why the checks could not run.
pub async fn check_hub(settings: Settings, as_json: bool) -> Result<(String, bool), String> {
    let upstream =
        settings.upstreams.into_iter().find(|it| it.name.is_empty()).ok_or("check-hub needs --upstream URL")?;
    if upstream.hub.takes_caller_credentials {
        return Err("check-hub has no caller whose token it could forward; use --upstream-token-file".into());
    }
    let (deadline, is_ira) = (Instant::now() + TIME, upstream.upstream.profile == Profile::Ira);
    let target = timeout_at(deadline, Target::find(HubClient::new(upstream.upstream))).await;
    let target = Arc::new(target.unwrap_or_else(|_| Err("the hub does not answer".into()))?);

    // The two that wait for a hub to lose its patience come first.
    let lists = [sync_errors::CHECKS, if is_ira { ira::CHECKS } else { &[] }, subscriptions::CHECKS];
    let checks =
        lists.into_iter().chain([notifications::CHECKS, discovery::CHECKS, content::CHECKS, habits::CHECKS]).flatten();
    let run = async |check: &'static Check| {
        let session = Session::new(target.clone(), check.id);
        let checked = timeout_at(deadline, async {
            session.witness().await?;
            (check.run)(&session).await
        })
        .await;
        let _ = timeout_at(deadline + Duration::from_secs(3), session.clean_up()).await;
        (check, checked.unwrap_or_else(|_| Err(Miss::Failed("the hub took too long".into()))))
    };
    let report = Report::new(stream::iter(checks).map(run).buffer_unordered(AT_ONCE).collect().await, &target);
    Ok((if as_json { report.to_json() } else { report.to_text() }, report.has_passed()))
}
