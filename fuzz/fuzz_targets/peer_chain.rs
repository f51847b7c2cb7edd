//! A peer that presents any chain without its key is refused in words, whatever is trusted or revoked.
//!
//! The input is DER in parts, each after `\n--` and a letter: `p` is presented, `t` is trusted, and `l` is a list.
#![no_main]

use std::sync::{Arc, LazyLock};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use halyard_ws::tls::{ClientTls, Roots, ServerTls};
use halyard_ws::{Client, Server};
use halyard_ws_fuzz::run;
use rustls::ServerConfig;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::PrivateKeyDer;
use rustls::sign::{CertifiedKey, SigningKey, SingleCertAndKey};

#[allow(deprecated, reason = "rustls deprecates ring for lacking post-quantum key exchange")]
static PROVIDER: LazyLock<Arc<CryptoProvider>> = LazyLock::new(|| rustls::crypto::ring::default_provider().into());

/// An Ed25519 key that no certificate is for.
static KEY: LazyLock<Arc<dyn SigningKey>> = LazyLock::new(|| {
    let pkcs8 = [&b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20"[..], &[7; 32]].concat();
    PROVIDER.key_provider.load_private_key(PrivateKeyDer::Pkcs8(pkcs8.into())).unwrap()
});

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let (mut chain, mut trusted, mut rest) = (Vec::new(), String::new(), data);
    while let Some(start) = rest.windows(3).rposition(|window| window == b"\n--") {
        let mut trust = |label, der| {
            trusted.insert_str(0, &format!("-----BEGIN {label}-----{}-----END {label}-----", STANDARD.encode(der)));
        };
        match &rest[start + 3..] {
            [b'p', der @ ..] => chain.insert(0, der.to_vec().into()),
            [b't', der @ ..] => trust("CERTIFICATE", der),
            [b'l', der @ ..] => trust("X509 CRL", der),
            _ => {}
        }
        rest = &rest[..start];
    }
    let Ok(roots) = Roots::from_pem(trusted) else { return };

    let presented = Arc::new(SingleCertAndKey::from(CertifiedKey::new(chain, KEY.clone())));
    let config = ServerConfig::builder_with_provider(PROVIDER.clone()).with_safe_default_protocol_versions().unwrap();
    let server =
        Server::builder().tls(ServerTls::from_rustls(config.with_no_client_auth().with_cert_resolver(presented)));
    let client = Client::builder().no_proxy().tls(ClientTls::new().no_system_roots().trust(roots));
    let (server, client, (near, far)) = (server.build().unwrap(), client.build().unwrap(), tokio::io::duplex(1 << 20));
    let (outcome, _) =
        run(async { tokio::join!(client.connect_over(near, "wss://www.site.test"), server.accept(far)) });
    let error = outcome.expect_err("a peer without the key got in").to_string();
    assert!(error.starts_with("the TLS handshake with"), "{error}");
});
