//! rustls's errors in words that say what to do.

use std::time::{Duration, UNIX_EPOCH};
use std::{fmt, io};

use rustls::pki_types::UnixTime;
use rustls::{AlertDescription, CertificateError, InvalidMessage, PeerIncompatible, PeerMisbehaved};

/// Why a client's handshake failed.
pub(super) fn explain(error: &rustls::Error, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    let rustls::Error::AlertReceived(alert) = error else { return explain_peer("the server", error, f) };
    f.write_str(match alert {
        AlertDescription::NoApplicationProtocol => {
            "the server does not accept this version of HTTP by ALPN; add or remove `ClientBuilder::http2`"
        }
        // The alert has no detail, so the usual causes are all that can be given.
        AlertDescription::HandshakeFailure | AlertDescription::InsufficientSecurity => {
            "the server gave up without saying why; it may want a client certificate (see `ClientTls::identity`, or \
             the configuration given to `from_rustls`), offer only outdated ciphers, or have a certificate with an \
             unsupported key such as P-521, which needs TLS 1.3 and the `aws-lc-rs` feature of halyard-ws"
        }
        AlertDescription::UnrecognisedName => "the server has no certificate for this host name; check the URL's host",
        AlertDescription::CertificateRequired => {
            "the server wants a client certificate; give one to `ClientTls::identity`, or with `from_rustls`, put it \
             in that configuration"
        }
        AlertDescription::UnknownCA => {
            "the server does not trust the issuer of the client's certificate; is the chain complete?"
        }
        AlertDescription::CertificateExpired => {
            "the server refused the client's certificate as outside its dates; renew it, or check the server's clock"
        }
        AlertDescription::CertificateRevoked => "the server refused the client's certificate as revoked; get a new one",
        AlertDescription::BadCertificate
        | AlertDescription::UnsupportedCertificate
        | AlertDescription::CertificateUnknown => {
            "the server refused the client's certificate, or the lack of one; its log should say why"
        }
        _ => return explain_peer("the server", error, f),
    })
}

/// Why a server's handshake failed.
pub(super) fn explain_to_server(error: &io::Error, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    use rustls::Error::{AlertReceived, InvalidCertificate, NoApplicationProtocol, NoCertificatesPresented};

    let Some(error) = error.get_ref().and_then(|inner| inner.downcast_ref()) else { return write!(f, "{error}") };
    f.write_str(match error {
        InvalidCertificate(error) => return explain_client_certificate(error, f),
        NoCertificatesPresented => {
            "the client presented no certificate, and one is required; it may have none from an issuer that the \
             server trusts"
        }
        NoApplicationProtocol => "the client offers none of the server's protocols by ALPN; it must offer `http/1.1`",
        rustls::Error::InvalidMessage(InvalidMessage::InvalidServerName)
        | rustls::Error::PeerMisbehaved(PeerMisbehaved::ServerNameMustContainOneHostName) => {
            "the name that the client asks for (SNI) is malformed; it must send a host name without a port, or none"
        }
        AlertReceived(AlertDescription::HandshakeFailure | AlertDescription::InsufficientSecurity) => {
            "the client gave up without saying why; it may not accept the server's certificate or its kind of key"
        }
        AlertReceived(AlertDescription::UnknownCA) => {
            "the client does not trust the issuer of the server's certificate; is the chain complete?"
        }
        AlertReceived(AlertDescription::CertificateExpired) => {
            "the client refused the server's certificate as outside its dates; renew it, or check the client's clock"
        }
        AlertReceived(AlertDescription::CertificateRevoked) => {
            "the client refused the server's certificate as revoked; get a new one"
        }
        AlertReceived(
            AlertDescription::BadCertificate
            | AlertDescription::UnsupportedCertificate
            | AlertDescription::CertificateUnknown,
        ) => "the client refused the server's certificate; it may not trust it, or may have asked for another name",
        _ => return explain_peer("the client", error, f),
    })
}

