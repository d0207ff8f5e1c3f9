//! Starts sidecars, and plays the applications and services around them.

mod app;
mod faulty;
mod findings;
mod fixtures;
mod history;
mod hub;
mod issuer;
mod mock;
mod modelled;
mod modelled_contexts;
mod nats;
mod pki;
mod proxy;
mod scripted;
mod service;
mod sidecar;
mod work;
mod work_history;

use std::time::Duration;

pub use app::*;
pub use faulty::*;
pub use fhircast_sidecar::api;
pub use findings::*;
pub use fixtures::*;
pub use history::*;
pub use hub::*;
pub use issuer::*;
pub use mock::*;
pub use modelled::*;
pub use nats::*;
pub use pki::*;
pub use proxy::*;
pub use scripted::*;
pub use serde_json::{Value, json};
pub use service::*;
pub use sidecar::*;
pub use work::*;
pub use work_history::*;

/// Only a test that fails waits this long.
pub const PATIENCE: Duration = Duration::from_secs(30);

#[track_caller]
pub fn soon<T>(future: impl Future<Output = T>) -> impl Future<Output = T> {
    let caller = std::panic::Location::caller();
    async move { tokio::time::timeout(PATIENCE, future).await.unwrap_or_else(|_| panic!("waited in vain at {caller}")) }
}

#[track_caller]
pub fn eventually(mut condition: impl AsyncFnMut() -> bool) -> impl Future<Output = ()> {
    soon(async move {
        while !condition().await {
            tokio::time::sleep(Duration::from_millis(25)).await;
        }
    })
}

/// Makes tests of stories: one for each of the listed ways to run.
macro_rules! stories {
    ([$($way:ident),+] $stories:tt) => { $(stories!($way $stories);)+ };
    (memory {$($story:ident),+ $(,)?}) => {
        mod memory { $(#[tokio::test] async fn $story() { super::$story(super::Way::Memory).await })+ }
    };
    (bridge {$($story:ident),+ $(,)?}) => {
        mod bridge { $(#[tokio::test] async fn $story() { super::$story(super::Way::Bridge).await })+ }
    };
    (medplum {$($story:ident),+ $(,)?}) => {
        stories!(@modelled old_medplum OldMedplum $($story)+);
        stories!(@modelled medplum Medplum $($story)+);
    };
    (versions_only {$($story:ident),+ $(,)?}) => { stories!(@modelled versions_only VersionsOnly $($story)+); };
    (@modelled $name:ident $model:ident $($story:ident)+) => {
        mod $name { $(
            #[tokio::test]
            async fn $story() { super::$story(super::Way::BridgeTo(super::Model::$model)).await }
        )+ }
    };
    (replicas {$($story:ident),+ $(,)?}) => {
        mod replicas { $(
            #[tokio::test]
            #[ignore = "needs nats-server, which scripts/test installs"]
            async fn $story() { super::$story(super::Way::Replicas).await }
        )+ }
    };
}
