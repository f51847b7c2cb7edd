//! Certificates to trust.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::{CertificateDer, TrustAnchor};

use super::pem::{Entry, Pem};
use super::revocation::RevocationList;
use super::x509::Certificate;
use crate::Error;

/// Certificates to trust. Cheap to clone.
///
/// A peer is accepted if its certificate is exactly one of these, as a device's self-signed certificate is, or was
/// issued under one that is an authority (`CA:TRUE`). Either way its name and dates are checked, and it must prove that
/// it has the key. Revocation lists (`X509 CRL` blocks) beside the certificates are enforced, also against these.
///
/// Roots are not reloaded. To change whom you trust, build a new `Client` or `Server`, which resumes none of the old
/// one's TLS sessions. The [module](super#what-a-pem-file-may-hold) says what a PEM file may hold.
///
/// # Revocation lists
///
/// Lists must be version 2. They apply to every certificate in a peer's chain, also to one that is itself trusted, and
/// to the authorities above that one which are trusted or presented.
///
/// Each key of an authority has its own lists, and the newest counts. If the authority's certificate is not at hand,
/// every list in its name counts, unless the list identifies another key. If a key has lists and no list's signature
/// verifies, its certificates are refused, except those that are themselves trusted.
#[derive(Clone)]
pub struct Roots {
    pub(super) for_servers: Arc<Trusted>,
    pub(super) for_clients: Arc<Trusted>,
    pub(super) revocation_lists: Arc<[RevocationList]>,
}

/// The certificates that vouch for one kind of peer.
#[derive(Debug, Default, PartialEq)]
pub(super) struct Trusted {
    /// A peer that presents exactly one of these is trusted.
    pub(super) certificates: Vec<CertificateDer<'static>>,
    /// The certificates that may also sign others, each as a webpki anchor with its index in `certificates`.
    pub(super) authorities: Vec<(TrustAnchor<'static>, usize)>,
}

impl Trusted {
    pub(super) fn add(&mut self, der: &CertificateDer<'static>) -> Result<(), webpki::Error> {
        let anchor = webpki::anchor_from_trusted_cert(der)?;
        // webpki would let any trust anchor sign for others, so only real authorities become anchors.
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
        let revocation_lists =
            lists.into_iter().map(RevocationList::parse).collect::<Result<_, _>>().map_err(|error| {
                pem.error(
                    "an X509 CRL block is damaged or not version 2; `openssl ca` needs `crlnumber` set to write that",
                )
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
