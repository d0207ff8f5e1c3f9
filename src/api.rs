//! The gRPC API's messages and client, generated from `proto/`.

#![allow(clippy::large_enum_variant)]

include!(concat!(env!("OUT_DIR"), "/fhircast.v1.rs"));
