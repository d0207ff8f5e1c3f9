//! Flags, variables and the file.

use std::process::Command;

use crate::harness::*;

/// The problems that `--check` reports. It binds nothing.
pub fn problems(command: &mut Command) -> Vec<String> {
    let output = command.arg("--check").output().unwrap();
    let problems: Vec<_> =
        String::from_utf8(output.stderr).unwrap().lines().skip(1).map(|it| it.trim().into()).collect();
    assert_eq!(output.status.code(), Some(if problems.is_empty() { 0 } else { 2 }));
    problems
}

#[test]
fn a_flag_beats_the_variable_which_beats_the_file() {
    let files = Files::new();
    let config = files.write(
        "config.toml",
        "base_path = '/file'\nmax-sessions = 5\ncors-origin = ['https://a.example']\nallow-anonymous = false",
    );
    let path = |command: &mut Command| {
        Sidecar::spawn(command.args(ON_LOOPBACK).env("FHIRCAST_CONFIG", &config))
            .url
            .rsplit('/')
            .next()
            .unwrap()
            .to_owned()
    };
    assert_eq!(path(&mut binary()), "file");
    assert_eq!(path(binary().env("FHIRCAST_BASE_PATH", "/variable")), "variable");
    assert_eq!(path(binary().env("FHIRCAST_BASE_PATH", "/variable").args(["--base-path", "/flag"])), "flag");
}

#[test]
fn every_bad_setting_is_reported_in_one_run_and_no_value_is_quoted() {
    let files = Files::new();
    let config = files.write("config.toml", "max-sesions = 5\nprofile = 'hunter2'");
    let mut command = binary();
    command.env("FHIRCAST_MAX_EVENT_BYTES", "hunter2").env("FHIRCAST_ALLOW_ANONYMOUS", "hunter2");
    command.args([
        "--config",
        &config,
        "--ack-timeout",
        "10",
        "--htp-addr",
        "hunter2",
        "--public-url=https://u:hunter2@a.example",
    ]);
    command.args([
        "--cors-origin=*",
        "--jwt-issuer=i",
        "--http-tls-cert=missing.pem",
        "--http-tls-key=missing.key",
        "--max-lease",
    ]);
    let problems = problems(&mut command);
    let named = [
        "--htp-addr is not a flag; did you mean --http-addr?",
        "--ack-timeout must be a time",
        "FHIRCAST_ALLOW_ANONYMOUS",
        "--cors-origin",
        "FHIRCAST_MAX_EVENT_BYTES",
        "--max-lease needs a value",
        "`max-sesions` in the file is not a setting",
        "`profile` in the file must be one of standard, ira",
        "--public-url",
        "--jwt-issuer",
        "--http-tls-cert: cannot read",
    ];
    assert_eq!(problems.len(), named.len(), "{problems:#?}");
    assert!(
        problems.iter().zip(named).all(|(problem, start)| problem.starts_with(start) && !problem.contains("hunter2")),
        "{problems:#?}"
    );
}

#[test]
fn a_listener_beyond_loopback_needs_protection_or_an_opt_out() {
    let exposed =
        |flags: &[&str]| problems(binary().args(["--http-addr=0.0.0.0:8080", "--grpc-addr=[::]:50051"]).args(flags));
    let unprotected = exposed(&[]);
    assert!(unprotected[0].contains("--allow-anonymous") && unprotected[1].contains("--allow-anonymous-grpc"));
    assert_eq!(exposed(&["--allow-anonymous", "--allow-anonymous-grpc"]), [""; 0]);

    let authority = Authority::new();
    let served = authority.issue("grpc");
    let tls =
        ["--grpc-tls-cert", &served.cert, "--grpc-tls-key", &served.key, "--jwks-url=https://issuer.example/keys"];
    assert_eq!(exposed(&[&tls[..], &Issuer::CLAIM_FLAGS].concat()), unprotected[1..]);
    assert_eq!(exposed(&[&tls[..], &Issuer::CLAIM_FLAGS, &["--grpc-client-ca", &authority.ca]].concat()), [""; 0]);
}

#[test]
fn a_port_that_is_taken_is_named() {
    let first = Sidecar::start(&[]);
    let second = binary().args(ON_LOOPBACK).args(["--grpc-addr", &first.grpc]).output().unwrap();
    assert_eq!(second.status.code(), Some(1));
    assert!(
        String::from_utf8(second.stderr).unwrap().contains(&format!("cannot listen on {} (--grpc-addr)", first.grpc))
    );
}

#[test]
fn a_variable_that_is_no_setting_is_pointed_out() {
    let variables = [("FHIRCAST_UPSTREAM_URL", "hunter2"), ("FHIRCAST_HUB_SERVICE_HOST", "10.0.0.1")];
    let log = String::from_utf8(binary().envs(variables).arg("--check").output().unwrap().stderr).unwrap();
    assert!(log.contains(r#"names="FHIRCAST_UPSTREAM_URL""#) && !log.contains("hunter2"), "{log}");
}

#[test]
fn an_empty_list_of_scopes_does_not_grant_them_all() {
    let files = Files::new();
    let problems = problems(binary().args(["--config", &files.write("config.toml", "grpc-scopes = []")]));
    assert!(problems.len() == 1 && problems[0].contains("`grpc-scopes` in the file needs a value"), "{problems:#?}");
}
