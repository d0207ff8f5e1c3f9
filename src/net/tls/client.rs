//! TLS for the connections that the sidecar makes.

use std::{path::Path, sync::Arc};

use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
    client::{
        ResolvesClientCert, Resumption, WebPkiServerVerifier,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_name,
    },
    pki_types::{CertificateDer, ServerName, UnixTime},
    sign::CertifiedKey,
};

use super::{Identity, pem, provider, text};
use crate::files::Followed;

/// Trusts the system's roots and those in `ca`.
pub fn client_config(ca: Option<&Path>, identity: Option<&Identity>) -> Result<ClientConfig, String> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    let builder =
        ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions().map_err(text)?;
    let builder = match ca {
        Some(path) => {
            let trust = Followed::of(path, move |path| Trust::read(roots.clone(), path))?;
            builder.dangerous().with_custom_certificate_verifier(Arc::new(trust))
        }
        None => builder.with_root_certificates(roots),
    };
    let mut config = match identity.cloned() {
        Some(it) => builder.with_client_cert_resolver(Arc::new(Followed::new(it.paths(), move || it.read())?)),
        None => builder.with_no_client_auth(),
    };
    // A resumed session would go by files that have since changed.
    config.resumption = Resumption::disabled();
    Ok(config)
}

#[derive(Clone)]
struct Trust {
    verifier: Arc<WebPkiServerVerifier>,
    listed: Arc<[CertificateDer<'static>]>,
}

impl Trust {
    fn read(mut roots: RootCertStore, ca: &Path) -> Result<Self, String> {
        let listed = pem::add_roots(&mut roots, ca)?.into();
        let verifier = WebPkiServerVerifier::builder_with_provider(roots.into(), provider()).build().map_err(text)?;
        Ok(Self { verifier, listed })
    }
}

impl ServerCertVerifier for Followed<Trust> {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let Trust { verifier, listed } = self.get();
        match verifier.verify_server_cert(shown, chain, name, ocsp, now) {
            // OpenSSL marks a self-signed certificate as a CA. Its dates have been checked before this is found.
            Err(Error::InvalidCertificate(CertificateError::Other(cause)))
                if format!("{cause:?}").contains("CaUsedAsEndEntity") && listed.contains(shown) =>
            {
                verify_server_name(&shown.try_into()?, name).map(|()| ServerCertVerified::assertion())
            }
            outcome => outcome,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        shown: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.get().verifier.verify_tls12_signature(message, shown, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        shown: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.get().verifier.verify_tls13_signature(message, shown, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.get().verifier.supported_verify_schemes()
    }
}

impl ResolvesClientCert for Followed<Arc<CertifiedKey>> {
    fn resolve(&self, _: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        Some(self.get())
    }

    fn has_certs(&self) -> bool {
        true
    }
}
