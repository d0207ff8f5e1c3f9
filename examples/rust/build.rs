//! Compiles the protos: from `proto/` in this folder, or else from the repository's.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let protos = if std::path::Path::new("proto").exists() { "proto" } else { "../../proto" };
    println!("cargo::rerun-if-changed={protos}");
    let descriptors = protox::compile(["fhircast/v1/work_service.proto"], [protos])?;
    Ok(tonic_prost_build::configure().build_server(false).compile_fds(descriptors)?)
}