/// The failures that read the same in both roles.
fn explain_peer(peer: &str, error: &rustls::Error, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    use rustls::Error::{AlertReceived, InvalidMessage as Invalid, PeerIncompatible as Lacks, PeerMisbehaved as Broke};

    const UPDATE: &str = "update its TLS library, or look for a proxy or firewall in between that alters TLS";
    let problem = match error {
        AlertReceived(AlertDescription::ProtocolVersion)
        | Invalid(InvalidMessage::UnknownProtocolVersion)
        | Lacks(
            PeerIncompatible::ServerDoesNotSupportTls12Or13
            | PeerIncompatible::Tls12NotOffered
            | PeerIncompatible::Tls12NotOfferedOrEnabled
            // rustls looks for this extension, which came with TLS 1.2, before it looks at the version.
            | PeerIncompatible::SignatureAlgorithmsExtensionRequired,
        ) => "has no version of TLS in common with us; it needs TLS 1.2 or 1.3",
        Lacks(
            PeerIncompatible::ServerTlsVersionIsDisabledByOurConfig | PeerIncompatible::SupportedVersionsExtensionRequired,
        ) => "speaks only a version of TLS that our rustls configuration leaves out; allow both 1.2 and 1.3",
        Lacks(PeerIncompatible::NoCipherSuitesInCommon) | Broke(PeerMisbehaved::SelectedUnofferedCipherSuite) => {
            "has no cipher in common with us; it needs ECDHE with AES-GCM or ChaCha20, for the kind of key in the \
             server's certificate"
        }
        Lacks(
            PeerIncompatible::NoKxGroupsInCommon
            | PeerIncompatible::NamedGroupsExtensionRequired
            | PeerIncompatible::EcPointsExtensionRequired
            | PeerIncompatible::NoEcPointFormatsInCommon
            | PeerIncompatible::UncompressedEcPointsRequired,
        )
        | Invalid(InvalidMessage::UnsupportedCurveType)
        | Broke(PeerMisbehaved::SelectedUnofferedKxGroup | PeerMisbehaved::ServerHelloMustOfferUncompressedEcPoints) => {
            "has no key exchange in common with us; it needs ECDHE on X25519, P-256 or P-384, with uncompressed points"
        }
        Lacks(
            PeerIncompatible::NoSignatureSchemesInCommon
            | PeerIncompatible::NoCertificateRequestSignatureSchemesInCommon,
        ) => "accepts no signature that our key can make; give it SHA-256 or better, or use another kind of key",
        Broke(PeerMisbehaved::SignedHandshakeWithUnadvertisedSigScheme | PeerMisbehaved::SignedKxWithWrongAlgorithm) => {
            "signed in a way that we did not offer, such as with SHA-1; it needs SHA-256 or better, and RSA-PSS for \
             an RSA key in TLS 1.3"
        }
        Lacks(PeerIncompatible::ExtendedMasterSecretExtensionRequired) => {
            "lacks the extended master secret, which our rustls configuration requires; update it, or unset `require_ems`"
        }
        Lacks(PeerIncompatible::IncorrectCertificateTypeExtension) => "uses bare public keys; it needs X.509 certificates",
        Broke(PeerMisbehaved::SelectedUnofferedApplicationProtocol) => {
            "chose a protocol by ALPN that was not offered; correct its ALPN setting"
        }
        Broke(PeerMisbehaved::TooManyRenegotiationRequests) | AlertReceived(AlertDescription::NoRenegotiation) => {
            "wants to renegotiate, which is not supported; a server must ask for a certificate in the first handshake"
        }
        Invalid(InvalidMessage::HandshakePayloadTooLarge | InvalidMessage::CertificatePayloadTooLarge) => {
            "sent a handshake message of more than 64 KiB; shorten its chain, or its list of trusted issuers"
        }
        AlertReceived(AlertDescription::DecryptError) => {
            "could not verify a signature of ours; it may trust another certificate with the same name as our issuer"
        }
        AlertReceived(AlertDescription::AccessDenied) => "denied access; check whom it is set to let in",
        AlertReceived(AlertDescription::InternalError) => {
            "had an internal error, which its log should explain; it may have no certificate for this name"
        }
        rustls::Error::DecryptError | AlertReceived(AlertDescription::BadRecordMac) => {
            "and we cannot decrypt each other; look for a proxy or firewall in between that alters TLS"
        }
        AlertReceived(alert) => return write!(f, "{peer} refused our TLS with the alert {alert:?}; {UPDATE}"),
        Lacks(_)
        | Broke(_)
        | Invalid(_)
        | rustls::Error::InappropriateMessage { .. }
        | rustls::Error::InappropriateHandshakeMessage { .. }
        | rustls::Error::PeerSentOversizedRecord => {
            return write!(f, "{peer} does not follow TLS 1.2 or 1.3 ({error}); {UPDATE}");
        }
        _ => return write!(f, "{error}"),
    };
    write!(f, "{peer} {problem}")
}

