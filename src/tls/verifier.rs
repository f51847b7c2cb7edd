//! rustls's verification of a peer, extended to certificates that are themselves trusted.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{VerifierBuilderError, WebPkiServerVerifier, verify_server_name};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, OtherError, RootCertStore, SignatureScheme,
};

use super::roots::{Anchors, Roots};
use super::x509::{CLIENT_AUTH, Certificate, SERVER_AUTH, revocation_list_date};

/// Chains and handshake signatures are left to `webpki`, which is rustls's verifier.
#[derive(Debug)]
pub(super) struct Verifier<V: ?Sized> {
    webpki: Arc<V>,
    anchors: Vec<Arc<Anchors>>,
    provider: Arc<CryptoProvider>,
}

impl Verifier<WebPkiServerVerifier> {
    pub(super) fn of_servers(roots: &[&Roots]) -> Result<Self, VerifierBuilderError> {
        let provider = super::provider();
        let anchors: Vec<_> = roots.iter().map(|roots| roots.for_servers.clone()).collect();
        let store: RootCertStore = anchors.iter().flat_map(|anchors| anchors.store.roots.iter().cloned()).collect();
        let webpki = WebPkiServerVerifier::builder_with_provider(store.into(), provider.clone())
            .with_crls(newest_first(roots))
            .allow_unknown_revocation_status()
            .build()?;
        Ok(Self { webpki, anchors, provider })
    }
}

impl Verifier<dyn ClientCertVerifier> {
    pub(super) fn of_clients(roots: &Roots, is_required: bool) -> Result<Self, VerifierBuilderError> {
        let provider = super::provider();
        let builder =
            WebPkiClientVerifier::builder_with_provider(roots.for_clients.store.clone().into(), provider.clone())
                .with_crls(newest_first(&[roots]))
                .allow_unknown_revocation_status();
        let webpki = if is_required { builder } else { builder.allow_unauthenticated() }.build()?;
        Ok(Self { webpki, anchors: vec![roots.for_clients.clone()], provider })
    }
}

/// webpki consults only the first list that it finds for an authority.
fn newest_first(roots: &[&Roots]) -> Vec<CertificateRevocationListDer<'static>> {
    // Reversed, so that of two from the same second the later one wins.
    let mut lists: Vec<_> = roots.iter().flat_map(|roots| roots.revocation_lists.iter().cloned()).rev().collect();
    lists.sort_by_key(|list| std::cmp::Reverse(revocation_list_date(list)));
    lists
}

