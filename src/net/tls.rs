//! TLS for listeners and for clients, from PEM files.

use std::{
    fs, io,
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use aws_lc_rs::digest;
use parking_lot::Mutex;
use rustls::{
    ClientConfig, RootCertStore, ServerConfig,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    server::WebPkiClientVerifier,
};
use tokio_rustls::TlsAcceptor;

use super::Stream;

/// A certificate chain and its private key.
#[derive(Clone, Debug)]
pub struct Identity {
    pub certificate: PathBuf,
    pub key: PathBuf,
}

#[derive(Clone, Debug)]
pub struct ServerFiles {
    pub identity: Identity,
    /// Requires clients to show a certificate that one of these signed.
    pub client_ca: Option<PathBuf>,
    pub alpn: &'static [u8],
}

/// A listener's TLS, which follows its files as they change.
pub struct ServerTls {
    files: ServerFiles,
    loaded: Mutex<Loaded>,
}

struct Loaded {
    acceptor: TlsAcceptor,
    stamps: Vec<Option<(SystemTime, u64)>>,
    checked: Instant,
}

impl ServerTls {
    const CHECK_INTERVAL: Duration = Duration::from_millis(500);

    pub fn load(files: &ServerFiles) -> Result<Self, String> {
        let loaded = Loaded { stamps: files.stamps(), acceptor: files.acceptor()?, checked: Instant::now() };
        Ok(Self { files: files.clone(), loaded: Mutex::new(loaded) })
    }

    /// The secured stream, and the fingerprint of the client's certificate.
    pub(super) async fn accept(&self, stream: Stream) -> io::Result<(Stream, Option<Arc<str>>)> {
        let secured = self.current().accept(stream).await?;
        let fingerprint = secured.get_ref().1.peer_certificates().and_then(<[_]>::first).map(|certificate| {
            let digest = digest::digest(&digest::SHA256, certificate);
            let hex: String = digest.as_ref().iter().take(8).map(|byte| format!("{byte:02x}")).collect();
            format!("sha256:{hex}").into()
        });
        Ok((Stream::new(secured), fingerprint))
    }

    fn current(&self) -> TlsAcceptor {
        let mut loaded = self.loaded.lock();
        if loaded.checked.elapsed() >= Self::CHECK_INTERVAL {
            loaded.checked = Instant::now();
            let stamps = self.files.stamps();
            if stamps != loaded.stamps {
                loaded.stamps = stamps;
                // A certificate and its key are seldom replaced in the same instant.
                match self.files.acceptor() {
                    Ok(acceptor) => loaded.acceptor = acceptor,
                    Err(problem) => tracing::warn!(problem, "the TLS files changed; keeping the last good ones"),
                }
            }
        }
        loaded.acceptor.clone()
    }
}

impl ServerFiles {
    fn stamps(&self) -> Vec<Option<(SystemTime, u64)>> {
        let stamp = |path| fs::metadata(path).and_then(|it| Ok((it.modified()?, it.len()))).ok();
        [&self.identity.certificate, &self.identity.key].into_iter().chain(&self.client_ca).map(stamp).collect()
    }

    fn acceptor(&self) -> Result<TlsAcceptor, String> {
        let builder =
            ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions().map_err(text)?;
        let builder = match &self.client_ca {
            Some(path) => {
                let roots = with_roots(RootCertStore::empty(), path)?.into();
                builder.with_client_cert_verifier(
                    WebPkiClientVerifier::builder_with_provider(roots, provider()).build().map_err(text)?,
                )
            }
            None => builder.with_no_client_auth(),
        };
        let (chain, key) = self.identity.read()?;
        let mut config = builder.with_single_cert(chain, key).map_err(mismatch)?;
        config.alpn_protocols = vec![self.alpn.to_vec()];
        Ok(Arc::new(config).into())
    }
}

/// Trusts the system's roots and those in `ca`.
pub fn client_config(ca: Option<&Path>, identity: Option<&Identity>) -> Result<ClientConfig, String> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    let builder =
        ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions().map_err(text)?;
    let builder = builder.with_root_certificates(ca.into_iter().try_fold(roots, with_roots)?);
    match identity.map(Identity::read).transpose()? {
        Some((chain, key)) => builder.with_client_auth_cert(chain, key).map_err(mismatch),
        None => Ok(builder.with_no_client_auth()),
    }
}

impl Identity {
    fn read(&self) -> Result<(Vec<CertificateDer<'static>>, PrivateKeyDer<'static>), String> {
        let key = PrivateKeyDer::from_pem_slice(&read(&self.key)?);
        Ok((
            certificates(&self.certificate)?,
            key.map_err(|_| format!("{} has no PEM private key", self.key.display()))?,
        ))
    }
}

fn with_roots(mut roots: RootCertStore, path: &Path) -> Result<RootCertStore, String> {
    for certificate in certificates(path)? {
        roots.add(certificate).map_err(|error| format!("{} has an unusable certificate: {error}", path.display()))?;
    }
    Ok(roots)
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&read(path)?).collect();
    found.ok().filter(|it| !it.is_empty()).ok_or_else(|| format!("{} has no PEM certificate", path.display()))
}

fn read(path: &Path) -> Result<Vec<u8>, String> {
    fs::read(path).map_err(|error| format!("cannot read {}: {error}", path.display()))
}

fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    rustls::crypto::aws_lc_rs::default_provider().into()
}

fn text(error: impl ToString) -> String {
    error.to_string()
}

fn mismatch(error: rustls::Error) -> String {
    format!("the key does not fit the certificate: {error}")
}