fn explain_client_certificate(error: &CertificateError, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    f.write_str(match error {
        CertificateError::UnknownIssuer => {
            "the issuer of the client's certificate is not among the server's roots; add it, or have the client send \
             its whole chain"
        }
        CertificateError::InvalidPurpose | CertificateError::InvalidPurposeContext { .. } => {
            "the certificate is not meant for a client; its `extendedKeyUsage` must include `clientAuth`"
        }
        CertificateError::Revoked => "the client's certificate has been revoked",
        CertificateError::Other(other) if other.to_string() == "UnsupportedCertVersion" => {
            "a certificate in the client's chain is X.509 version 1; have it issued again with an extension, such as \
             `extendedKeyUsage=clientAuth`, which makes it version 3"
        }
        CertificateError::Other(other) if other.to_string() == "CaUsedAsEndEntity" => {
            "the client's certificate is marked as an authority's and is not itself among the server's roots; add \
             it to them, or have it issued with `basicConstraints=CA:FALSE`"
        }
        error => return explain_certificate(error, f),
    })
}

pub(super) fn explain_certificate(error: &CertificateError, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    f.write_str(match error {
        CertificateError::UnknownIssuer => {
            "the certificate's issuer is not trusted; add a private authority with `ClientTls::trust`, or with \
             `from_rustls`, to the roots of that configuration"
        }
        // Roots are matched by name, so a certificate that was made again under its old name ends here.
        CertificateError::BadSignature | CertificateError::UnsupportedSignatureAlgorithmForPublicKeyContext { .. } => {
            "a signature does not verify; the certificate's issuer may only share its name with a trusted one"
        }
        CertificateError::UnsupportedSignatureAlgorithmContext { signature_algorithm_id, .. } => {
            let how = describe_signature(signature_algorithm_id);
            return write!(f, "a certificate in the chain is signed with {how}; have it issued again with SHA-256");
        }
        CertificateError::ExpiredContext { not_after, .. } => {
            return write!(f, "the certificate expired on {}; renew it, or check this clock", date(*not_after));
        }
        CertificateError::Expired => "the certificate expired, or its dates are in the wrong order; renew it",
        CertificateError::NotValidYetContext { not_before, .. } => {
            return write!(f, "the certificate is not valid before {}; check this clock", date(*not_before));
        }
        CertificateError::NotValidForNameContext { presented, .. } if presented.is_empty() => {
            "the certificate names no host, for a common name (CN) does not count; make it again with \
             `-addext subjectAltName=DNS:name` or `IP:address`"
        }
        CertificateError::NotValidForName | CertificateError::NotValidForNameContext { .. } => {
            let remedy = "put a name that it lists in the URL, with `ClientBuilder::resolve` if DNS lacks that name";
            return write!(f, "the certificate was refused: {error}; {remedy}");
        }
        CertificateError::NotValidYet => "the certificate is not valid yet; check this clock",
        CertificateError::InvalidPurpose | CertificateError::InvalidPurposeContext { .. } => {
            "the certificate is not meant for a server; its `extendedKeyUsage` must include `serverAuth`"
        }
        CertificateError::Revoked => "the certificate has been revoked; the server needs a new one",
        CertificateError::BadEncoding => "the certificate is damaged or not standard X.509; have it issued again",
        CertificateError::Other(other) => return explain_other(&other.to_string(), f),
        error => return write!(f, "the certificate was refused: {error}"),
    })
}

