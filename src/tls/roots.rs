//! Certificates to trust.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::{CertificateDer, TrustAnchor};

use super::pem::{Entry, Pem};
use super::revocation::List;
use super::x509::Certificate;
use crate::Error;

/// Certificates to trust. Cheap to clone.
///
/// A peer is accepted if its certificate is exactly one of these, as a device's self-signed certificate is, or was
/// issued under one that is an authority (`CA:TRUE`). Either way its name and dates are checked, and it must prove that
/// it has the key. Revocation lists (`X509 CRL` blocks) beside the certificates are enforced, also against these.
#[derive(Clone)]
pub struct Roots {
    pub(super) for_servers: Arc<Trusted>,
    pub(super) for_clients: Arc<Trusted>,
    pub(super) revocation_lists: Arc<[List]>,
}

/// The certificates that vouch for one kind of peer.
#[derive(Debug, Default, PartialEq)]
pub(super) struct Trusted {
    /// Each vouches for itself.
    pub(super) certificates: Vec<CertificateDer<'static>>,
    /// Those that also vouch for what they issue: webpki's view of each, and its place in `certificates`.
    pub(super) authorities: Vec<(TrustAnchor<'static>, usize)>,
}

impl Trusted {
    pub(super) fn add(&mut self, der: &CertificateDer<'static>) -> Result<(), webpki::Error> {
        let anchor = webpki::anchor_from_trusted_cert(der)?;
        // webpki would take anything for an authority.
        if Certificate::parse(der).is_some_and(|certificate| certificate.is_authority()) {
            self.authorities.push((anchor.to_owned(), self.certificates.len()));
        }
        self.certificates.push(der.clone());
        Ok(())
    }

    pub(super) fn is_empty(&self) -> bool {
        self.certificates.is_empty()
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
        let trusted = |is_wanted: fn(&Entry) -> bool| {
            let mut trusted = Trusted::default();
            for (index, entry) in entries.iter().enumerate().filter(|(_, entry)| is_wanted(entry)) {
                trusted.add(&entry.certificate).map_err(|error| pem.damaged_certificate(index).caused_by(error))?;
            }
            Ok::<_, Error>(Arc::new(trusted))
        };
        let for_servers = trusted(|entry| entry.for_servers)?;
        let are_alike = entries.iter().all(|entry| entry.for_servers == entry.for_clients);
        let for_clients = if are_alike { for_servers.clone() } else { trusted(|entry| entry.for_clients)? };
        if for_servers.is_empty() && for_clients.is_empty() {
            let problem = "no TRUSTED CERTIFICATE in it is trusted for TLS; `openssl x509` drops those limits";
            return Err(pem.error(problem).into());
        }
        let revocation_lists = lists.into_iter().map(List::parse).collect::<Result<_, _>>().map_err(|error| {
            pem.error("an X509 CRL block is damaged or not version 2; `openssl ca` needs `crlnumber` set to write that")
                .caused_by(error)
        })?;
        Ok(Self { for_servers, for_clients, revocation_lists })
    }
}

impl fmt::Debug for Roots {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Roots")
            .field("for_servers", &self.for_servers.certificates.len())
            .field("for_clients", &self.for_clients.certificates.len())
            .field("revocation_lists", &self.revocation_lists.len())
            .finish()
    }
}
