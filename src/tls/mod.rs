//! TLS settings for clients and servers, on [`rustls`].
//!
//! Cryptography comes from the process's default [`CryptoProvider`] if one is installed, else from aws-lc-rs under
//! the `aws-lc-rs` feature, else from ring.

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
