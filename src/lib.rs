//! A FHIRcast hub and bridge with a typed gRPC API.
//!
//! Most people run the `fhircast-sidecar` binary. The library has the gRPC client in [`api`], and
//! lets a program run the server itself:
//!
//! ```
//! use fhircast_sidecar::{Server, Settings, api};
//!
//! # #[tokio::main]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let flags = ["--http-addr=127.0.0.1:0", "--grpc-addr=127.0.0.1:0", "--admin-addr=127.0.0.1:0"];
//! let server = Server::start(Settings::from_flags(flags)?).await?;
//!
//! let address = format!("http://{}", server.grpc_address());
//! let mut client = api::session_service_client::SessionServiceClient::connect(address).await?;
//! let listed = client.list_sessions(api::ListSessionsRequest::default()).await?;
//! assert!(listed.into_inner().sessions.is_empty());
//!
//! server.shut_down().await;
//! # Ok(())
//! # }
//! ```

mod admin;
pub mod api;
mod auth;
mod budget;
mod check_hub;
mod cluster;
mod config;
mod delivery;
mod fhir;
mod files;
#[cfg(any(fuzzing, test))]
#[doc(hidden)]
pub mod fuzzing;
mod grpc;
mod history;
mod http;
mod hub;
mod inspector;
mod large;
mod net;
mod protocol;
mod server;
mod session;
mod telemetry;
mod upstream;
mod work;

#[doc(hidden)]
pub use check_hub::check_hub;
pub use config::{Settings, SettingsError};
pub use server::Server;
