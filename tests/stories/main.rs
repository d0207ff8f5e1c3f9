//! Stories of the product, told to the real binary over real sockets.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing)]

#[macro_use]
mod harness;

mod access;
mod check_hub;
mod clients;
mod conformance;
mod content;
mod contexts;
mod events;
mod examples;
mod findings_read;
mod findings_written;
mod gateways;
mod grpc_calls;
mod grpc_resources;
mod grpc_scopes;
mod grpc_streams;
mod guards;
mod history;
mod identity;
mod identity_providers;
mod inspector;
mod late_results;
mod limits;
mod manual;
mod memory_cap;
mod operations;
mod races;
mod real_clients;
mod replicas;
mod replicas_accounts;
mod replicas_scale;
mod replicas_setup;
mod replicas_storage;
mod saved_files;
mod settings;
mod subscriptions;
mod sync_errors;
mod tls;
mod upgrade;
mod upstream_credentials;
mod upstream_dialects;
mod upstream_link;
mod upstream_medplum;
mod work;
mod work_on_nats;
mod work_upstream;
mod wrong_patient;
