//! Certificates and private keys in files.

use std::{
    fs,
    path::{Path, PathBuf},
    sync::Arc,
};

use base64::prelude::{BASE64_STANDARD, Engine};
use rustls::{
    RootCertStore,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    server::ParsedCertificate,
    sign::CertifiedKey,
};

use crate::files::text_of;

/// A certificate chain and its private key.
#[derive(Clone, Debug)]
pub struct Identity {
    pub certificate: PathBuf,
    pub key: PathBuf,
}

impl Identity {
    pub(super) fn read(&self) -> Result<Arc<CertifiedKey>, String> {
        let key = private_key(&self.key).map_err(|problem| format!("{problem} ({})", self.key.display()))?;
        let pair = CertifiedKey::from_der(certificates(&self.certificate)?, key, &super::provider());
        pair.map(Arc::new).map_err(|error| format!("the key does not fit the certificate: {error}"))
    }

    pub(super) fn paths(&self) -> [PathBuf; 2] {
        [self.certificate.clone(), self.key.clone()]
    }
}

/// The first key in the file, as PKCS #8, PKCS #1 or SEC1.
pub fn private_key(path: &Path) -> Result<PrivateKeyDer<'static>, String> {
    let text = pem_text(fs::read(path))?;
    PrivateKeyDer::from_pem_slice(text.as_bytes()).ok().filter(|_| !text.contains("ENCRYPTED")).ok_or_else(|| {
        let problem = match text.contains("ENCRYPTED") {
            true => "its key has a passphrase; take that off, as with `openssl pkey`",
            false => "it has no PEM private key",
        };
        problem.into()
    })
}

/// PEM, or the one binary certificate that Windows exports by default.
pub(super) fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let read = fs::read(path);
    let binary = read.as_ref().ok().map(|bytes| CertificateDer::from(bytes.clone()));
    if let Some(certificate) = binary.filter(|it| ParsedCertificate::try_from(it).is_ok()) {
        return Ok(vec![certificate]);
    }
    let text = pem_text(read).map_err(|problem| format!("{problem} ({})", path.display()))?;
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(text.as_bytes()).collect();
    found.ok().filter(|it| !it.is_empty()).ok_or_else(|| format!("{} has no PEM certificate", path.display()))
}

pub(super) fn add_roots(roots: &mut RootCertStore, path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let certificates = certificates(path)?;
    for certificate in certificates.iter().cloned() {
        roots.add(certificate).map_err(|error| format!("{} has an unusable certificate: {error}", path.display()))?;
    }
    Ok(certificates)
}

/// For a library that reads nothing else.
pub fn write(label: &str, der: &[u8]) -> Vec<u8> {
    format!("-----BEGIN {label}-----\n{}\n-----END {label}-----\n", BASE64_STANDARD.encode(der)).into()
}

fn pem_text(read: std::io::Result<Vec<u8>>) -> Result<String, String> {
    if read.as_ref().is_ok_and(|bytes| matches!(bytes[..], [0x30, 0x80..=0x84, ..])) {
        return Err("it is binary, such as PKCS #12; convert it to PEM, as with `openssl pkcs12 -noenc`".into());
    }
    // Text that was pasted into YAML is often indented.
    Ok(text_of(read)?.lines().flat_map(|line| [line.trim(), "\n"]).collect())
}
