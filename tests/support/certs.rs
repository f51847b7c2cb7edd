//! A certificate authority that lives for one test.
#![allow(dead_code, reason = "each test binary uses its own part")]

use std::path::PathBuf;

#[cfg(feature = "tls")]
use halyard_ws::tls::{ClientTls, Identity, Roots, ServerTls};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair, KeyUsagePurpose};
use tempfile::TempDir;

pub(crate) struct TestCa {
    issuer: CertifiedIssuer<'static, KeyPair>,
    pub(crate) pem: String,
    /// Holds `pem` until the authority is dropped.
    pub(crate) path: PathBuf,
    _directory: TempDir,
}

/// A certificate and its key, good for a server or a client. The files last until it is dropped.
pub(crate) struct Issued {
    pub(crate) cert_pem: String,
    pub(crate) key_pem: String,
    pub(crate) cert_path: PathBuf,
    pub(crate) key_path: PathBuf,
    _directory: TempDir,
}

impl TestCa {
    pub(crate) fn new() -> Self {
        let mut params = CertificateParams::default();
        params.distinguished_name.push(DnType::CommonName, format!("Test CA {}", rand::random::<u32>()));
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let directory = TempDir::new().unwrap();
        let pem = issuer.pem();
        Self { path: save(&directory, "ca.pem", &pem), pem, issuer, _directory: directory }
    }

    /// A certificate for `localhost`, `127.0.0.1` and `::1`.
    pub(crate) fn localhost(&self) -> Issued {
        self.issue(&["localhost", "127.0.0.1", "::1"])
    }

    /// A certificate for DNS names, wildcards and IP addresses.
    pub(crate) fn issue(&self, names: &[&str]) -> Issued {
        self.sign(leaf(names))
    }

    pub(crate) fn issue_expired(&self, names: &[&str]) -> Issued {
        let mut params = leaf(names);
        params.not_after = rcgen::date_time_ymd(2001, 1, 1);
        self.sign(params)
    }

    #[cfg(feature = "tls")]
    pub(crate) fn roots(&self) -> Roots {
        Roots::from_pem(&self.pem).unwrap()
    }

    /// Settings that trust this authority and no other.
    #[cfg(feature = "tls")]
    pub(crate) fn client_tls(&self) -> ClientTls {
        ClientTls::new().no_system_roots().trust(self.roots())
    }

    /// Settings that present a [`localhost`](Self::localhost) certificate.
    #[cfg(feature = "tls")]
    pub(crate) fn server_tls(&self) -> ServerTls {
        ServerTls::new(self.localhost().identity())
    }

    fn sign(&self, params: CertificateParams) -> Issued {
        let key = KeyPair::generate().unwrap();
        let (cert_pem, key_pem) = (params.signed_by(&key, &self.issuer).unwrap().pem(), key.serialize_pem());
        let directory = TempDir::new().unwrap();
        let (cert_path, key_path) = (save(&directory, "cert.pem", &cert_pem), save(&directory, "key.pem", &key_pem));
        Issued { cert_pem, key_pem, cert_path, key_path, _directory: directory }
    }
}

#[cfg(feature = "tls")]
impl Issued {
    pub(crate) fn identity(&self) -> Identity {
        Identity::from_pem(&self.cert_pem, &self.key_pem).unwrap()
    }

    /// For servers other than this crate's.
    #[allow(deprecated, reason = "rustls deprecates ring for lacking post-quantum key exchange")]
    pub(crate) fn rustls_server_config(&self) -> halyard_ws::tls::rustls::ServerConfig {
        use halyard_ws::tls::rustls::pki_types::pem::PemObject;
        use halyard_ws::tls::rustls::{ServerConfig, crypto};

        let chain = vec![PemObject::from_pem_slice(self.cert_pem.as_bytes()).unwrap()];
        ServerConfig::builder_with_provider(crypto::ring::default_provider().into())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_no_client_auth()
            .with_single_cert(chain, PemObject::from_pem_slice(self.key_pem.as_bytes()).unwrap())
            .unwrap()
    }
}

fn leaf(names: &[&str]) -> CertificateParams {
    let mut params = CertificateParams::new(names.iter().map(ToString::to_string).collect::<Vec<_>>()).unwrap();
    params.distinguished_name.push(DnType::CommonName, names[0]);
    params.use_authority_key_identifier_extension = true;
    params
}

fn save(directory: &TempDir, name: &str, contents: &str) -> PathBuf {
    let path = directory.path().join(name);
    std::fs::write(&path, contents).unwrap();
    path
}
