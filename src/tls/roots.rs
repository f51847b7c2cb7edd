//! Certificates to trust.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use rustls::RootCertStore;
use rustls::client::WebPkiServerVerifier;
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer};

use super::pem::{Entry, Pem};
use crate::Error;

/// Certificates to trust. Cheap to clone.
///
/// A peer is accepted if its certificate was issued under one of these, or is exactly one of these, as a device's
/// self-signed certificate is. Either way its name and dates are checked, and it must prove that it has the key.
/// Revocation lists (`X509 CRL` blocks) beside the certificates are enforced.
#[derive(Clone)]
pub struct Roots {
    pub(super) for_servers: Arc<Anchors>,
    pub(super) for_clients: Arc<Anchors>,
    pub(super) revocation_lists: Arc<[CertificateRevocationListDer<'static>]>,
}

/// The certificates that vouch for one kind of peer.
#[derive(Debug)]
pub(super) struct Anchors {
    pub(super) store: RootCertStore,
    pub(super) certificates: Vec<CertificateDer<'static>>,
}

impl Anchors {
    pub(super) fn empty() -> Self {
        Self { store: RootCertStore::empty(), certificates: Vec::new() }
    }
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
        let (entries, lists) = (pem.certificates()?, pem.revocation_lists()?);
        let anchors = |is_wanted: fn(&Entry) -> bool| {
            let mut anchors = Anchors::empty();
            for (index, Entry { certificate, .. }) in entries.iter().enumerate().filter(|(_, entry)| is_wanted(entry)) {
                anchors
                    .store
                    .add(certificate.clone())
                    .map_err(|error| pem.damaged_certificate(index).caused_by(error))?;
                anchors.certificates.push(certificate.clone());
            }
            Ok::<_, Error>(Arc::new(anchors))
        };
        let for_servers = anchors(|entry| entry.for_servers)?;
        let are_alike = entries.iter().all(|entry| entry.for_servers == entry.for_clients);
        let for_clients = if are_alike { for_servers.clone() } else { anchors(|entry| entry.for_clients)? };
        let Some(store) = [&for_servers.store, &for_clients.store].into_iter().find(|store| !store.is_empty()) else {
            let problem = "no TRUSTED CERTIFICATE in it is trusted for TLS; `openssl x509` drops those limits";
            return Err(pem.error(problem).into());
        };
        // rustls parses the lists only when it builds a verifier, by when the file's name is forgotten.
        let verifier = WebPkiServerVerifier::builder_with_provider(store.clone().into(), super::provider());
        verifier.with_crls(lists.iter().cloned()).build().map_err(|error| {
            pem.error("an X509 CRL block is damaged or not version 2; `openssl ca` needs `crlnumber` set to write that")
                .caused_by(error)
        })?;
        Ok(Self { for_servers, for_clients, revocation_lists: lists.into() })
    }
}

impl fmt::Debug for Roots {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Roots")
            .field("for_servers", &self.for_servers.store.len())
            .field("for_clients", &self.for_clients.store.len())
            .field("revocation_lists", &self.revocation_lists.len())
            .finish()
    }
}
