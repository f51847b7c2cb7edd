//! TLS settings for clients and servers, on [`rustls`].
//!
//! # The crypto provider
//!
//! Cryptography comes from the process's default [`CryptoProvider`] if one is installed, else from aws-lc-rs under the
//! `aws-lc-rs` feature, else from ring. The crate never installs a default, and works with both compiled in. ring has
//! no post-quantum key exchange, and rustls has deprecated it for that reason since 0.23.48.
//!
//! # What a PEM file may hold
//!
//! Files load as editors and shells leave them: with CRLF, a byte-order mark, UTF-16, indentation, `\n` escapes, or
//! text around the blocks. The key and the chain may share a file, in any order.
//!
//! | The file holds | What happens |
//! | --- | --- |
//! | a PKCS#8, PKCS#1 or SEC1 key, with or without an EC key's public point | It is used. |
//! | several certificates for the key | The first that is within its dates is presented. |
//! | a `TRUSTED CERTIFICATE` | `Roots` uses it for servers, for clients, for both or for neither, as the trust settings that OpenSSL stored in it say. A file with nothing left to trust is an error. |
//! | a revocation list (`X509 CRL`, version 2) | [`Roots`] enforces it. A version 1 list is an error. An `Identity` skips it. |
//! | parameters, a public key, a certificate request, or another block that holds no certificate | It is skipped. |
//! | a private key in a file of roots, or anything but the key in a key's file | It is skipped. |
//! | DER, PKCS#7, PKCS#12, an encrypted key or an OpenSSH key | The error names the file and the format. |
//! | a damaged or cut block, an unknown one that may hold a certificate, two keys, or a key that matches no certificate | The error names the file and the cause. |

// `pem` reads files, `key_pair` matches a key with its certificate, and `identity` holds the pair and renews it.
// `verifier` puts `trust` behind rustls's traits. `trust` has webpki find a path to an authority, and checks what
// webpki does not: the authority's own limits, key usage and, in `revocation`, the lists. `der` and `x509` read the
// fields for those checks. rustls resumes a session unchecked, so `expiry` says when to drop all stored sessions.
mod client;
mod der;
mod expiry;
mod identity;
mod key_pair;
mod pem;
mod refusal;
mod revocation;
mod roots;
mod server;
mod system_roots;
mod trust;
mod verifier;
mod x509;

use std::sync::Arc;

pub use client::ClientTls;
pub(crate) use client::Connector;
pub use identity::Identity;
pub use roots::Roots;
pub use rustls;
use rustls::crypto::CryptoProvider;
pub(crate) use server::Acceptor;
pub use server::ServerTls;

use crate::error::ConfigError;

pub(crate) const ALPN_HTTP1: &[u8] = b"http/1.1";
pub(crate) const ALPN_HTTP2: &[u8] = b"h2";

/// rustls's own choice panics when both providers are compiled in, which any other crate in the build can cause.
#[allow(deprecated, reason = "rustls deprecates ring for lacking post-quantum key exchange")]
fn provider() -> Arc<CryptoProvider> {
    #[cfg(feature = "aws-lc-rs")]
    use rustls::crypto::aws_lc_rs::default_provider;
    #[cfg(not(feature = "aws-lc-rs"))]
    use rustls::crypto::ring::default_provider;

    CryptoProvider::get_default().cloned().unwrap_or_else(|| Arc::new(default_provider()))
}

fn unusable_provider(error: rustls::Error) -> ConfigError {
    ConfigError::new("tls", format!("the installed crypto provider cannot be used: {error}")).caused_by(error)
}

fn mixed_with_rustls_config() -> ConfigError {
    ConfigError::new("tls", "settings made with `from_rustls` take no further certificates; put them in the config")
}
