//! TLS for listeners and for clients. Both follow their [`pem`] files as those change.

mod client;
pub mod pem;
mod server;

use std::sync::Arc;

pub use client::client_config;
pub use pem::Identity;
pub use server::{ServerFiles, ServerTls};

fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    rustls::crypto::aws_lc_rs::default_provider().into()
}

fn text(error: impl ToString) -> String {
    error.to_string()
}
