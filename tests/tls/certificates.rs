//! Certificates as OpenSSL, Java and devices make them.

use std::sync::Arc;

use halyard_ws::tls::rustls::sign::{CertifiedKey, SingleCertAndKey};
use halyard_ws::tls::{ClientTls, Identity, Roots, ServerTls};
use halyard_ws::{Client, Server};
use rcgen::{BasicConstraints, CertificateParams, IsCa, KeyPair, date_time_ymd};

use crate::certs::TestCa;
use crate::handshakes::open;
use crate::openssl::{LOCALHOST, Openssl, P256, P384, P521, V3};

const VERSIONS: [&str; 2] = ["TLSv1.2", "TLSv1.3"];

#[track_caller]
fn assert_says<T: std::fmt::Debug>(outcome: Result<T, impl ToString>, words: &str) {
    let message = outcome.map_err(|error| error.to_string()).expect_err(words);
    assert!(message.contains(words), "{words}: {message}");
}

#[tokio::test]
async fn the_very_certificate_that_is_trusted_connects_under_its_own_name() {
    let Some(openssl) = Openssl::new() else { return };
    openssl.self_sign("device", P256, LOCALHOST);
    openssl.self_sign("old", "rsa:2048", &format!("{LOCALHOST} -sha1 -days 20000"));
    openssl.issue("issued", P256, "device", V3);
    for (name, version) in [("device", "TLSv1.2"), ("device", "TLSv1.3"), ("old", "TLSv1.2"), ("issued", "TLSv1.3")] {
        let Some(peer) = openssl.serve(&[name, version]).await else { return };
        assert_eq!(peer.greet(openssl.trusting(name), "localhost").await, Ok("anonymous".into()), "{name}");
        assert_says(peer.greet(openssl.trusting(name), "other.test").await, "not valid for name");
        assert_says(peer.greet(TestCa::new().client_tls(), "localhost").await, "`ClientTls::trust`");
    }
}

#[tokio::test]
async fn a_trusted_certificate_needs_a_name_and_a_purpose_and_covers_no_lookalike() {
    let Some(openssl) = Openssl::new() else { return };
    openssl.self_sign("localhost", P256, "");
    openssl.self_sign("client", P256, &format!("{LOCALHOST} -addext extendedKeyUsage=clientAuth"));
    let server = |name| ServerTls::new(openssl.identity(name).unwrap());
    assert_says(open(openssl.trusting("localhost"), &server("localhost"), "localhost").await, "-addext subjectAltName");
    assert_says(open(openssl.trusting("client"), &server("client"), "localhost").await, "extendedKeyUsage");

    let before = openssl.trusting("localhost");
    openssl.run(&format!("req -x509 -key localhost.key -subj /CN=localhost {LOCALHOST} -out localhost.pem"));
    assert_says(open(before, &server("localhost"), "localhost").await, "marked as an authority's");
}

#[tokio::test]
async fn a_trusted_certificate_is_refused_outside_its_dates() {
    for (from, until, words) in [
        (1999, 2001, "expired on Thu, 01 Mar 2001 00:00:00 GMT"),
        (1960, 2000, "expired on Wed, 01 Mar 2000 00:00:00 GMT"),
        (2400, 2500, "not valid before Wed, 01 Mar 2400 00:00:00 GMT"),
    ] {
        let key = KeyPair::generate().unwrap();
        let mut params = CertificateParams::new(["localhost".into()]).unwrap();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        (params.not_before, params.not_after) = (date_time_ymd(from, 3, 1), date_time_ymd(until, 3, 1));
        let pem = params.self_signed(&key).unwrap().pem();
        let server = ServerTls::new(Identity::from_pem(&pem, key.serialize_pem()).unwrap());
        let client = ClientTls::new().no_system_roots().trust(Roots::from_pem(&pem).unwrap());
        assert_says(open(client, &server, "localhost").await, words);
    }
}

