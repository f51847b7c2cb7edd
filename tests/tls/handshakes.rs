//! Whom each side trusts, and which certificate it presents.

use std::sync::Arc;

use halyard_ws::error::{ConnectError, Stage};
use halyard_ws::tls::rustls::pki_types::CertificateDer;
use halyard_ws::tls::rustls::pki_types::pem::PemObject;
use halyard_ws::tls::rustls::{ClientConfig, RootCertStore, crypto};
use halyard_ws::tls::{ClientTls, Identity, Roots, ServerTls};
use halyard_ws::{Client, Error, Message, Server};
use rcgen::{
    BasicConstraints, CertificateParams, IsCa, KeyPair, PKCS_ECDSA_P256_SHA256, PKCS_ED25519, SignatureAlgorithm,
};
use tokio::io::{AsyncWriteExt, duplex};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::certs::TestCa;

/// Opens a connection in memory and passes a message over it.
pub(crate) async fn open(client: ClientTls, server: &ServerTls, host: &str) -> Result<(), ConnectError> {
    let client = Client::builder().tls(client).build().unwrap();
    let server = Server::builder().tls(server.clone()).build().unwrap();
    let (near, far) = duplex(1 << 16);
    match tokio::join!(client.connect_over(near, format!("wss://{host}/")), server.accept(far)) {
        (Ok(mut near), Ok(mut far)) => {
            near.send("hello").await.unwrap();
            assert_eq!(far.recv().await.unwrap().unwrap(), Message::from("hello"));
            Ok(())
        }
        (Err(Error::Connect(error)), Err(_)) => Err(error),
        other => panic!("the two sides disagree: {other:?}"),
    }
}

/// A client that trusts a new self-signed certificate for localhost, and a server that presents it.
fn self_signed(algorithm: &'static SignatureAlgorithm, is_ca: IsCa) -> (ClientTls, ServerTls) {
    let key = KeyPair::generate_for(algorithm).unwrap();
    let mut params = CertificateParams::new(["localhost".into()]).unwrap();
    params.is_ca = is_ca;
    let pem = params.self_signed(&key).unwrap().pem();
    let identity = Identity::from_pem(&pem, key.serialize_pem()).unwrap();
    (ClientTls::new().trust(Roots::from_pem(&pem).unwrap()), ServerTls::new(identity))
}

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(outcome: Result<T, ConnectError>, cause: &str) {
    let error = outcome.unwrap_err();
    assert!(error.stage() == Stage::Tls && format!("{:?}", error.cause()).starts_with(cause), "{error:?}");
    assert!(error.to_string().starts_with("the TLS handshake with "), "{error}");
}

#[allow(deprecated, reason = "rustls deprecates ring for lacking post-quantum key exchange")]
pub(crate) fn rustls_client_config(ca: &TestCa) -> ClientConfig {
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_slice(ca.pem.as_bytes()).unwrap()).unwrap();
    let builder = ClientConfig::builder_with_provider(crypto::ring::default_provider().into());
    builder.with_safe_default_protocol_versions().unwrap().with_root_certificates(roots).with_no_client_auth()
}

#[tokio::test]
async fn names_and_addresses_verify_with_no_default_provider_installed() {
    let ca = TestCa::new();
    for host in ["localhost", "LOCALHOST.:8443", "127.0.0.1", "[::1]:9001"] {
        open(ca.client_tls(), &ca.server_tls(), host).await.unwrap();
    }
    assert!(crypto::CryptoProvider::get_default().is_none(), "none is installed behind the application's back");
}

#[tokio::test]
#[allow(deprecated, reason = "rustls deprecates ring for lacking post-quantum key exchange")]
async fn an_installed_provider_is_used_and_an_unusable_one_is_an_error() {
    // Installing is for good, so it happens in a process that runs this test alone.
    if std::env::var_os("INSTALL_PROVIDER").is_none() {
        let mut alone = std::process::Command::new(std::env::current_exe().unwrap());
        let output = alone.arg("an_installed_provider_is_used").env("INSTALL_PROVIDER", "1").output().unwrap();
        let report = String::from_utf8_lossy(&output.stdout);
        return assert!(report.contains("ok. 1 passed"), "{report}");
    }
    crypto::CryptoProvider { cipher_suites: Vec::new(), ..crypto::ring::default_provider() }.install_default().unwrap();
    let ca = TestCa::new();
    let server = Server::builder().tls(ca.server_tls()).build().unwrap_err().to_string();
    assert!(server.contains("the installed crypto provider cannot be used"), "{server}");
    let client = Client::builder().tls(ca.client_tls()).build().unwrap();
    let error = client.connect_over(tokio::io::empty(), "wss://a.test").await.unwrap_err();
    assert!(error.to_string().contains("no usable cipher suites"), "{error}");
}

