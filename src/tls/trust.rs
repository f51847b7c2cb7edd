//! Decides whether a peer's certificate is trusted.
//!
//! webpki finds a path to an authority and checks its signatures, dates, purposes and constraints. It knows an
//! authority only as a name and a key, and reads no `keyUsage`, so those checks are made here.

use std::cell::{Cell, OnceCell};
use std::sync::Arc;
use std::{fmt, iter};

use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, TrustAnchor, UnixTime};
use rustls::{CertificateError, Error};
use webpki::{EndEntityCert, KeyUsage, VerifiedPath};

use super::refusal::{self, with_reason};
use super::revocation::{Revocation, RevocationList};
use super::roots::{Roots, Trusted};
use super::x509::{
    CLIENT_AUTH, Certificate, DIGITAL_SIGNATURE, KEY_AGREEMENT, KEY_CERT_SIGN, KEY_ENCIPHERMENT, SERVER_AUTH,
};

/// No more than webpki would follow, so that a long chain cannot make our own searches slow.
pub(super) const MAX_CHAIN: usize = 8;

/// The role of the peer.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum PeerRole {
    Server,
    Client,
}

impl PeerRole {
    fn purpose(self) -> &'static [u8] {
        if self == Self::Server { SERVER_AUTH } else { CLIENT_AUTH }
    }

    /// The `keyUsage` bits of which a peer needs one. rustls uses the key only to sign, but OpenSSL accepts any of
    /// these.
    fn key_usages(self) -> u8 {
        DIGITAL_SIGNATURE | KEY_AGREEMENT | if self == Self::Server { KEY_ENCIPHERMENT } else { 0 }
    }
}

pub(super) struct Trust {
    peer: PeerRole,
    trusted: Vec<Arc<Trusted>>,
    lists: Vec<Arc<[RevocationList]>>,
    anchors: Vec<TrustAnchor<'static>>,
    pub(super) provider: Arc<CryptoProvider>,
}

impl Trust {
    pub(super) fn new(peer: PeerRole, roots: &[&Roots]) -> Self {
        let for_peer =
            |roots: &&Roots| if peer == PeerRole::Server { &roots.for_servers } else { &roots.for_clients }.clone();
        let trusted: Vec<Arc<Trusted>> = roots.iter().map(for_peer).collect();
        let anchors =
            trusted.iter().flat_map(|trusted| &trusted.authorities).map(|(anchor, _)| anchor.clone()).collect();
        let lists = roots.iter().map(|roots| roots.revocation_lists.clone()).collect();
        Self { peer, trusted, lists, anchors, provider: super::provider() }
    }

    /// Checks everything but the peer's name, and returns the time at which the first certificate of the chain expires.
    pub(super) fn verify(
        &self,
        der: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<UnixTime, Error> {
        // This refuses version 1 and unknown critical extensions.
        let end_entity = EndEntityCert::try_from(der).map_err(refusal::from_webpki)?;
        let (leaf, presented) = (parse(der)?, presented(der, intermediates));
        let revocation = self.revocation(&presented);

        let valid_until = if self.trusted.iter().any(|trusted| trusted.certificates.iter().any(|own| own == der)) {
            // This very certificate is trusted, so it does not matter who signed it or whether it may sign others.
            leaf.check_dates(now)?;
            if !leaf.allows(self.peer.purpose()) {
                return Err(CertificateError::InvalidPurpose.into());
            }
            revocation.check_upwards(&leaf)?;
            leaf.not_after
        } else {
            let (valid_until, first_fault) = (Cell::new(now), OnceCell::new());
            let check_path = |path: &VerifiedPath<'_>| {
                self.check_path(leaf, path, &revocation, now).map(|until| valid_until.set(until)).map_err(|error| {
                    // The first path is the shortest, so its fault is the nearest to the peer.
                    first_fault.get_or_init(|| error);
                    // Any error makes webpki look for another path.
                    webpki::Error::UnknownIssuer
                })
            };
            let algorithms = self.provider.signature_verification_algorithms.all;
            let usage = if self.peer == PeerRole::Server { KeyUsage::server_auth() } else { KeyUsage::client_auth() };
            end_entity
                .verify_for_usage(algorithms, &self.anchors, intermediates, now, usage, None, Some(&check_path))
                .map_err(|error| first_fault.get().cloned().unwrap_or_else(|| self.explain(error, &presented)))?;
            valid_until.get()
        };
        if !leaf.allows_key_usage(self.peer.key_usages()) {
            return Err(with_reason("its `keyUsage` lacks `digitalSignature`; have it issued again with that"));
        }
        Ok(valid_until)
    }

