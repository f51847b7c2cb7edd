//! Reasons to refuse a certificate, as rustls's errors. rustls chooses its alert by the variant.

use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::{CertificateError, Error, OtherError};

use super::x509::Certificate;

/// A reason that rustls has no variant for, worded to follow "the certificate was refused:".
pub(super) fn with_reason(reason: impl Into<String>) -> Error {
    CertificateError::Other(OtherError(Box::<dyn std::error::Error + Send + Sync>::from(reason.into()).into())).into()
}

/// The variant that rustls's own verifiers give.
pub(super) fn from_webpki(error: webpki::Error) -> Error {
    use {CertificateError as To, webpki::Error as From};

    Error::InvalidCertificate(match error {
        From::BadDer | From::BadDerTime | From::TrailingData(_) => To::BadEncoding,
        From::CertExpired { time, not_after } => To::ExpiredContext { time, not_after },
        From::CertNotValidYet { time, not_before } => To::NotValidYetContext { time, not_before },
        From::InvalidCertValidity => To::Expired,
        From::InvalidSignatureForPublicKey => To::BadSignature,
        From::RequiredEkuNotFoundContext(context) => To::InvalidPurposeContext {
            required: purpose(context.required.oid_values().collect()),
            presented: context.present.into_iter().map(purpose).collect(),
        },
        From::UnknownIssuer => To::UnknownIssuer,
        From::UnsupportedSignatureAlgorithmContext(context) => To::UnsupportedSignatureAlgorithmContext {
            signature_algorithm_id: context.signature_algorithm_id,
            supported_algorithms: context.supported_algorithms,
        },
        From::UnsupportedSignatureAlgorithmForPublicKeyContext(context) => {
            To::UnsupportedSignatureAlgorithmForPublicKeyContext {
                signature_algorithm_id: context.signature_algorithm_id,
                public_key_algorithm_id: context.public_key_algorithm_id,
            }
        }
        other => To::Other(OtherError(Arc::new(other))),
    })
}

fn purpose(id: Vec<usize>) -> rustls::ExtendedKeyPurpose {
    match &*id {
        webpki::KeyUsage::SERVER_AUTH_REPR => rustls::ExtendedKeyPurpose::ServerAuth,
        webpki::KeyUsage::CLIENT_AUTH_REPR => rustls::ExtendedKeyPurpose::ClientAuth,
        _ => rustls::ExtendedKeyPurpose::Other(id),
    }
}

/// webpki reports a key that is too short or of an unknown kind as a bad signature. If one of `suspects` has such a
/// key, this gives an error that says so. `owner` is what that error calls the certificate.
pub(super) fn explain_unusable_key<'a>(
    error: Error,
    owner: &str,
    suspects: impl IntoIterator<Item = Certificate<'a>>,
    provider: &CryptoProvider,
) -> Error {
    let Error::InvalidCertificate(
        CertificateError::BadSignature
        | CertificateError::UnsupportedSignatureAlgorithmContext { .. }
        | CertificateError::UnsupportedSignatureAlgorithmForPublicKeyContext { .. },
    ) = error
    else {
        return error;
    };
    let problem = suspects.into_iter().find_map(|suspect| suspect.key_problem(provider));
    problem.map_or(error, |problem| with_reason(format!("{owner} has {problem}")))
}
