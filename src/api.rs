//! The gRPC API's messages and client, generated from `proto/`.

include!(concat!(env!("OUT_DIR"), "/fhircast.v1.rs"));
