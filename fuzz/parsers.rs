//! One binary for all targets, since each takes minutes to link. `FUZZ_TARGET` names the one to run.

#![no_main]

use std::sync::LazyLock;

use fhircast_sidecar::fuzzing;

static TARGET: LazyLock<fn(&[u8])> = LazyLock::new(|| {
    let name = std::env::var("FUZZ_TARGET").unwrap_or_default();
    let target = fuzzing::TARGETS.iter().find(|(known, _)| *known == name);
    target.expect("FUZZ_TARGET must name a folder of fuzz/seeds").1
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| TARGET(input));