/// webpki's errors are known by their names, since the version behind a supplied configuration may not be ours.
fn explain_other(reason: &str, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    f.write_str(match reason {
        "CaUsedAsEndEntity" => {
            "the server's certificate is marked as an authority's and is not itself trusted; have it issued with \
             `basicConstraints=CA:FALSE`, or give that very certificate to `ClientTls::trust` (not with `from_rustls`)"
        }
        "UnsupportedCertVersion" => {
            "a certificate in the chain is X.509 version 1, which cannot name a host or mark an authority; have it \
             issued again as version 3, with a `subjectAltName` for the server"
        }
        "EndEntityUsedAsCa" => "the certificate's issuer is not an authority; it needs `basicConstraints=CA:TRUE`",
        "PathLenConstraintViolated" => {
            "the chain has more authorities than the `pathlen` of one of them allows; have the certificate issued \
             from higher up"
        }
        "NameConstraintViolation" => {
            "a name in the certificate is outside the `nameConstraints` of an authority above it, or those are on \
             directory names, which is not supported; have it issued by another authority"
        }
        "MaximumPathDepthExceeded" => "the chain has more than six intermediates; trust one of them directly",
        "MaximumSignatureChecksExceeded" | "MaximumPathBuildCallsExceeded" => {
            "too many certificates in the chain or among the roots share a name; remove those that are not needed"
        }
        "EmptyEkuExtension"
        | "ExtensionValueInvalid"
        | "MalformedExtensions"
        | "MalformedDnsIdentifier"
        | "MalformedNameConstraint"
        | "InvalidNetworkMaskConstraint"
        | "SignatureAlgorithmMismatch" => {
            return write!(f, "the certificate is damaged or not standard X.509 ({reason}); have it issued again");
        }
        "UnsupportedCriticalExtension" => {
            "a certificate in the chain has a critical extension that is not supported; have it issued without"
        }
        _ => return write!(f, "the certificate was refused: {reason}"),
    })
}

/// Takes the contents of an `AlgorithmIdentifier`.
fn describe_signature(algorithm: &[u8]) -> &'static str {
    match algorithm {
        // Under 1.2.840.113549.1.1 (RSA), 1.2.840.10045.4 (ECDSA) and 1.3.14.3.2 (an older name for RSA).
        [6, 9, 0x2a, 0x86, 0x48, 0x86, 0xf7, 0x0d, 1, 1, 5, ..]
        | [6, 7, 0x2a, 0x86, 0x48, 0xce, 0x3d, 4, 1, ..]
        | [6, 5, 0x2b, 14, 3, 2, 29, ..] => "SHA-1, which can be forged",
        [6, 9, 0x2a, 0x86, 0x48, 0x86, 0xf7, 0x0d, 1, 1, 4, ..] => "MD5, which can be forged",
        [6, 8, 0x2a, 0x86, 0x48, 0xce, 0x3d, 4, 3, 4, ..] => {
            "ECDSA and SHA-512, as P-521 keys sign, which needs the `aws-lc-rs` feature of halyard-ws"
        }
        _ => "an unsupported algorithm",
    }
}

fn date(time: UnixTime) -> httpdate::HttpDate {
    // The peer chooses the time, and httpdate panics after the year 9999.
    const END_OF_9999: u64 = 253_402_300_799;
    (UNIX_EPOCH + Duration::from_secs(time.as_secs().min(END_OF_9999))).into()
}
