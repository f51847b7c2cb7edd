//! Openings over TLS.

use std::sync::Arc;
use std::time::Duration;

use halyard_ws::error::{HandshakeError, Timeout};
use halyard_ws::tls::rustls::pki_types::CertificateDer;
use halyard_ws::tls::rustls::pki_types::pem::PemObject;
use halyard_ws::tls::rustls::{ClientConfig, RootCertStore, crypto};
use halyard_ws::{Error, Server};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, duplex};
use tokio::net::TcpStream;
use tokio::time::Instant;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use crate::certs::{Issued, TestCa};
use crate::wire::*;

fn der<T: PemObject>(pem: &str) -> T {
    T::from_pem_slice(pem.as_bytes()).unwrap()
}

/// Connects to `localhost` with rustls alone, and sends the request.
pub(crate) async fn send_over_tls<S>(io: S, ca: &TestCa, identity: Option<&Issued>, request: &str) -> TlsStream<S>
where
    S: AsyncRead + AsyncWrite + Unpin,
{
    let mut roots = RootCertStore::empty();
    roots.add(der(&ca.pem)).unwrap();
    #[allow(deprecated, reason = "ring is the provider that the `tls` feature brings")]
    let config = ClientConfig::builder_with_provider(crypto::ring::default_provider().into());
    let config = config.with_safe_default_protocol_versions().unwrap().with_root_certificates(roots);
    let config = match identity {
        Some(issued) => config.with_client_auth_cert(vec![der(&issued.cert_pem)], der(&issued.key_pem)).unwrap(),
        None => config.with_no_client_auth(),
    };
    let mut tls = TlsConnector::from(Arc::new(config)).connect("localhost".try_into().unwrap(), io).await.unwrap();
    tls.write_all(request.as_bytes()).await.unwrap();
    tls
}

#[tokio::test]
async fn the_accept_loop_serves_wss_and_refuses_inside_tls() {
    let ca = TestCa::new();
    let address = serve(&Server::builder().tls(ca.server_tls()).build().unwrap(), echo).await;
    let mut tls = send_over_tls(TcpStream::connect(address).await.unwrap(), &ca, None, REQUEST).await;
    assert_eq!(Head::read(&mut tls).await.status(), 101);
    expect_echo(&mut tls).await;

    let mut tls = send_over_tls(TcpStream::connect(address).await.unwrap(), &ca, None, &with("Origin: null")).await;
    assert_eq!(Head::read(&mut tls).await.status(), 403);
    assert!(rest(&mut tls).await.contains("allow_origin"));
}

#[tokio::test]
async fn the_request_comes_with_its_sni_name_and_certificates() {
    let ca = TestCa::new();
    let server = Server::builder().tls(ca.server_tls().request_client_certificate(ca.roots())).build().unwrap();
    for identity in [Some(&ca.issue(&["alice.example"])), None] {
        let (io, client) = duplex(1 << 16);
        let (incoming, _tls) = tokio::join!(server.read_request(io), send_over_tls(client, &ca, identity, REQUEST));
        let incoming = incoming.unwrap();
        let presented: Option<CertificateDer<'_>> = identity.map(|issued| der(&issued.cert_pem));
        assert_eq!((incoming.server_name(), incoming.client_certificates()), (Some("localhost"), presented.as_slice()));
    }
}

#[tokio::test]
async fn a_failed_tls_handshake_ends_with_an_alert() {
    let ca = TestCa::new();
    let server = Server::builder().tls(ca.server_tls().require_client_certificate(ca.roots())).build().unwrap();
    let (io, client) = duplex(1 << 16);
    let (outcome, alert) = tokio::join!(server.accept(io), async {
        send_over_tls(client, &ca, None, REQUEST).await.read_u8().await.unwrap_err()
    });
    assert!(matches!(outcome, Err(Error::Handshake(HandshakeError::Tls(_)))));
    assert!(format!("{alert:?}").contains("CertificateRequired"), "{alert:?}");
}

#[tokio::test]
async fn plain_http_on_a_tls_port_gets_a_readable_400() {
    let server = Server::builder().tls(TestCa::new().server_tls()).build().unwrap();
    assert!(matches!(refused(&server, REQUEST).await.0, HandshakeError::PlainOnTlsPort));
}

#[tokio::test(start_paused = true)]
async fn the_deadline_covers_tls() {
    let server = Server::builder().tls(TestCa::new().server_tls()).build().unwrap();
    let (io, _client) = sent(b"\x16\x03\x01").await;
    let start = Instant::now();
    assert!(matches!(server.accept(io).await, Err(Error::Timeout(Timeout::Opening))));
    assert_eq!(start.elapsed(), Duration::from_secs(10));
}

#[cfg(feature = "hixie")]
#[tokio::test]
async fn hixie_over_tls_has_a_wss_location() {
    let ca = TestCa::new();
    let server = Server::builder().tls(ca.server_tls()).hixie().build().unwrap();
    let (io, client) = duplex(1 << 16);
    let (ws, mut tls) = tokio::join!(server.accept(io), send_over_tls(client, &ca, None, HIXIE_REQUEST));
    assert_eq!(Head::read(&mut tls).await.field("websocket-location"), Some("wss://example.com/demo"));
    ws.unwrap().send("hi").await.unwrap();
    expect(&mut tls, b"\x00hi\xff").await;
}
