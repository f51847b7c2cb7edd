//! The library's own handshakes under TLS.

use std::sync::{Arc, LazyLock};

use halyard_ws::WebSocket;
use halyard_ws::client::ClientBuilder;
use halyard_ws::server::ServerBuilder;
use halyard_ws::tls::rustls::pki_types::pem::PemObject;
use halyard_ws::tls::rustls::{ClientConfig, RootCertStore, ServerConfig};
use halyard_ws::tls::{ClientTls, ServerTls};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::{Bare, OverSocket, handshake};
use crate::certs::TestCa;

struct Settings {
    client: ClientTls,
    server: ServerTls,
    bare_client: Arc<ClientConfig>,
    bare_server: Arc<ServerConfig>,
}

static SETTINGS: LazyLock<Settings> = LazyLock::new(|| {
    let ca = TestCa::new();
    let bare_server = Arc::new(ca.localhost().rustls_server_config());
    let mut roots = RootCertStore::empty();
    roots.add(PemObject::from_pem_slice(ca.pem.as_bytes()).unwrap()).unwrap();
    let builder = ClientConfig::builder_with_provider(bare_server.crypto_provider().clone());
    let bare_client =
        builder.with_safe_default_protocol_versions().unwrap().with_root_certificates(roots).with_no_client_auth();
    Settings { client: ca.client_tls(), server: ca.server_tls(), bare_client: bare_client.into(), bare_server }
});

pub struct Tls;

impl OverSocket for Tls {
    async fn accept(builder: ServerBuilder, tcp: TcpStream, _: &str) -> WebSocket {
        builder.tls(SETTINGS.server.clone()).build().unwrap().accept(tcp).await.unwrap()
    }

    async fn connect(builder: ClientBuilder, tcp: TcpStream, _: &str) -> WebSocket {
        builder.tls(SETTINGS.client.clone()).build().unwrap().connect_over(tcp, "wss://localhost").await.unwrap()
    }

    async fn accept_bare(tcp: TcpStream, extensions: &str) -> impl Bare {
        let tls = TlsAcceptor::from(SETTINGS.bare_server.clone()).accept(tcp).await;
        handshake::accept(tls.unwrap(), extensions).await
    }

    async fn connect_bare(tcp: TcpStream, extensions: &str) -> impl Bare {
        let tls = TlsConnector::from(SETTINGS.bare_client.clone()).connect("localhost".try_into().unwrap(), tcp).await;
        handshake::connect_http1(tls.unwrap(), extensions).await
    }
}
