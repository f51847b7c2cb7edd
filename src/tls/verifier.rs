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
use super::expiry::SessionExpiry;
use super::refusal;
use super::roots::Roots;
use super::trust::{PeerRole, Trust};
use super::x509::Certificate;
use crate::error::ConfigError;

/// Java refuses a handshake message of more than 32 KiB, and the request for a certificate holds little else.
const MAX_HINT_BYTES: usize = 32_000;

/// Verifies servers.
#[derive(Debug)]
pub(super) struct ServerVerifier {
    trust: Trust,
    expiry: Arc<SessionExpiry>,
    #[cfg(feature = "platform-verifier")]
    platform: Option<rustls_platform_verifier::Verifier>,
}

impl ServerVerifier {
    pub(super) fn new(roots: &[&Roots], expiry: Arc<SessionExpiry>) -> Self {
        Self {
            trust: Trust::new(PeerRole::Server, roots),
            expiry,
            #[cfg(feature = "platform-verifier")]
            platform: None,
        }
    }

    /// Asks `platform` about the servers that the roots do not admit. It is not given the roots, which Android cannot
    /// take, and which the others would read by rules of their own.
    #[cfg(feature = "platform-verifier")]
    pub(super) fn or_platform(self, platform: rustls_platform_verifier::Verifier) -> Self {
        Self { platform: Some(platform), ..self }
    }
}

impl ServerCertVerifier for ServerVerifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        #[cfg_attr(not(feature = "platform-verifier"), expect(unused_variables))] ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let verdict = self.trust.verify(leaf, intermediates, now);
        #[cfg(feature = "platform-verifier")]
        if let (Err(ours), Some(platform)) = (&verdict, &self.platform) {
            let intermediates = self.trust.check_not_revoked(leaf, intermediates)?;
            let is_issuer_unknown = *ours == rustls::CertificateError::UnknownIssuer.into();
            let verdict = platform.verify_server_cert(leaf, intermediates, name, ocsp_response, now);
            return verdict.map_err(|theirs| if is_issuer_unknown { theirs } else { ours.clone() });
        }
        let valid_until = verdict?;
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
    expiry: Arc<SessionExpiry>,
    is_required: bool,
    hints: Vec<DistinguishedName>,
}

impl ClientVerifier {
    pub(super) fn new(roots: &Roots, is_required: bool, expiry: Arc<SessionExpiry>) -> Result<Self, ConfigError> {
        if roots.for_clients.is_empty() {
            return Err(ConfigError::new("tls", "no TRUSTED CERTIFICATE among the roots is trusted for clients"));
        }
        let trust = Trust::new(PeerRole::Client, &[roots]);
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

/// The issuers that the server names when it asks for a client certificate. A client sends only a certificate from one
/// of them, unless the list is empty. So if they do not all fit, the list is left empty.
fn hints(trust: &Trust) -> Vec<DistinguishedName> {
    let mut names = BTreeSet::new();
    for trusted in trust.certificates() {
        // A peer's own certificate often has `CA:TRUE` by mistake, so its issuer is named too. A real authority's
        // issuer is not, or clients would send certificates from that issuer's other, untrusted authorities.
        names.extend((!trusted.is_meant_as_authority()).then_some(trusted.issuer));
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
        .map_err(|error| refusal::explain_unusable_key(error, "it", Certificate::parse(leaf), &trust.provider))
}

type Signed = DigitallySignedStruct;
type SignatureResult = Result<HandshakeSignatureValid, Error>;

// Android takes no extra roots, and Apple's systems refuse certificates that last as long as rcgen's.
#[cfg(all(test, feature = "platform-verifier", not(any(target_os = "android", target_vendor = "apple"))))]
mod tests {
    use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair, date_time_ymd};
    use rustls::CertificateError;

    use super::*;
    use crate::tls::trust::MAX_CHAIN;

    fn authority_params(name: &str) -> CertificateParams {
        let mut params = CertificateParams::default();
        params.distinguished_name.push(DnType::CommonName, name);
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params
    }

    fn authority(name: &str) -> CertifiedIssuer<'static, KeyPair> {
        CertifiedIssuer::self_signed(authority_params(name), KeyPair::generate().unwrap()).unwrap()
    }

    #[test]
    fn roots_add_to_the_platform_and_lists_overrule_it() {
        let [managed, private, stranger] = ["managed", "private", "stranger"].map(authority);
        let revoked = rcgen::RevokedCertParams {
            serial_number: 2.into(),
            revocation_time: date_time_ymd(2020, 1, 1),
            reason_code: None,
            invalidity_date: None,
        };
        let list = rcgen::CertificateRevocationListParams {
            this_update: date_time_ymd(2020, 1, 1),
            next_update: date_time_ymd(2021, 1, 1),
            crl_number: 1.into(),
            issuing_distribution_point: None,
            revoked_certs: vec![revoked],
            key_identifier_method: rcgen::KeyIdMethod::Sha256,
        };
        let roots = Roots::from_pem(private.pem() + &list.signed_by(&managed).unwrap().pem().unwrap()).unwrap();
        let verifier = |roots: &[&Roots]| {
            let platform = rustls_platform_verifier::Verifier::new_with_extra_roots(
                [managed.der().clone()],
                crate::tls::provider(),
            );
            ServerVerifier::new(roots, Arc::default()).or_platform(platform.unwrap())
        };
        let verify = |roots: &[&Roots], issuer: &CertifiedIssuer<'_, KeyPair>, serial: u64, host: &str| {
            let mut params = CertificateParams::new(["a.test".into()]).unwrap();
            params.serial_number = Some(serial.into());
            let leaf = params.signed_by(&KeyPair::generate().unwrap(), issuer).unwrap();
            verifier(roots).verify_server_cert(leaf.der(), &[], &host.try_into().unwrap(), &[], UnixTime::now()).err()
        };

        assert_eq!(verify(&[], &managed, 2, "a.test"), None);
        for issuer in [&managed, &private] {
            assert_eq!(verify(&[&roots], issuer, 1, "a.test"), None);
            assert!(verify(&[&roots], issuer, 1, "b.test").is_some());
        }
        assert_eq!(verify(&[&roots], &managed, 2, "a.test"), Some(CertificateError::Revoked.into()));
        assert_eq!(verify(&[&roots], &stranger, 1, "a.test"), Some(CertificateError::UnknownIssuer.into()));

        // A revoked intermediate does not get past the list behind a copy that it signed itself, or behind padding.
        let key = KeyPair::generate().unwrap();
        let mut params = authority_params("middle");
        params.serial_number = Some(2.into());
        let copy = params.self_signed(&key).unwrap().der().clone();
        let middle = CertifiedIssuer::signed_by(params, key, &managed).unwrap();
        let params = CertificateParams::new(["a.test".into()]).unwrap();
        let leaf = params.signed_by(&KeyPair::generate().unwrap(), &middle).unwrap();
        for mut chain in [vec![], vec![copy], vec![stranger.der().clone(); MAX_CHAIN]] {
            chain.push(middle.der().clone());
            let verifier = verifier(&[&roots]);
            let verdict =
                verifier.verify_server_cert(leaf.der(), &chain, &"a.test".try_into().unwrap(), &[], UnixTime::now());
            assert!(verdict.is_err(), "behind {} certificates", chain.len() - 1);
        }
    }
}
