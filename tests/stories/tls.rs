//! TLS on both listeners.

use std::sync::Arc;

use futures_util::StreamExt;
use tokio::net::TcpStream;
use tokio_rustls::{TlsConnector, client::TlsStream};

use crate::harness::*;

async fn secure(address: String, tls: rustls::ClientConfig) -> std::io::Result<TlsStream<TcpStream>> {
    TlsConnector::from(Arc::new(tls)).connect("127.0.0.1".try_into().unwrap(), TcpStream::connect(address).await?).await
}

#[tokio::test]
async fn fhircast_is_served_over_tls_and_follows_its_certificate_files() {
    let (old, new) = (Authority::new(), Authority::new());
    let served = old.issue("hub");
    let sidecar = Sidecar::start(&["--http-tls-cert", &served.cert, "--http-tls-key", &served.key]);
    let mut client = Client::of([sidecar.url.clone()]);
    client.http = http_trusting(tls_trusting(Some(&old), None));
    let endpoint = client.subscribe(&[]).await;
    assert!(endpoint.starts_with("wss://"));
    let stream = secure(sidecar.http_address().into(), tls_trusting(Some(&old), None)).await.unwrap();
    let (mut socket, _) =
        tokio_websockets::ClientBuilder::new().uri(&endpoint).unwrap().connect_on(stream).await.unwrap();

    let is_trusted_by =
        async |authority| secure(sidecar.http_address().into(), tls_trusting(Some(authority), None)).await.is_ok();
    let renewed = new.issue("hub");
    std::fs::copy(&renewed.cert, &served.cert).unwrap();
    eventually(async || is_trusted_by(&old).await && sidecar.log().contains("keeping the last good")).await;
    std::fs::copy(&renewed.key, &served.key).unwrap();
    eventually(async || is_trusted_by(&new).await).await;

    client.publish(&open_patient("p1")).await;
    for expected in ["hub.lease_seconds", "MRN-p1"] {
        assert!(soon(socket.next()).await.unwrap().unwrap().as_text().unwrap().contains(expected));
    }
}

#[tokio::test]
async fn grpc_takes_only_clients_with_a_certificate_from_its_ca() {
    let (ours, other) = (Authority::new(), Authority::new());
    let served = ours.issue("grpc");
    let sidecar =
        Sidecar::start(&["--grpc-tls-cert", &served.cert, "--grpc-tls-key", &served.key, "--grpc-client-ca", &ours.ca]);
    let call = async |identity: Option<Issued>| {
        let (address, mut tls) = (sidecar.grpc.clone(), tls_trusting(Some(&ours), identity.as_ref()));
        tls.alpn_protocols = vec![b"h2".into()];
        let connect = tower::service_fn(move |_| {
            let stream = secure(address.clone(), tls.clone());
            async move { stream.await.map(hyper_util::rt::TokioIo::new) }
        });
        let channel = tonic::transport::Endpoint::from_static("http://sidecar").connect_with_connector_lazy(connect);
        Service { channel, ..sidecar.service() }.context("").await
    };
    assert!(call(None).await.is_err());
    assert!(call(Some(other.issue("client"))).await.is_err());
    assert!(sidecar.service().context("").await.is_err());
    call(Some(ours.issue("client"))).await.unwrap();
    let log = sidecar.whole_log().await;
    assert!(log.matches("audit").count() == 1 && log.contains(r#"who="sha256:"#), "{log}");
}
