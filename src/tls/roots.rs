//! Certificates to trust.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use rustls::RootCertStore;
use rustls::client::WebPkiServerVerifier;
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer};

use super::pem::Pem;
use crate::Error;

/// Certificates to trust. Cheap to clone.
///
/// A peer is accepted if its certificate was issued under one of these, or is exactly one of these, as a device's
/// self-signed certificate is. Either way its name and dates are checked, and it must prove that it has the key.
/// Revocation lists (`X509 CRL` blocks) beside the certificates are enforced.
#[derive(Clone)]
pub struct Roots {
    pub(super) store: Arc<RootCertStore>,
    pub(super) certificates: Arc<[CertificateDer<'static>]>,
    pub(super) revocation_lists: Arc<[CertificateRevocationListDer<'static>]>,
}

impl Roots {
    /// Reads every certificate in a PEM file, blocking the thread.
    ///
    /// # Errors
    ///
    /// [`Error::Config`], naming the file and the cause, if it holds no certificate, or a block that cannot be used.
    pub fn from_pem_file(path: impl AsRef<Path>) -> Result<Self, Error> {
        Self::collect(&Pem::read("Roots::from_pem_file", path.as_ref())?)
    }

    /// Takes PEM that is already in memory.
    ///
    /// # Errors
    ///
    /// As for [`from_pem_file`](Self::from_pem_file).
    pub fn from_pem(pem: impl AsRef<[u8]>) -> Result<Self, Error> {
        Self::collect(&Pem::parse("Roots::from_pem", "the text", pem.as_ref())?)
    }

    fn collect(pem: &Pem) -> Result<Self, Error> {
        let (certificates, lists) = (pem.certificates()?, pem.revocation_lists()?);
        let mut store = RootCertStore::empty();
        for (index, certificate) in certificates.iter().enumerate() {
            store.add(certificate.clone()).map_err(|error| pem.damaged_certificate(index).caused_by(error))?;
        }
        let store = Arc::new(store);
        // rustls parses the lists only when it builds a verifier, by when the file's name is forgotten.
        let verifier = WebPkiServerVerifier::builder_with_provider(store.clone(), super::provider());
        verifier.with_crls(lists.iter().cloned()).build().map_err(|error| {
            pem.error("an X509 CRL block is damaged or not version 2; `openssl ca` needs `crlnumber` set to write that")
                .caused_by(error)
        })?;
        Ok(Self { store, certificates: certificates.into(), revocation_lists: lists.into() })
    }
}

impl fmt::Debug for Roots {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Roots")
            .field("certificates", &self.certificates.len())
            .field("revocation_lists", &self.revocation_lists.len())
            .finish()
    }
}
