//! rustls's errors in words that say what to do.

use std::time::{Duration, UNIX_EPOCH};
use std::{fmt, io};

use rustls::pki_types::UnixTime;
use rustls::{AlertDescription, CertificateError};

pub(super) fn explain(error: &rustls::Error, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    let rustls::Error::AlertReceived(alert) = error else { return write!(f, "{error}") };
    f.write_str(match alert {
        AlertDescription::NoApplicationProtocol => "the server does not accept this version of HTTP by ALPN",
        // The alert has no detail, so the usual causes are all that can be given.
        AlertDescription::HandshakeFailure | AlertDescription::InsufficientSecurity => {
            "the server gave up without saying why; it may want a client certificate (see `ClientTls::identity`), \
             offer only outdated ciphers, or have a certificate with an unsupported key such as P-521, which needs \
             TLS 1.3 and the `aws-lc-rs` feature of halyard-ws"
        }
        AlertDescription::ProtocolVersion => "the server has no version of TLS in common with us; it needs 1.2 or 1.3",
        AlertDescription::UnrecognisedName => "the server has no certificate for this host name",
        AlertDescription::CertificateRequired => {
            "the server wants a client certificate; give one to `ClientTls::identity`"
        }
        AlertDescription::UnknownCA => "the server does not trust the issuer of the client's certificate",
        AlertDescription::CertificateExpired => "the server refused the client's certificate as outside its dates",
        AlertDescription::CertificateRevoked => "the server refused the client's certificate as revoked",
        AlertDescription::BadCertificate
        | AlertDescription::UnsupportedCertificate
        | AlertDescription::CertificateUnknown => {
            "the server refused the client's certificate, or the lack of one; its log should say why"
        }
        _ => return write!(f, "{error}"),
    })
}

/// Why a server's handshake failed. The other functions speak to a client, whose remedies differ.
pub(super) fn explain_to_server(error: &io::Error, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    use rustls::Error::{AlertReceived, InvalidCertificate, NoCertificatesPresented};

    f.write_str(match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(InvalidCertificate(error)) => return explain_client_certificate(error, f),
        Some(NoCertificatesPresented) => "the client presented no certificate, and one is required",
        Some(AlertReceived(AlertDescription::UnknownCA)) => {
            "the client does not trust the issuer of the server's certificate; is the chain complete?"
        }
        Some(AlertReceived(AlertDescription::CertificateExpired)) => {
            "the client refused the server's certificate as outside its dates"
        }
        Some(AlertReceived(
            AlertDescription::BadCertificate
            | AlertDescription::UnsupportedCertificate
            | AlertDescription::CertificateUnknown,
        )) => "the client refused the server's certificate; it may not trust it, or may have asked for another name",
        _ => return write!(f, "{error}"),
    })
}

fn explain_client_certificate(error: &CertificateError, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    f.write_str(match error {
        CertificateError::UnknownIssuer => "the issuer of the client's certificate is not among the server's roots",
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
            "the certificate's issuer is not trusted; `ClientTls::trust` adds a private authority"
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
        CertificateError::InvalidPurpose | CertificateError::InvalidPurposeContext { .. } => {
            "the certificate is not meant for a server; its `extendedKeyUsage` must include `serverAuth`"
        }
        CertificateError::Revoked => "the certificate has been revoked; the server needs a new one",
        CertificateError::BadEncoding => "the certificate is damaged or not standard X.509; have it issued again",
        CertificateError::Other(other) => return explain_other(&other.to_string(), f),
        error => return write!(f, "the certificate was refused: {error}"),
    })
}

/// rustls does not export the type of webpki's errors, so they are known by their names.
fn explain_other(reason: &str, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    f.write_str(match reason {
        "CaUsedAsEndEntity" => {
            "the server's certificate is marked as an authority's and is not itself trusted; give that very \
             certificate to `ClientTls::trust`, or have it issued with `basicConstraints=CA:FALSE`"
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
