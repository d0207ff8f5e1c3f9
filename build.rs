//! Compiles `proto/` with protox, so that building needs no `protoc`.

use std::{env, error::Error, fs, path::PathBuf};

use prost::Message;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=proto");
    let out = PathBuf::from(env::var("OUT_DIR")?);

    // The descriptors keep their source info, so that reflection shows the comments.
    let descriptors =
        protox::compile(["fhircast/v1/session_service.proto", "fhircast/v1/work_service.proto"], ["proto"])?;
    fs::write(out.join("descriptors.bin"), descriptors.encode_to_vec())?;

    tonic_prost_build::configure().build_server(false).compile_fds(descriptors.clone())?;

    // The server is generated apart: it is private, and streams messages that are already encoded.
    fs::create_dir_all(out.join("server"))?;
    tonic_prost_build::configure()
        .build_client(false)
        .out_dir(out.join("server"))
        .extern_path(".fhircast.v1", "crate::api")
        .extern_path(".fhircast.v1.SubscribeResponse", "crate::grpc::stream::Encoded")
        .compile_fds(descriptors)?;
    Ok(())
}