#[tokio::test]
async fn a_certificate_for_another_name_is_refused() {
    let ca = TestCa::new();
    assert_refused(open(ca.client_tls(), &ca.server_tls(), "other.test").await, "Certificate(NotValidForName");
}

#[tokio::test]
async fn an_expired_certificate_is_refused() {
    let ca = TestCa::new();
    let server = ServerTls::new(ca.issue_expired(&["localhost"]).identity());
    assert_refused(open(ca.client_tls(), &server, "localhost").await, "Certificate(Expired");
}

#[tokio::test]
async fn an_untrusted_certificate_is_refused() {
    let (ca, stranger) = (TestCa::new(), TestCa::new());
    for client in [ClientTls::new().trust(stranger.roots()), stranger.client_tls()] {
        assert_refused(open(client.clone(), &ca.server_tls(), "localhost").await, "Certificate(UnknownIssuer");
        open(client.trust(ca.roots()), &ca.server_tls(), "localhost").await.unwrap();
    }
}

#[tokio::test]
async fn an_issuer_that_only_shares_a_trusted_name_is_refused() {
    let (client, _) = self_signed(&PKCS_ECDSA_P256_SHA256, IsCa::NoCa);
    for algorithm in [&PKCS_ECDSA_P256_SHA256, &PKCS_ED25519] {
        let (_, server) = self_signed(algorithm, IsCa::NoCa);
        let error = open(client.clone(), &server, "localhost").await.unwrap_err();
        assert!(error.to_string().ends_with("may only share its name with a trusted one"), "{error}");
    }
}

#[tokio::test]
async fn a_self_signed_certificate_works_whether_or_not_it_is_marked_as_an_authority() {
    for is_ca in [IsCa::ExplicitNoCa, IsCa::Ca(BasicConstraints::Unconstrained)] {
        let (client, server) = self_signed(&PKCS_ECDSA_P256_SHA256, is_ca);
        open(client, &server, "localhost").await.unwrap();
    }
}

#[tokio::test]
async fn the_name_is_sent_as_sni_and_the_default_port_is_left_out_of_host() {
    use tokio::io::{AsyncBufReadExt, BufReader};

    let ca = TestCa::new();
    let acceptor = TlsAcceptor::from(Arc::new(ca.issue(&["a.test"]).rustls_server_config()));
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let client = Client::builder().tls(ca.client_tls()).resolve("a.test", [listener.local_addr().unwrap()]);
    let client = client.build().unwrap();
    tokio::spawn(async move { client.connect("wss://a.test:443/").await });

    let tls = acceptor.accept(listener.accept().await.unwrap().0).await.unwrap();
    assert_eq!(tls.get_ref().1.server_name(), Some("a.test"));
    let mut lines = BufReader::new(tls).lines();
    assert_eq!(lines.next_line().await.unwrap().unwrap(), "GET / HTTP/1.1");
    assert_eq!(lines.next_line().await.unwrap().unwrap(), "Host: a.test");
}

#[tokio::test]
async fn sni_chooses_the_exact_name_then_the_wildcard_then_the_default() {
    // Every certificate is good for every name, and its authority tells which one was presented.
    let names = ["a.test", "*.a.test", "*.b.a.test", "xn--bcher-kva.test", "127.0.0.1"];
    let [default, wildcard, exact] = [(); 3].map(|()| TestCa::new());
    let server = ServerTls::new(default.issue(&names).identity())
        .identity_for("*.A.test", wildcard.issue(&names).identity())
        .identity_for("www.a.test.", exact.issue(&names).identity())
        .identity_for("bücher.test", exact.issue(&names).identity());
    for (host, ca) in [
        ("www.a.test", &exact),
        ("bücher.test", &exact),
        ("b.a.test", &wildcard),
        ("c.b.a.test", &default),
        ("a.test", &default),
        ("127.0.0.1", &default),
    ] {
        open(ca.client_tls(), &server, host).await.unwrap_or_else(|error| panic!("{host}: {error}"));
    }
}

#[tokio::test]
async fn client_certificates_are_required_or_optional() {
    let (ca, clients) = (TestCa::new(), TestCa::new());
    let presenting = |issuer: &TestCa| ca.client_tls().identity(issuer.issue(&["me.test"]).identity());
    let required = ca.server_tls().require_client_certificate(clients.roots());
    let optional = ca.server_tls().request_client_certificate(clients.roots());
    for server in [&required, &optional] {
        open(presenting(&clients), server, "localhost").await.unwrap();
        assert_refused(open(presenting(&ca), server, "localhost").await, "Tls(AlertReceived(UnknownCA");
    }
    open(ca.client_tls(), &optional, "localhost").await.unwrap();
    assert_refused(open(ca.client_tls(), &required, "localhost").await, "Tls(AlertReceived(CertificateRequired");
}

