//! rustls's errors in words that say what to do.

use std::fmt;

use rustls::{AlertDescription, CertificateError};

pub(super) fn explain(error: &rustls::Error, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    match error {
        rustls::Error::AlertReceived(AlertDescription::NoApplicationProtocol) => {
            f.write_str("the server does not accept this version of HTTP by ALPN")
        }
        error => write!(f, "{error}"),
    }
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
        // rustls does not export this error's type, and `openssl req -x509` leads straight to it.
        error if format!("{error:?}").contains("CaUsedAsEndEntity") => {
            "the server's certificate is marked as an authority's; make it with `basicConstraints=CA:FALSE`"
        }
        error => return write!(f, "the certificate was refused: {error}"),
    })
}