#[tokio::test]
async fn a_trusted_certificate_is_refused_from_a_server_without_its_key() {
    use halyard_ws::tls::rustls::pki_types::pem::PemObject;
    use halyard_ws::tls::rustls::{ALL_VERSIONS, ServerConfig};

    let Some(openssl) = Openssl::new() else { return };
    openssl.self_sign("device", P256, LOCALHOST);
    let other = TestCa::new().localhost();
    let provider = other.rustls_server_config().crypto_provider().clone();
    let key = provider.key_provider.load_private_key(PemObject::from_pem_file(&other.key_path).unwrap()).unwrap();
    let chain = vec![PemObject::from_pem_file(openssl.path("device.pem")).unwrap()];
    let mismatched = Arc::new(SingleCertAndKey::from(CertifiedKey::new(chain, key)));
    for version in ALL_VERSIONS {
        let builder = ServerConfig::builder_with_provider(provider.clone()).with_protocol_versions(&[version]).unwrap();
        let server = ServerTls::from_rustls(builder.with_no_client_auth().with_cert_resolver(mismatched.clone()));
        assert_says(open(openssl.trusting("device"), &server, "localhost").await, "a signature does not verify");
    }
}

#[tokio::test]
async fn a_server_lets_in_the_very_client_certificate_that_it_trusts() {
    let Some(openssl) = Openssl::new() else { return };
    openssl.self_sign("device", P256, "");
    let ca = TestCa::new();
    let server = ca.server_tls().require_client_certificate(openssl.roots("device"));
    let presenting = || ca.client_tls().identity(openssl.identity("device").unwrap());
    open(presenting(), &server, "localhost").await.unwrap();
    openssl.self_sign("device", P256, "");
    assert_says(open(presenting(), &server, "localhost").await, "refused the client's certificate");
}

#[tokio::test]
async fn a_version_1_client_certificate_is_presented() {
    let Some(openssl) = Openssl::new() else { return };
    openssl.self_sign("ca", P256, "");
    openssl.issue("server", P256, "ca", V3);
    openssl.issue("alice", P256, "ca", "");
    for version in VERSIONS {
        let Some(peer) = openssl.serve(&["server", version, "ca.pem"]).await else { return };
        let tls = openssl.trusting("ca").identity(openssl.identity("alice").unwrap());
        assert_eq!(peer.greet(tls, "localhost").await, Ok("alice".into()));
        assert_says(peer.greet(openssl.trusting("ca"), "localhost").await, "`ClientTls::identity`");
    }
}

#[tokio::test]
async fn an_outdated_or_unusual_server_certificate_is_explained() {
    let Some(openssl) = Openssl::new() else { return };
    for (ca, key) in [("ca", P256), ("rsa-ca", "rsa:2048"), ("short-ca", "rsa:1024"), ("p521-ca", P521)] {
        openssl.self_sign(ca, key, "");
    }
    // From 3.2 on, OpenSSL adds extensions unasked.
    openssl.issue("server", P256, "ca", "-text");
    let makes_v1 = openssl.read("server.pem").contains("Version: 1");
    let sha1 = &*format!("{V3} -sha1");
    let p521 = (!cfg!(feature = "aws-lc-rs")).then_some("P-521");
    for (key, ca, options, words) in [
        (P256, "ca", "", Some(if makes_v1 { "X.509 version 1" } else { "subjectAltName" })),
        (P256, "ca", sha1, Some("signed with SHA-1")),
        (P256, "rsa-ca", sha1, Some("signed with SHA-1")),
        ("rsa:1024", "ca", V3, Some("it has an RSA key of 1024 bits")),
        (P256, "short-ca", V3, Some("an authority above it has an RSA key of 1024 bits")),
        (P256, "p521-ca", V3, p521),
        (P521, "ca", V3, p521),
    ] {
        openssl.issue("server", key, ca, options);
        for version in VERSIONS {
            let Some(peer) = openssl.serve(&["server", version]).await else { return };
            let outcome = peer.greet(openssl.trusting(ca), "localhost").await;
            // TLS 1.2 also wants the certificate's curve among those for key exchange, where no provider has P-521.
            match words.or((key == P521 && version == "TLSv1.2").then_some("P-521")) {
                Some(words) => assert_says(outcome, words),
                None => assert_eq!(outcome, Ok("anonymous".into()), "{key} under {ca}"),
            }
        }
    }
}

#[test]
fn an_unusable_key_of_our_own_is_explained() {
    let Some(openssl) = Openssl::new() else { return };
    let p521 = (!cfg!(feature = "aws-lc-rs")).then_some((P521, "`aws-lc-rs` feature"));
    for (key, words) in [("rsa:1024", "RSA key of 1024 bits"), ("ed448", "Ed448")].into_iter().chain(p521) {
        openssl.self_sign("me", key, "");
        assert_says(openssl.identity("me"), words);
    }
}

