//! A private CA, and certificates from it.

use std::{fs, sync::Arc};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use tempfile::TempDir;

/// A folder of files that ends with its test.
pub struct Files(TempDir);

impl Files {
    pub fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    pub fn path(&self, name: &str) -> String {
        self.0.path().join(name).to_str().unwrap().into()
    }

    /// Replaces the file in one step, and returns its path.
    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> String {
        fs::write(self.path("next"), contents).unwrap();
        fs::rename(self.path("next"), self.path(name)).unwrap();
        self.path(name)
    }
}

pub struct Authority {
    /// The path of its own certificate.
    pub ca: String,
    issuer: CertifiedIssuer<'static, KeyPair>,
    files: Files,
}

/// The paths of a certificate for 127.0.0.1 and of its key.
pub struct Issued {
    pub cert: String,
    pub key: String,
}

impl Authority {
    pub fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(rcgen::DnType::CommonName, uuid::Uuid::new_v4().to_string());
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let files = Files::new();
        Self { ca: files.write("ca.pem", issuer.pem()), issuer, files }
    }

    pub fn issue(&self, name: &str) -> Issued {
        let key = KeyPair::generate().unwrap();
        let certificate = CertificateParams::new(["127.0.0.1".into()]).unwrap().signed_by(&key, &self.issuer).unwrap();
        Issued {
            cert: self.files.write(&format!("{name}.pem"), certificate.pem()),
            key: self.files.write(&format!("{name}.key"), key.serialize_pem()),
        }
    }
}

pub fn tls_trusting(authority: Option<&Authority>, identity: Option<&Issued>) -> rustls::ClientConfig {
    let mut roots = rustls::RootCertStore::empty();
    roots.add_parsable_certificates(authority.map(|it| it.issuer.der().clone()));
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let builder = rustls::ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions().unwrap();
    let builder = builder.with_root_certificates(roots);
    let Some(Issued { cert, key }) = identity else { return builder.with_no_client_auth() };
    builder
        .with_client_auth_cert(
            vec![CertificateDer::from_pem_file(cert).unwrap()],
            PrivateKeyDer::from_pem_file(key).unwrap(),
        )
        .unwrap()
}
