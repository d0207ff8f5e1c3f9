//! TLS for a listener.

use std::{io, path::PathBuf, sync::Arc};

use aws_lc_rs::digest;
use rustls::{RootCertStore, ServerConfig, server::WebPkiClientVerifier, sign::SingleCertAndKey};
use tokio_rustls::TlsAcceptor;

use super::{Identity, pem, provider, text};
use crate::{files::Followed, net::Stream};

#[derive(Clone, Debug)]
pub struct ServerFiles {
    pub identity: Identity,
    /// Requires clients to show a certificate that one of these signed.
    pub client_ca: Option<PathBuf>,
    pub alpn: &'static [u8],
}

pub struct ServerTls(Followed<TlsAcceptor>);

impl ServerTls {
    pub fn load(files: ServerFiles) -> Result<Self, String> {
        let paths = files.identity.paths().into_iter().chain(files.client_ca.clone());
        Followed::new(paths, move || files.acceptor()).map(Self)
    }

    /// The secured stream, and the fingerprint of the client's certificate.
    pub(in crate::net) async fn accept(&self, stream: Stream) -> io::Result<(Stream, Option<Arc<str>>)> {
        let secured = self.0.get().accept(stream).await.inspect_err(warn_of_a_bad_certificate)?;
        let fingerprint = secured.get_ref().1.peer_certificates().and_then(<[_]>::first).map(|certificate| {
            let digest = digest::digest(&digest::SHA256, certificate);
            let hex: String = digest.as_ref().iter().take(8).map(|byte| format!("{byte:02x}")).collect();
            format!("sha256:{hex}").into()
        });
        Ok((Stream::new(secured), fingerprint))
    }
}

impl ServerFiles {
    fn acceptor(&self) -> Result<TlsAcceptor, String> {
        let builder =
            ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions().map_err(text)?;
        let builder = match &self.client_ca {
            Some(path) => {
                let mut roots = RootCertStore::empty();
                pem::add_roots(&mut roots, path)?;
                builder.with_client_cert_verifier(
                    WebPkiClientVerifier::builder_with_provider(roots.into(), provider()).build().map_err(text)?,
                )
            }
            None => builder.with_no_client_auth(),
        };
        let mut config = builder.with_cert_resolver(Arc::new(SingleCertAndKey::from(self.identity.read()?)));
        config.alpn_protocols = vec![self.alpn.to_vec()];
        Ok(Arc::new(config).into())
    }
}

/// The client is told only that it was refused.
fn warn_of_a_bad_certificate(error: &io::Error) {
    if let Some(rustls::Error::InvalidCertificate(cause)) = error.get_ref().and_then(|it| it.downcast_ref()) {
        tracing::warn!(%cause, "a client's certificate is refused; it must be signed by the CA, and not be a CA itself");
    }
}
