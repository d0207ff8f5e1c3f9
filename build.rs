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

    tonic_prost_build::configure().build_server(false).compile_fds(descriptors)?;
    Ok(())
}