#[tokio::test]
async fn a_bundle_with_the_authority_first_is_put_in_order() {
    let ca = TestCa::new();
    let issued = ca.localhost();
    let bundle = [&*ca.pem, &issued.key_pem, &issued.cert_pem].concat();
    open(ca.client_tls(), &ServerTls::new(Identity::from_pem(&bundle, &bundle).unwrap()), "localhost").await.unwrap();
}

#[tokio::test]
async fn supplied_configs_that_offer_h2_still_speak_http1() {
    let ca = TestCa::new();
    let (mut client, mut server) = (rustls_client_config(&ca), ca.localhost().rustls_server_config());
    client.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    server.alpn_protocols = client.alpn_protocols.clone();
    open(ClientTls::from_rustls(client.clone()), &ServerTls::from_rustls(server.clone()), "localhost").await.unwrap();

    // Each of ours again, against a peer that would choose h2 if it could.
    let (ours, (near, far)) = (Client::builder().tls(ClientTls::from_rustls(client.clone())), duplex(1 << 16));
    tokio::spawn(async move { ours.build().unwrap().connect_over(near, "wss://localhost").await });
    let accepted = TlsAcceptor::from(Arc::new(server.clone())).accept(far).await.unwrap();
    assert_eq!(accepted.get_ref().1.alpn_protocol(), Some(&b"http/1.1"[..]));

    let (ours, (near, far)) = (Server::builder().tls(ServerTls::from_rustls(server)), duplex(1 << 16));
    tokio::spawn(async move { ours.build().unwrap().accept(far).await });
    let connected = TlsConnector::from(Arc::new(client)).connect("localhost".try_into().unwrap(), near).await.unwrap();
    assert_eq!(connected.get_ref().1.alpn_protocol(), Some(&b"http/1.1"[..]));
}

#[tokio::test(start_paused = true)]
async fn a_server_that_is_plain_or_silent_fails_at_the_tls_stage() {
    let client = Client::builder().tls(TestCa::new().client_tls()).build().unwrap();
    for (url, answer, cause) in [
        ("wss://a.test", "HTTP/1.1 400 Bad Request\r\n\r\n", "NotTls"),
        ("wss://a.test", "", "TimedOut"),
        ("wss://a..test", "", "InvalidHost"),
    ] {
        let (near, mut far) = duplex(1 << 16);
        far.write_all(answer.as_bytes()).await.unwrap();
        let Err(Error::Connect(error)) = client.connect_over(near, url).await else { panic!("{cause}") };
        assert_refused(Err::<(), _>(error), cause);
    }
}

#[test]
fn contradictory_settings_are_refused() {
    let ca = TestCa::new();
    let identity = ca.localhost().identity();
    let of_client = |tls| Client::builder().tls(tls).build().unwrap_err().to_string();
    let of_server = |tls| Server::builder().tls(tls).build().unwrap_err().to_string();

    assert!(of_client(ClientTls::new().no_system_roots()).contains("nothing to trust"));
    assert!(of_client(ClientTls::from_rustls(rustls_client_config(&ca)).trust(ca.roots())).contains("from_rustls"));
    let supplied = ServerTls::from_rustls(ca.localhost().rustls_server_config());
    assert!(of_server(supplied.require_client_certificate(ca.roots())).contains("from_rustls"));
    for name in ["", "*", "a.*.test", "a.test:443", "127.0.0.1"] {
        assert!(of_server(ca.server_tls().identity_for(name, identity.clone())).contains("neither a DNS name"));
    }
    let twice = ca.server_tls().identity_for("a.test", identity.clone()).identity_for("A.test", identity);
    assert!(of_server(twice).contains("given twice"));
}

#[cfg(feature = "platform-verifier")]
#[tokio::test]
async fn the_platform_verifier_goes_with_added_roots_only() {
    let (ca, platform) = (TestCa::new(), ClientTls::new().platform_verifier());
    assert_refused(open(platform.clone(), &ca.server_tls(), "localhost").await, "Certificate(");
    open(platform.trust(ca.roots()), &ca.server_tls(), "localhost").await.unwrap();
    for (tls, words) in
        [(ca.client_tls(), "no_system_roots"), (ClientTls::from_rustls(rustls_client_config(&ca)), "from_rustls")]
    {
        assert!(Client::builder().tls(tls.platform_verifier()).build().unwrap_err().to_string().contains(words));
    }
}

#[test]
fn debug_shows_no_key() {
    let ca = TestCa::new();
    let identity = ca.localhost().identity();
    let shown = format!("{:?} {:?}", ca.client_tls().identity(identity.clone()), ServerTls::new(identity));
    assert!(shown.contains("Identity { certificates: 1, .. }") && !shown.to_lowercase().contains("key"), "{shown}");
}
