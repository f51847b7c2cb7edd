//! [`Trust`] behind rustls's traits, for each role.

use std::collections::BTreeSet;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::verify_server_name;
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{DigitallySignedStruct, DistinguishedName, Error, SignatureScheme};

use super::der::{SEQUENCE, element};
use super::expiry::Expiry;
use super::refusal;
use super::roots::Roots;
use super::trust::{Peer, Trust};
use super::x509::Certificate;
use crate::error::ConfigError;

/// Java refuses a handshake message of more than 32 KiB, and the request for a certificate holds little else.
const MAX_HINT_BYTES: usize = 32_000;

/// Verifies servers.
#[derive(Debug)]
pub(super) struct ServerVerifier {
    trust: Trust,
    expiry: Arc<Expiry>,
}

impl ServerVerifier {
    pub(super) fn new(roots: &[&Roots], expiry: Arc<Expiry>) -> Self {
        Self { trust: Trust::new(Peer::Server, roots), expiry }
    }
}

impl ServerCertVerifier for ServerVerifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let valid_until = self.trust.verify(leaf, intermediates, now)?;
        verify_server_name(&ParsedCertificate::try_from(leaf)?, name)?;
        self.expiry.limit_to(valid_until);
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(&self, message: &[u8], leaf: &CertificateDer<'_>, signed: &Signed) -> SignatureResult {
        check_signature(&self.trust, leaf, |algorithms| verify_tls12_signature(message, leaf, signed, algorithms))
    }

    fn verify_tls13_signature(&self, message: &[u8], leaf: &CertificateDer<'_>, signed: &Signed) -> SignatureResult {
        check_signature(&self.trust, leaf, |algorithms| verify_tls13_signature(message, leaf, signed, algorithms))
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.trust.provider.signature_verification_algorithms.supported_schemes()
    }
}

/// Verifies clients.
#[derive(Debug)]
pub(super) struct ClientVerifier {
    trust: Trust,
    expiry: Arc<Expiry>,
    is_required: bool,
    hints: Vec<DistinguishedName>,
}

impl ClientVerifier {
    pub(super) fn new(roots: &Roots, is_required: bool, expiry: Arc<Expiry>) -> Result<Self, ConfigError> {
        if roots.for_clients.is_empty() {
            return Err(ConfigError::new("tls", "no TRUSTED CERTIFICATE among the roots is trusted for clients"));
        }
        let trust = Trust::new(Peer::Client, &[roots]);
        Ok(Self { hints: hints(&trust), trust, expiry, is_required })
    }
}

impl ClientCertVerifier for ClientVerifier {
    fn client_auth_mandatory(&self) -> bool {
        self.is_required
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &self.hints
    }

    fn verify_client_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.expiry.limit_to(self.trust.verify(leaf, intermediates, now)?);
        Ok(ClientCertVerified::assertion())
    }

    fn verify_tls12_signature(&self, message: &[u8], leaf: &CertificateDer<'_>, signed: &Signed) -> SignatureResult {
        check_signature(&self.trust, leaf, |algorithms| verify_tls12_signature(message, leaf, signed, algorithms))
    }

    fn verify_tls13_signature(&self, message: &[u8], leaf: &CertificateDer<'_>, signed: &Signed) -> SignatureResult {
        check_signature(&self.trust, leaf, |algorithms| verify_tls13_signature(message, leaf, signed, algorithms))
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.trust.provider.signature_verification_algorithms.supported_schemes()
    }
}

/// The issuers of the certificates that would be accepted. A client holds back a certificate whose issuer is not
/// named, unless none is. So if they do not all fit, none is named.
fn hints(trust: &Trust) -> Vec<DistinguishedName> {
    let mut names = BTreeSet::new();
    for trusted in trust.certificates() {
        names.insert(trusted.issuer);
        names.extend(trusted.is_authority().then_some(trusted.subject));
    }
    let names = Vec::from_iter(names.into_iter().map(|name| element(SEQUENCE, &[name])));
    let size: usize = names.iter().map(|name| size_of::<u16>() + name.len()).sum();
    if size > MAX_HINT_BYTES { Vec::new() } else { names.into_iter().map(Into::into).collect() }
}

fn check_signature(
    trust: &Trust,
    leaf: &CertificateDer<'_>,
    verify: impl FnOnce(&WebPkiSupportedAlgorithms) -> SignatureResult,
) -> SignatureResult {
    verify(&trust.provider.signature_verification_algorithms)
        .map_err(|error| refusal::blame_key(error, "it", Certificate::parse(leaf), &trust.provider))
}

type Signed = DigitallySignedStruct;
type SignatureResult = Result<HandshakeSignatureValid, Error>;