#[tokio::test]
async fn an_ec_key_without_its_public_point_signs() {
    let Some(openssl) = Openssl::new() else { return };
    openssl.self_sign("ca", P256, "");
    for curve in [P256, P384] {
        openssl.issue("me", curve, "ca", V3);
        openssl.run("ec -in me.key -no_public -out sec1");
        openssl.run("pkcs8 -topk8 -nocrypt -in sec1 -out pkcs8");
        for key in ["sec1", "pkcs8"].map(|file| openssl.read(file)) {
            let identity = Identity::from_pem(openssl.read("ca.pem") + &openssl.read("me.pem"), &key).unwrap();
            open(openssl.trusting("ca"), &ServerTls::new(identity), "localhost").await.unwrap();
            assert_says(Identity::from_pem(openssl.read("ca.pem"), &key), "matches no certificate");
        }
    }
}

#[tokio::test]
async fn of_two_certificates_for_one_key_the_one_in_date_is_presented() {
    let Some(openssl) = Openssl::new() else { return };
    openssl.self_sign("ca", P256, "");
    openssl.issue("me", P256, "ca", V3);
    openssl.run(&format!("x509 -req -in request -CA ca.pem -CAkey ca.key -days -1 -out expired {V3}"));
    let identity = Identity::from_pem(openssl.read("expired") + &openssl.read("me.pem"), openssl.read("me.key"));
    open(openssl.trusting("ca"), &ServerTls::new(identity.unwrap()), "localhost").await.unwrap();
}

#[tokio::test]
async fn every_block_is_used_harmless_or_named() {
    let Some(openssl) = Openssl::new() else { return };
    openssl.self_sign("ca", P256, "");
    openssl.issue("me", P256, "ca", V3);
    let (other, server) = (TestCa::new().pem, ServerTls::new(openssl.identity("me").unwrap()));
    let made_by = |command: &str| {
        openssl.run(&format!("{command} -out block"));
        openssl.read("block")
    };
    let ca = openssl.read("ca.pem");
    for usable in [
        made_by("x509 -in ca.pem -trustout"),
        made_by("x509 -in ca.pem -addtrust serverAuth -addreject emailProtection -setalias mine"),
        made_by("ecparam -name prime256v1") + &made_by("pkey -in ca.key -pubout") + &openssl.read("request") + &ca,
        format!("# Paste everything from BEGIN CERTIFICATE to END CERTIFICATE.\n{ca}"),
        format!("{ca}-----END CERTIFICATE-----\n"),
        format!("{ca}-----BEGIN ECHCONFIG-----\nAAAA\n-----END ECHCONFIG-----\n"),
        made_by("x509 -in me.pem -addtrust emailProtection") + &ca,
    ] {
        Identity::from_pem(openssl.read("me.pem") + &usable, openssl.read("me.key")).unwrap();
        let roots = Roots::from_pem(other.clone() + &usable).unwrap();
        open(ClientTls::new().no_system_roots().trust(roots), &server, "localhost").await.unwrap();
    }
    for (block, words) in [
        (made_by("crl2pkcs7 -nocrl -certfile ca.pem"), "openssl pkcs7 -print_certs"),
        (ca.replace("CERTIFICATE", "CERTIFICAT"), "CERTIFICAT block"),
        (ca.replace("CERTIFICATE", "ROOT"), "ROOT block"),
        (ca[1..].to_owned(), "damaged BEGIN line"),
        (ca[40..].to_owned(), "damaged BEGIN line"),
        (ca[..8].to_owned(), "damaged BEGIN line"),
        (ca.replace("-----", "\u{2014}\u{2013}"), "damaged BEGIN line"),
        (ca.replacen("MII", "AII", 1), "certificate 2 is damaged"),
    ] {
        assert_says(Roots::from_pem(other.clone() + &block), words);
        assert_says(Identity::from_pem(openssl.read("me.pem") + &block, openssl.read("me.key")), words);
    }
}

