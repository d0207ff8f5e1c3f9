//! How a replica reaches NATS, and what it refuses to run on.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use nkeys::KeyPair;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};

use crate::harness::*;

async fn is_blocked_by(replica: &Sidecar, cause: &str) {
    eventually(async || replica.admin_page("/readyz").await.body.contains(cause)).await;
    replica.client().post(&open_patient("p1")).await.refused(503, "HUB_UNAVAILABLE", "NATS");
}

#[tokio::test]
#[ignore = "needs nats-server, which scripts/test installs"]
async fn prefixes_keep_hubs_apart_and_each_stream_has_its_number_of_copies() {
    let nats = Nats::start(3, "").await;
    let usual = Sidecar::start(&["--nats-url", &nats.url()]);
    let other = nats.replica(&["--nats-prefix=staging", "--nats-replicas=1"]).await;
    usual.until_ready().await;
    usual.client().publish(&open_patient("p1")).await;
    assert_eq!(other.service().list().await, []);

    let staging = nats.jetstream().await.get_stream("staging").await.unwrap();
    assert_eq!((nats.info().await.config.num_replicas, staging.cached_info().config.num_replicas), (3, 1));
}

#[tokio::test]
#[ignore = "needs nats-server, which scripts/test installs"]
async fn somebody_elses_stream_is_left_alone() {
    let nats = Nats::start(1, "").await;
    nats.jetstream().await.create_stream("fhircast").await.unwrap();
    is_blocked_by(&Sidecar::start(&["--nats-url", &nats.url()]), "choose another --nats-prefix").await;
}

#[tokio::test]
async fn a_server_whose_compare_and_set_is_unsafe_is_refused() {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let replica = Sidecar::start(&["--nats-url", &listener.local_addr().unwrap().to_string()]);
    let old_server = async {
        let (reading, mut writing) = listener.accept().await.unwrap().0.into_split();
        let greeting = json!({"version": "2.10.29", "max_payload": 1 << 20, "proto": 1, "headers": true});
        writing.write_all(format!("INFO {greeting}\r\n").as_bytes()).await.unwrap();
        let mut lines = BufReader::new(reading).lines();
        while let Some(line) = lines.next_line().await.unwrap() {
            if line == "PING" {
                writing.write_all(b"PONG\r\n").await.unwrap();
            }
        }
    };
    tokio::select! {
        () = old_server => panic!("the replica hung up"),
        () = is_blocked_by(&replica, "version 2.10.29, whose compare-and-set is not safe") => {}
    }
}

#[tokio::test]
#[ignore = "needs nats-server, which scripts/test installs"]
async fn each_kind_of_login_works_and_no_secret_is_printed() {
    let (files, user) = (Files::new(), KeyPair::new_user());
    let (secret, seed) = (files.write("secret", "hunter2\n"), files.write("seed", user.seed().unwrap()));
    let (operator, credentials) = operator_mode(&user);
    let credentials = files.write("user.creds", credentials);
    let logins: [(String, &[&str]); 4] = [
        ("authorization { token: hunter2 }".into(), &["--nats-token-file", &secret]),
        (
            "authorization { user: hub, password: hunter2 }".into(),
            &["--nats-user=hub", "--nats-password-file", &secret],
        ),
        (format!("authorization {{ users: [{{ nkey: {} }}] }}", user.public_key()), &["--nats-nkey-file", &seed]),
        (operator, &["--nats-credentials-file", &credentials]),
    ];
    for (config, flags) in logins {
        let nats = Nats::start(1, &config).await;
        let admitted = nats.replica(&[flags, &["--log-level=trace"]].concat()).await;
        admitted.client().publish(&open_patient("p1")).await;
        let refused = Sidecar::start(&["--nats-url", &format!("nats://hub:hunter3@{}", nats.servers[0].address)]);
        is_blocked_by(&refused, "authorization violation").await;
        assert!(!(admitted.whole_log().await + &refused.whole_log().await).contains("hunter"));
    }
}

#[tokio::test]
#[ignore = "needs nats-server, which scripts/test installs"]
async fn tls_works_with_a_private_ca_and_a_client_certificate() {
    let authority = Authority::new();
    let (server, client) = (authority.issue("nats"), authority.issue("replica"));
    let tls = format!(
        "tls {{ cert_file: {:?}, key_file: {:?}, ca_file: {:?}, verify: true }}",
        server.cert, server.key, authority.ca
    );
    let nats = Nats::start(1, &tls).await;
    let identity = ["--nats-tls-cert", &client.cert, "--nats-tls-key", &client.key];
    let replica = nats.replica(&[&identity[..], &["--nats-ca", &authority.ca]].concat()).await;
    replica.client().publish(&open_patient("p1")).await;

    is_blocked_by(&Sidecar::start(&[&identity[..], &["--nats-url", &nats.url()]].concat()), "certificate").await;
}

/// A server's configuration for decentralised JWT authentication, and the `.creds` file of `user`.
fn operator_mode(user: &KeyPair) -> (String, String) {
    let jwt = |subject: &KeyPair, issuer: &KeyPair, nats: Value| {
        let claims =
            json!({"sub": subject.public_key(), "iss": issuer.public_key(), "nats": with(nats, "/version", 2)});
        let parts = [json!({"typ": "JWT", "alg": "ed25519-nkey"}), claims];
        let signed = parts.map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
        format!("{signed}.{}", BASE64_URL_SAFE_NO_PAD.encode(issuer.sign(signed.as_bytes()).unwrap()))
    };
    let (operator, system, account) = (KeyPair::new_operator(), KeyPair::new_account(), KeyPair::new_account());
    let unlimited = json!({"subs": -1, "data": -1, "payload": -1, "conn": -1, "disk_storage": -1, "streams": -1});
    let config = format!(
        "operator: {}\nsystem_account: {}\nresolver: MEMORY\nresolver_preload: {}",
        jwt(&operator, &operator, json!({"type": "operator"})),
        system.public_key(),
        json!({
            system.public_key(): jwt(&system, &operator, json!({"type": "account"})),
            account.public_key(): jwt(&account, &operator, json!({"type": "account", "limits": unlimited})),
        }),
    );
    let block = |name, text| format!("-----BEGIN {name}-----\n{text}\n------END {name}------\n");
    let token = jwt(user, &account, with(unlimited, "/type", "user"));
    (config, block("NATS USER JWT", token) + &block("USER NKEY SEED", user.seed().unwrap()))
}
