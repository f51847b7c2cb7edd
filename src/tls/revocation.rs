//! Whether the revocation lists among the roots name a certificate.
//!
//! webpki's own check is not used. It consults only the first list in an issuer's name, whichever key signed it, and no
//! list for a trusted certificate.

use std::cmp::Reverse;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::CertificateRevocationListDer;
use rustls::{CertificateError, Error};
use webpki::{CertRevocationList, OwnedCertRevocationList};

use super::refusal;
use super::x509::{Certificate, ListHeader};

pub(super) struct RevocationList {
    der: CertificateRevocationListDer<'static>,
    entries: CertRevocationList<'static>,
}

impl RevocationList {
    pub(super) fn parse(der: CertificateRevocationListDer<'static>) -> Result<Self, webpki::Error> {
        let entries = OwnedCertRevocationList::from_der(&der)?.into();
        ListHeader::parse(&der).ok_or(webpki::Error::BadDer)?;
        Ok(Self { der, entries })
    }

    fn revokes(&self, certificate: &Certificate<'_>) -> bool {
        !matches!(self.entries.find_serial(certificate.serial_number), Ok(None))
    }
}

/// The lists, and the certificates that may have signed them, for the length of one verification.
pub(super) struct Revocation<'a> {
    /// The newest first.
    lists: Vec<(&'a RevocationList, ListHeader<'a>)>,
    trusted: Vec<Certificate<'a>>,
    presented: &'a [Certificate<'a>],
    provider: &'a CryptoProvider,
}

impl<'a> Revocation<'a> {
    pub(super) fn new(
        lists: impl Iterator<Item = &'a RevocationList>,
        trusted: impl Iterator<Item = Certificate<'a>>,
        presented: &'a [Certificate<'a>],
        provider: &'a CryptoProvider,
    ) -> Self {
        let mut lists = Vec::from_iter(lists.filter_map(|list| Some((list, ListHeader::parse(&list.der)?))));
        // Of two with the same date and number, the one that was given later wins.
        lists.reverse();
        lists.sort_by_key(|(_, header)| Reverse((header.issued, header.number().len(), header.number())));
        let trusted = if lists.is_empty() { Vec::new() } else { trusted.collect() };
        Self { lists, trusted, presented, provider }
    }

    /// Checks a certificate against the lists of the authority that issued it.
    pub(super) fn check(&self, certificate: &Certificate<'_>, issuer: &Certificate<'_>) -> Result<(), Error> {
        match self.look_up(certificate, Some(issuer))? {
            ListSignatures::NoneOrVerified => Ok(()),
            ListSignatures::AllUnverified => Err(refusal::with_reason(
                "the signature of its authority's revocation list does not verify; fetch the list again, or have it \
                 signed with SHA-256 and the authority's present key",
            )),
        }
    }

    /// Checks a trusted certificate, and the authorities above it as far as they are at hand. Only a revocation
    /// overrules the trust, not a list that cannot be verified.
    pub(super) fn check_upwards(&self, certificate: &Certificate<'a>) -> Result<(), Error> {
        if self.lists.is_empty() { Ok(()) } else { self.check_with_issuers(certificate, &[]) }
    }

    /// Checks `certificate`, and then its issuers in turn. `below` holds the keys already visited, which ends the loop
    /// when authorities certify each other.
    fn check_with_issuers(&self, certificate: &Certificate<'a>, below: &[&[u8]]) -> Result<(), Error> {
        let is_issuer = |issuer: &&Certificate<'_>| {
            issuer.subject == certificate.issuer && certificate.signed.is_by(issuer, self.provider)
        };
        if is_issuer(&certificate) {
            return self.look_up(certificate, Some(certificate)).map(drop);
        }
        let mut issuers = Vec::from_iter(self.trusted.iter().filter(is_issuer));
        // A peer can make up a certificate for any key, so presented issuers are used only if no trusted one fits.
        if issuers.is_empty() {
            issuers.extend(self.presented.iter().find(is_issuer));
        }
        self.look_up(certificate, issuers.first().copied())?;

        // An authority whose certificate was revoked may have been given another.
        let below = [below, &[certificate.key_info]].concat();
        let mut outcome = Ok(());
        for issuer in issuers.into_iter().filter(|issuer| !below.contains(&issuer.key_info)) {
            outcome = self.check_with_issuers(issuer, &below);
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }

    /// Fails if a list names `certificate`. Every list in the issuer's name counts, unless it is known to be another
    /// key's, or `issuer` signed a newer one.
    fn look_up(
        &self,
        certificate: &Certificate<'_>,
        issuer: Option<&Certificate<'_>>,
    ) -> Result<ListSignatures, Error> {
        let (mut verified_scopes, mut has_unverified) = (Vec::new(), false);
        for (list, header) in self.lists.iter().filter(|(list, _)| list.entries.issuer() == certificate.issuer) {
            let is_by = |signer: &Certificate<'_>| header.signed.is_by(signer, self.provider);
            if issuer.is_some_and(is_by) {
                if verified_scopes.contains(&header.scope()) {
                    continue;
                }
                verified_scopes.push(header.scope());
            } else {
                let mut namesakes = self.trusted.iter().filter(|other| other.subject == certificate.issuer);
                let key_ids = header.issuer_key_id().zip(certificate.issuer_key_id());
                if key_ids.is_some_and(|(of_list, of_issuer)| of_list != of_issuer)
                    || (issuer.is_some() && namesakes.any(is_by))
                {
                    continue;
                }
                has_unverified = true;
            }
            if list.revokes(certificate) {
                return Err(CertificateError::Revoked.into());
            }
        }
        Ok(if has_unverified && verified_scopes.is_empty() {
            ListSignatures::AllUnverified
        } else {
            ListSignatures::NoneOrVerified
        })
    }
}

/// The signatures of the lists that counted for a certificate.
enum ListSignatures {
    NoneOrVerified,
    AllUnverified,
}