#[tokio::test]
async fn a_trusted_certificate_block_counts_only_for_its_purposes() {
    let Some(openssl) = Openssl::new() else { return };
    openssl.self_sign("ca", P256, "");
    openssl.issue("me", P256, "ca", V3);
    let (other, me) = (TestCa::new(), openssl.identity("me").unwrap());
    for (limits, servers, clients) in [
        ("-addtrust serverAuth", true, false),
        ("-addtrust clientAuth", false, true),
        ("-addtrust anyExtendedKeyUsage", true, true),
        ("-addreject serverAuth", false, true),
        ("-addreject anyExtendedKeyUsage", false, false),
        ("-addtrust emailProtection", false, false),
    ] {
        for name in ["ca", "me"] {
            openssl.run(&format!("x509 -in {name}.pem {limits} -out block"));
            let roots = Roots::from_pem(other.pem.clone() + &openssl.read("block")).unwrap();
            let server = other.server_tls().require_client_certificate(roots.clone());
            let outcome = open(other.client_tls().identity(me.clone()), &server, "localhost").await;
            assert_eq!(outcome.is_ok(), clients, "clients under {name} {limits}");
            let client = ClientTls::new().no_system_roots().trust(roots);
            let outcome = open(client, &ServerTls::new(me.clone()), "localhost").await;
            assert_eq!(outcome.is_ok(), servers, "servers under {name} {limits}");
        }
    }
    assert_says(Roots::from_pem(openssl.read("block")), "TRUSTED CERTIFICATE");
}

#[tokio::test]
async fn a_server_says_in_words_what_is_wrong_with_a_client() {
    let Some(openssl) = Openssl::new() else { return };
    openssl.self_sign("ca", P256, "");
    openssl.self_sign("stranger", P256, "-addext basicConstraints=CA:FALSE");
    openssl.self_sign("authority", P256, "");
    openssl.issue("old", P256, "ca", "-text");
    openssl.issue("weak", P256, "ca", &format!("{V3} -sha1"));
    openssl.issue("expired", P256, "ca", &format!("{V3} -days -1"));
    let ca = TestCa::new();
    let server = Server::builder().tls(ca.server_tls().require_client_certificate(openssl.roots("ca")));
    let server = server.build().unwrap();
    let refusal = async |tls| {
        let (client, (near, far)) = (Client::builder().tls(tls).build().unwrap(), tokio::io::duplex(1 << 16));
        tokio::join!(client.connect_over(near, "wss://localhost"), server.accept(far)).1
    };
    let v1 = openssl.read("old.pem").contains("Version: 1").then_some(("old", "X.509 version 1"));
    let cases = [
        ("stranger", "issuer of the client's certificate is not among"),
        ("authority", "client's certificate is marked as an authority's"),
        ("weak", "signed with SHA-1"),
        ("expired", "the certificate expired"),
    ];
    for (name, words) in v1.into_iter().chain(cases) {
        assert_says(refusal(ca.client_tls().identity(openssl.identity(name).unwrap())).await, words);
    }
    assert_says(refusal(ca.client_tls()).await, "the client presented no certificate");
    assert_says(refusal(TestCa::new().client_tls()).await, "the client does not trust");
}

#[tokio::test]
async fn a_revocation_list_among_the_roots_is_enforced() {
    let Some(openssl) = Openssl::new() else { return };
    openssl.self_sign("ca", P256, "");
    openssl.issue("good", P256, "ca", V3);
    openssl.issue("revoked", P256, "ca", V3);
    let config = "[ca]\ndefault_ca=own\n[own]\ndatabase=index\ncrlnumber=number\ndefault_md=sha256\n";
    for (file, contents) in [("config", config), ("index", ""), ("number", "01\n")] {
        std::fs::write(openssl.path(file), contents).unwrap();
    }
    let last_year = "-crl_lastupdate 20200101000000Z -crl_nextupdate 20210101000000Z";
    openssl.run(&format!("ca -config config -cert ca.pem -keyfile ca.key -gencrl {last_year} -out older"));
    openssl.run("ca -config config -cert ca.pem -keyfile ca.key -revoke revoked.pem");
    openssl.run("ca -config config -cert ca.pem -keyfile ca.key -gencrl -crldays 1 -out list");
    let (ca, list) = (openssl.read("ca.pem"), openssl.read("list"));
    // Neither an older list nor being trusted itself saves a certificate that was revoked.
    let older = openssl.read("older");
    let roots = Roots::from_pem([&*ca, &older, &list, &older, &openssl.read("revoked.pem")].concat()).unwrap();
    let identity = |name| openssl.identity(name).unwrap();
    let client = |name| ClientTls::new().no_system_roots().trust(roots.clone()).identity(identity(name));
    let server = |name| ServerTls::new(identity(name)).require_client_certificate(roots.clone());

    open(client("good"), &server("good"), "localhost").await.unwrap();
    assert_says(open(client("good"), &server("revoked"), "localhost").await, "has been revoked");
    assert_says(open(client("revoked"), &server("good"), "localhost").await, "client's certificate as revoked");
    assert_says(Roots::from_pem(ca + &list.replacen("\nM", "\nA", 1)), "X509 CRL");
}
