//! Certificates renewed while running.

use std::fs;

use halyard_ws::tls::{ClientTls, Identity, ServerTls};
use halyard_ws::{Client, Message, Server};
use tokio::io::duplex;

use crate::certs::{Issued, TestCa};
use crate::handshakes::open;
use crate::openssl::{Openssl, P256, V3};

fn from_files(issued: &Issued) -> Identity {
    Identity::from_pem_files(&issued.cert_path, &issued.key_path).unwrap()
}

fn overwrite(files: &Issued, chain: &str, key: &str) {
    fs::write(&files.cert_path, chain).unwrap();
    fs::write(&files.key_path, key).unwrap();
}

#[tokio::test]
async fn a_running_server_presents_renewed_certificates_and_keeps_its_connections() {
    let (old, new) = (TestCa::new(), TestCa::new());
    let hosts = ["localhost", "a.test", "www.b.test"];
    let files = hosts.map(|host| old.issue(&[host]));
    let identities = files.each_ref().map(from_files);
    let [default, exact, wildcard] = identities.clone();
    let tls = ServerTls::new(default).identity_for("a.test", exact).identity_for("*.b.test", wildcard);
    let server = Server::builder().tls(tls).build().unwrap();
    let connect = async |tls: ClientTls, host| {
        let (client, (near, far)) = (Client::builder().tls(tls).build().unwrap(), duplex(1 << 16));
        let (near, far) = tokio::join!(client.connect_over(near, format!("wss://{host}")), server.accept(far));
        near.ok().zip(far.ok())
    };

    for ((host, files), identity) in hosts.into_iter().zip(&files).zip(&identities) {
        let (mut near, mut far) = connect(old.client_tls(), host).await.unwrap();
        assert!(!identity.reload().unwrap());
        let renewed = new.issue(&[host]);
        overwrite(files, &renewed.cert_pem, &renewed.key_pem);
        assert!(identity.reload().unwrap());

        assert!(connect(new.client_tls(), host).await.is_some() && connect(old.client_tls(), host).await.is_none());
        near.send("still here").await.unwrap();
        assert_eq!(far.recv().await.unwrap().unwrap(), Message::from("still here"));
    }
}

#[tokio::test]
async fn a_bad_renewal_is_reported_and_the_old_certificate_stays() {
    let (old, new) = (TestCa::new(), TestCa::new());
    let (files, renewed, expired) = (old.localhost(), new.localhost(), new.issue_expired(&["localhost"]));
    let identity = from_files(&files);
    let server = ServerTls::new(identity.clone());
    for (chain, key, words) in [
        (&*renewed.cert_pem, &*files.key_pem, "matches no certificate"),
        (&files.cert_pem, &renewed.key_pem, "matches no certificate"),
        (&renewed.cert_pem[..300], &renewed.key_pem, "cut short"),
        (&renewed.cert_pem, "", "key.pem: is empty"),
        (&expired.cert_pem, &expired.key_pem, "has expired"),
    ] {
        overwrite(&files, chain, key);
        let message = identity.reload().unwrap_err().to_string();
        assert!(message.starts_with("`Identity::reload`") && message.contains(words), "{words}: {message}");
        open(old.client_tls(), &server, "localhost").await.unwrap();
    }
    overwrite(&files, &renewed.cert_pem, &renewed.key_pem);
    assert!(identity.reload().unwrap());
    open(new.client_tls(), &server, "localhost").await.unwrap();
    assert!(renewed.identity().reload().unwrap_err().to_string().contains("no files"));
}

#[test]
fn a_chain_that_is_cut_at_any_byte_is_not_taken() {
    let Some(openssl) = Openssl::new() else { return };
    openssl.self_sign("root", P256, "");
    openssl.issue("intermediate", P256, "root", V3);
    let renew = || {
        openssl.issue("me", P256, "intermediate", V3);
        openssl.read("me.pem") + &openssl.read("intermediate.pem")
    };
    let write = |chain: &str| fs::write(openssl.path("me.pem"), chain).unwrap();
    write(&renew());
    let identity = openssl.identity("me").unwrap();
    let chain = renew();
    for length in 0..chain.trim_end().len() {
        write(&chain[..length]);
        assert!(identity.reload().is_err(), "{}", &chain[..length]);
    }
    write(&chain);
    assert!(identity.reload().unwrap());
}

#[test]
fn a_chain_under_another_intermediate_is_taken_only_when_it_is_whole() {
    let Some(openssl) = Openssl::new() else { return };
    for root in ["root", "other"] {
        openssl.self_sign(root, P256, "");
    }
    for intermediate in ["first", "second"] {
        openssl.issue(intermediate, P256, "root", V3);
    }
    let append = |name: &str| {
        fs::write(openssl.path("me.pem"), openssl.read("me.pem") + &openssl.read(&format!("{name}.pem"))).unwrap();
    };
    let renewed_under = |issuer| {
        openssl.issue("me", P256, "first", V3);
        append("first");
        let identity = openssl.identity("me").unwrap();
        openssl.issue("me", P256, issuer, V3);
        identity
    };
    for issuer in ["second", "other"] {
        let identity = renewed_under(issuer);
        assert!(identity.reload().unwrap_err().to_string().contains("cut short"));
        append(issuer);
        assert!(identity.reload().unwrap());
    }
    assert!(renewed_under("root").reload().unwrap());
}

#[cfg(unix)]
#[test]
fn a_link_is_followed_afresh() {
    use std::os::unix::fs::symlink;

    let ca = TestCa::new();
    let (old, new, directory) = (ca.localhost(), ca.localhost(), tempfile::tempdir().unwrap());
    let live = directory.path().join("live");
    symlink(old.cert_path.parent().unwrap(), &live).unwrap();
    let identity = Identity::from_pem_files(live.join("cert.pem"), live.join("key.pem")).unwrap();
    fs::remove_file(&live).unwrap();
    symlink(new.cert_path.parent().unwrap(), &live).unwrap();
    assert!(identity.reload().unwrap());
}

#[tokio::test]
async fn a_client_presents_its_renewed_certificate_instead_of_resuming() {
    let ca = TestCa::new();
    let (files, renewed) = (ca.issue(&["me.test"]), ca.issue(&["me.test"]));
    let identity = from_files(&files);
    let client = Client::builder().tls(ca.client_tls().identity(identity.clone())).build().unwrap();
    let server = Server::builder().tls(ca.server_tls().require_client_certificate(ca.roots())).build().unwrap();
    let presented = async || {
        let (near, far) = duplex(1 << 16);
        let serving = async { server.read_request(far).await.unwrap().client_certificates().to_vec() };
        tokio::join!(client.connect_over(near, "wss://localhost"), serving).1
    };
    let before = presented().await;
    assert_eq!(presented().await, before);
    overwrite(&files, &renewed.cert_pem, &renewed.key_pem);
    identity.reload().unwrap();
    assert_ne!(presented().await, before);
}