    /// Checks every certificate of a chain against the revocation lists, since the platform may choose a path through
    /// any of them. Returns the intermediates that were checked. The platform must be given no others.
    #[cfg(feature = "platform-verifier")]
    pub(super) fn check_not_revoked<'a, 'b>(
        &self,
        leaf: &[u8],
        intermediates: &'a [CertificateDer<'b>],
    ) -> Result<&'a [CertificateDer<'b>], Error> {
        let intermediates = &intermediates[..intermediates.len().min(MAX_CHAIN - 1)];
        let chain = iter::once(leaf).chain(intermediates.iter().map(|der| &**der)).map(parse);
        let chain = chain.collect::<Result<Vec<_>, _>>()?;
        let revocation = self.revocation(&chain);
        chain.iter().try_for_each(|certificate| revocation.check_upwards(certificate))?;
        Ok(intermediates)
    }

    pub(super) fn certificates(&self) -> impl Iterator<Item = Certificate<'_>> {
        self.trusted.iter().flat_map(|trusted| &trusted.certificates).filter_map(|der| Certificate::parse(der))
    }

    fn revocation<'a>(&'a self, presented: &'a [Certificate<'a>]) -> Revocation<'a> {
        Revocation::new(self.lists.iter().flat_map(|lists| &**lists), self.certificates(), presented, &self.provider)
    }

    fn check_path<'a>(
        &'a self,
        leaf: Certificate<'_>,
        path: &VerifiedPath<'_>,
        revocation: &Revocation<'a>,
        now: UnixTime,
    ) -> Result<UnixTime, Error> {
        let ders = Vec::from_iter(path.intermediate_certificates().map(webpki::Cert::der));
        let intermediates = ders.iter().map(|der| parse(der)).collect::<Result<Vec<_>, _>>()?;

        // An authority that was renewed with its key has several certificates, and any one will do.
        let mut authority = Err(CertificateError::UnknownIssuer.into());
        for der in self.certificates_of(path.anchor()) {
            let candidate = parse(der)?;
            let outcome = self.check_authority(&candidate, &intermediates, now);
            authority = outcome.and_then(|()| revocation.check_upwards(&candidate)).map(|()| candidate);
            if authority.is_ok() {
                break;
            }
        }
        let authority = authority?;

        let mut valid_until = authority.not_after;
        for (issued, issuer) in iter::once(&leaf).chain(&intermediates).zip(intermediates.iter().chain([&authority])) {
            check_signs_certificates(issuer)?;
            revocation.check(issued, issuer)?;
            valid_until = valid_until.min(issued.not_after);
        }
        Ok(valid_until)
    }

    fn certificates_of(&self, anchor: &TrustAnchor<'_>) -> impl Iterator<Item = &CertificateDer<'static>> {
        self.trusted.iter().flat_map(move |trusted| {
            let alike = trusted.authorities.iter().filter(move |(other, _)| other == anchor);
            alike.map(|(_, index)| &trusted.certificates[*index])
        })
    }

    fn check_authority(
        &self,
        authority: &Certificate<'_>,
        below: &[Certificate<'_>],
        now: UnixTime,
    ) -> Result<(), Error> {
        if authority.check_dates(now).is_err() {
            return Err(with_reason(
                "the trusted certificate of its authority is outside its dates; put a renewed one among the roots, or \
                 check this clock",
            ));
        }
        if !authority.allows(self.peer.purpose()) {
            let purpose = if self.peer == PeerRole::Server { "serverAuth" } else { "clientAuth" };
            return Err(with_reason(format!(
                "the `extendedKeyUsage` of its authority lacks `{purpose}`; issue the authority's certificate again"
            )));
        }
        // A certificate that links an authority's new key to its old one does not count (RFC 5280, section 4.2.1.9).
        if below.iter().filter(|intermediate| !intermediate.is_self_issued()).count() > authority.path_length() {
            return Err(refusal::from_webpki(webpki::Error::PathLenConstraintViolated));
        }
        check_signs_certificates(authority)
    }

    /// Finds the cause behind webpki's refusal. webpki never sees the trusted certificates that are not authorities.
    fn explain(&self, mut error: webpki::Error, presented: &[Certificate<'_>]) -> Error {
        if error == webpki::Error::UnknownIssuer {
            let namesakes = self.certificates().filter(|trusted| !trusted.is_authority()).filter_map(|trusted| {
                presented.iter().find(|issued| issued.issuer == trusted.subject).map(|issued| (trusted, issued))
            });
            for (trusted, issued) in namesakes.take(MAX_CHAIN) {
                if issued.signed.is_by(&trusted, &self.provider) {
                    return refusal::from_webpki(webpki::Error::EndEntityUsedAsCa);
                }
                error = webpki::Error::InvalidSignatureForPublicKey;
            }
        }
        let known = presented.iter().copied().chain(self.certificates());
        let issuers = known.filter(|issuer| presented.iter().any(|issued| issuer.is_issuer_of(issued)));
        refusal::explain_unusable_key(refusal::from_webpki(error), "an authority above it", issuers, &self.provider)
    }
}

impl fmt::Debug for Trust {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Trust").field("peer", &self.peer).finish_non_exhaustive()
    }
}

fn check_signs_certificates(authority: &Certificate<'_>) -> Result<(), Error> {
    if authority.allows_key_usage(KEY_CERT_SIGN) {
        return Ok(());
    }
    Err(with_reason(
        "the `keyUsage` of an authority above it lacks `keyCertSign`; issue that authority's certificate again",
    ))
}

fn parse(der: &[u8]) -> Result<Certificate<'_>, CertificateError> {
    Certificate::parse(der).ok_or(CertificateError::BadEncoding)
}

fn presented<'a>(leaf: &'a [u8], intermediates: &'a [CertificateDer<'_>]) -> Vec<Certificate<'a>> {
    let chain = iter::once(leaf).chain(intermediates.iter().map(|der| &**der));
    chain.take(MAX_CHAIN).filter_map(Certificate::parse).collect()
}
