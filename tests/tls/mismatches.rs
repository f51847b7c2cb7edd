//! An old or misconfigured peer gets an error that says what to change, in both roles.

use std::process::Stdio;

use halyard_ws::tls::{ClientTls, ServerTls};
use halyard_ws::{Client, Server};
use tokio::io::{AsyncWriteExt, duplex};
use tokio::net::TcpListener;
use tokio::process::Command;

use crate::certs::TestCa;
use crate::handshakes::{open, rustls_client_config};
use crate::openssl::Openssl;
use crate::pki::{Profile, ROLES, Role, authority, judge, leaf};
use crate::programs::PATIENCE;

/// Reports every error that lacks its words.
fn assert_all_say(errors: &[(String, &str)]) {
    let wrong = Vec::from_iter(errors.iter().filter(|(error, words)| !error.contains(words)));
    assert!(wrong.is_empty(), "{wrong:#?}");
}

/// Our error when the peer's first bytes are one record of TLS.
async fn answer_to(peer: Role, kind: u8, payload: &[u8]) -> String {
    let (ca, (near, mut far)) = (TestCa::new(), duplex(1 << 16));
    if peer == Role::Client {
        // A server takes a connection for TLS only if it begins with a handshake record.
        let mut hello = halyard_ws::tls::rustls::ClientConnection::new(
            rustls_client_config(&ca).into(),
            "a.test".try_into().unwrap(),
        );
        let mut bytes = Vec::new();
        hello.as_mut().unwrap().write_tls(&mut bytes).unwrap();
        far.write_all(if kind == ALERT { &bytes } else { &[] }).await.unwrap();
    }
    far.write_all(&[&[kind, 3, 1, 0, payload.len() as u8], payload].concat()).await.unwrap();
    match peer {
        Role::Client => Server::builder().tls(ca.server_tls()).build().unwrap().accept(near).await,
        Role::Server => {
            Client::builder().tls(ca.client_tls()).build().unwrap().connect_over(near, "wss://a.test").await
        }
    }
    .unwrap_err()
    .to_string()
}

const ALERT: u8 = 21;
const HANDSHAKE: u8 = 22;

#[tokio::test]
async fn a_server_says_what_a_client_lacks() {
    let Some(_) = Openssl::new() else { return };
    let server = Server::builder().tls(TestCa::new().server_tls()).open_timeout(PATIENCE).build().unwrap();
    let mut errors = Vec::new();
    for (options, words) in [
        ("-tls1 -cipher DEFAULT@SECLEVEL=0", "TLS 1.2 or 1.3"),
        ("-tls1_1 -cipher DEFAULT@SECLEVEL=0", "TLS 1.2 or 1.3"),
        ("-tls1_2 -cipher ECDHE-ECDSA-AES128-SHA", "AES-GCM"),
        ("-tls1_2 -cipher AES128-GCM-SHA256", "ECDHE"),
        ("-tls1_2 -cipher ECDHE-RSA-AES128-GCM-SHA256", "kind of key"),
        ("-tls1_3 -ciphersuites TLS_AES_128_CCM_SHA256", "AES-GCM"),
        ("-tls1_3 -groups X448", "X25519"),
        ("-tls1_3 -sigalgs rsa_pss_rsae_sha256", "kind of key"),
        ("-alpn h2", "`http/1.1`"),
        ("-servername localhost:443", "without a port"),
        ("-verify_return_error", "does not trust the issuer"),
    ] {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let mut command = Command::new("openssl");
        command.arg("s_client").args(options.split(' ')).arg(listener.local_addr().unwrap().to_string());
        let _client = command
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .kill_on_drop(true)
            .spawn()
            .unwrap();
        let (socket, _) = tokio::time::timeout(PATIENCE, listener.accept()).await.unwrap().unwrap();
        errors.push((format!("{options}: {}", server.accept(socket).await.unwrap_err()), words));
    }
    assert_all_say(&errors);
}

#[tokio::test]
async fn a_client_says_what_an_old_server_lacks() {
    let mut errors = Vec::new();
    // A ServerHello in TLS 1.0, and one in 1.2 that picks a cipher with CBC.
    for (version, words) in [(1, "TLS 1.2 or 1.3"), (3, "AES-GCM")] {
        let hello = [&[2, 0, 0, 38, 3, version][..], &[7; 32], &[0, 0, 0x2f, 0]].concat();
        errors.push((answer_to(Role::Server, HANDSHAKE, &hello).await, words));
    }
    assert_all_say(&errors);
}

#[tokio::test]
async fn alerts_and_garbled_messages_are_put_in_words() {
    let mut errors = Vec::new();
    for peer in ROLES {
        for (alert, words) in [
            (10, "update"),
            (20, "in between"),
            (40, "without saying why"),
            (44, "as revoked"),
            (47, "update"),
            (49, "access"),
            (50, "update"),
            (51, "signature"),
            (70, "1.2 or 1.3"),
            (71, "without saying why"),
            (80, "its log"),
        ] {
            errors.push((answer_to(peer, ALERT, &[2, alert]).await, words));
        }
        errors.push((answer_to(peer, HANDSHAKE, &[1, 0, 0, 1, 3]).await, "update"));
        errors.push((answer_to(peer, HANDSHAKE, &[14, 0, 0, 0]).await, "update"));
        errors.push((answer_to(peer, HANDSHAKE, &[11, 2, 0, 0]).await, "64 KiB"));
    }
    assert_all_say(&errors);
}

#[tokio::test]
async fn a_fault_in_a_chain_has_its_remedy() {
    let root = Profile { permitted_domain: Some("other.test"), ..authority("root") }.self_signed();
    let mut long = vec![authority("root").self_signed()];
    (0..7)
        .map(|place| authority(&place.to_string()))
        .chain([leaf("peer")])
        .for_each(|it| long.insert(0, it.under(&long[0])));
    let mut errors = Vec::new();
    for role in ROLES {
        errors.push((judge(role, &root.pem, &[&leaf("peer").under(&root)]).await.unwrap_err(), "`nameConstraints`"));
        errors.push((judge(role, &long[8].pem, &Vec::from_iter(&long)).await.unwrap_err(), "more than six"));
    }
    let ca = TestCa::new();
    errors.push((
        open(ca.client_tls(), &ca.server_tls(), "other.test").await.unwrap_err().to_string(),
        "`ClientBuilder::resolve`",
    ));
    assert_all_say(&errors);
}

#[tokio::test]
async fn advice_can_be_followed_under_from_rustls() {
    let (ca, stranger) = (TestCa::new(), TestCa::new());
    let device = Profile { is_ca: Some(true), ..leaf("device") }.self_signed();
    let mut errors = Vec::new();
    for server in [
        stranger.server_tls(),
        ServerTls::new(crate::pki::identity(&[&device])),
        ca.server_tls().require_client_certificate(ca.roots()),
    ] {
        let refusal = open(ClientTls::from_rustls(rustls_client_config(&ca)), &server, "localhost").await;
        errors.push((refusal.unwrap_err().to_string(), "`from_rustls`"));
    }
    assert_all_say(&errors);
}