impl<V: ?Sized> Verifier<V> {
    fn trusted(&self) -> impl Iterator<Item = &CertificateDer<'static>> {
        self.anchors.iter().flat_map(|anchors| &anchors.certificates)
    }

    /// Overrules webpki's `refusal` if the peer's certificate is, byte for byte, a trusted one. Who signed it and
    /// whether it may sign others are then beside the point.
    fn accept_if_trusted(
        &self,
        refusal: Error,
        (leaf, intermediates): (&CertificateDer<'_>, &[CertificateDer<'_>]),
        purpose: &[u8],
        now: UnixTime,
    ) -> Result<(), Error> {
        let is_revoked = refusal == CertificateError::Revoked.into();
        if is_revoked || !self.trusted().any(|trusted| trusted == leaf) {
            return Err(self.blame_issuer_key(refusal, leaf, intermediates));
        }
        // This refuses version 1 and unknown critical extensions.
        ParsedCertificate::try_from(leaf)?;
        let certificate = Certificate::parse(leaf).ok_or(CertificateError::BadEncoding)?;
        certificate.check_dates(now)?;
        if certificate.allows(purpose) { Ok(()) } else { Err(CertificateError::InvalidPurpose.into()) }
    }

    fn blame_issuer_key(&self, error: Error, leaf: &CertificateDer<'_>, intermediates: &[CertificateDer<'_>]) -> Error {
        // No more than webpki would follow, so that a long chain cannot make this slow.
        const MAX_CHAIN: usize = 8;
        let presented = || std::iter::once(leaf).chain(intermediates).take(MAX_CHAIN);
        let chain: Vec<_> = presented().filter_map(|der| Certificate::parse(der)).collect();
        let known = presented().map(|der| &**der).chain(self.trusted().map(|der| &**der));
        let issuers = known.filter_map(Certificate::parse);
        let issuers = issuers.filter(|issuer| chain.iter().any(|issued| issuer.is_issuer_of(issued)));
        self.blame_key(error, "an authority above it", issuers)
    }

    fn blame_leaf_key(&self, error: Error, leaf: &CertificateDer<'_>) -> Error {
        self.blame_key(error, "it", Certificate::parse(leaf).into_iter())
    }

    /// To webpki a key that is too short or of an unknown kind is just a signature that failed.
    fn blame_key<'a>(&self, error: Error, owner: &str, mut suspects: impl Iterator<Item = Certificate<'a>>) -> Error {
        let Error::InvalidCertificate(
            CertificateError::BadSignature
            | CertificateError::UnsupportedSignatureAlgorithmContext { .. }
            | CertificateError::UnsupportedSignatureAlgorithmForPublicKeyContext { .. },
        ) = error
        else {
            return error;
        };
        let Some(problem) = suspects.find_map(|suspect| suspect.key_problem(&self.provider)) else { return error };
        let reason = Box::<dyn std::error::Error + Send + Sync>::from(format!("{owner} has {problem}"));
        CertificateError::Other(OtherError(reason.into())).into()
    }
}

impl ServerCertVerifier for Verifier<WebPkiServerVerifier> {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.webpki.verify_server_cert(leaf, intermediates, name, ocsp_response, now).or_else(|refusal| {
            self.accept_if_trusted(refusal, (leaf, intermediates), SERVER_AUTH, now)?;
            verify_server_name(&ParsedCertificate::try_from(leaf)?, name)?;
            Ok(ServerCertVerified::assertion())
        })
    }

    fn verify_tls12_signature(&self, message: &[u8], leaf: &CertificateDer<'_>, signed: &Signed) -> SignatureResult {
        self.webpki.verify_tls12_signature(message, leaf, signed).map_err(|error| self.blame_leaf_key(error, leaf))
    }

    fn verify_tls13_signature(&self, message: &[u8], leaf: &CertificateDer<'_>, signed: &Signed) -> SignatureResult {
        self.webpki.verify_tls13_signature(message, leaf, signed).map_err(|error| self.blame_leaf_key(error, leaf))
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.webpki.supported_verify_schemes()
    }
}

impl ClientCertVerifier for Verifier<dyn ClientCertVerifier> {
    fn client_auth_mandatory(&self) -> bool {
        self.webpki.client_auth_mandatory()
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.webpki.root_hint_subjects()
    }

    fn verify_client_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.webpki.verify_client_cert(leaf, intermediates, now).or_else(|refusal| {
            self.accept_if_trusted(refusal, (leaf, intermediates), CLIENT_AUTH, now)?;
            Ok(ClientCertVerified::assertion())
        })
    }

    fn verify_tls12_signature(&self, message: &[u8], leaf: &CertificateDer<'_>, signed: &Signed) -> SignatureResult {
        self.webpki.verify_tls12_signature(message, leaf, signed).map_err(|error| self.blame_leaf_key(error, leaf))
    }

    fn verify_tls13_signature(&self, message: &[u8], leaf: &CertificateDer<'_>, signed: &Signed) -> SignatureResult {
        self.webpki.verify_tls13_signature(message, leaf, signed).map_err(|error| self.blame_leaf_key(error, leaf))
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.webpki.supported_verify_schemes()
    }
}

type Signed = DigitallySignedStruct;
type SignatureResult = Result<HandshakeSignatureValid, Error>;
