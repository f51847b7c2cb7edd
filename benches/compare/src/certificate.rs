//! A throwaway certificate for the wss workloads, shared with the subjects as files.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rcgen::{CertificateParams, KeyPair, PKCS_ECDSA_P256_SHA256};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore, ServerConfig};

use crate::Outcome;

pub const HOST: &str = "localhost";

/// The certificate's file and the key's.
pub fn paths(directory: &Path) -> (PathBuf, PathBuf) {
    (directory.join("cert.pem"), directory.join("key.pem"))
}

/// Writes the files, and returns a client configuration that trusts them.
pub fn create(directory: &Path) -> Outcome<Arc<ClientConfig>> {
    // rcgen's default curve makes a handshake several times slower.
    let key_pair = KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)?;
    let issued = CertificateParams::new([HOST.to_owned()])?.self_signed(&key_pair)?;
    let (certificate, key) = paths(directory);
    std::fs::write(certificate, issued.pem())?;
    std::fs::write(key, key_pair.serialize_pem())?;
    let mut roots = RootCertStore::empty();
    roots.add(issued.der().clone())?;
    let builder = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
    Ok(Arc::new(builder.with_root_certificates(roots).with_no_client_auth()))
}

pub fn server_config(directory: &Path) -> Outcome<Arc<ServerConfig>> {
    let (certificate, key) = paths(directory);
    let (chain, key) = (vec![CertificateDer::from_pem_file(certificate)?], PrivateKeyDer::from_pem_file(key)?);
    let builder = ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
    Ok(Arc::new(builder.with_no_client_auth().with_single_cert(chain, key)?))
}

#[allow(deprecated, reason = "every subject gets the provider that halyard-ws uses by default")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}
