//! `rediss` URLs.

use std::time::Duration;

use crate::certs::{Issued, TestCa};
use crate::nodes::*;
use crate::programs::free_address;
use crate::servers::Server;

/// The arguments for a server that also listens with TLS on `port`, and wants a client certificate there.
fn listening(port: u16, ca: &TestCa, issued: &Issued) -> String {
    let [cert, key, root] = [&issued.cert_path, &issued.key_path, &ca.path].map(|path| path.display());
    format!("--tls-port {port} --tls-cert-file {cert} --tls-key-file {key} --tls-ca-cert-file {root}")
}

async fn start(arguments: &str) -> Option<Server> {
    let server = Server::start(&Vec::from_iter(arguments.split(' '))).await?;
    server.run::<()>("PING").await;
    Some(server)
}

#[tokio::test]
async fn both_certificates_are_checked_and_a_failure_says_which() {
    let (ca, address) = (TestCa::new(), free_address());
    let issued = ca.localhost();
    let Some(server) = start(&listening(address.port(), &ca, &issued)).await else { return };
    for version in ["TLSv1.3", "TLSv1.2"] {
        server.run::<()>(&format!("CONFIG SET tls-protocols {version}")).await;
        for login in ["", "default:hunter2@"] {
            let with = |tls| patient(format!("rediss://{login}{address}")).tls(tls);
            expect_to_work(with(ca.client_tls().identity(issued.identity()))).await;
            expect_refusal(with(ca.client_tls()), "client certificate").await;
            let stranger = TestCa::new();
            expect_refusal(with(ca.client_tls().identity(stranger.localhost().identity())), "client's certificate")
                .await;
            expect_refusal(with(stranger.client_tls()), "issuer is not trusted").await;
        }
    }
}

#[tokio::test]
async fn the_wrong_scheme_for_a_port_is_named() {
    let (ca, address) = (TestCa::new(), free_address());
    let issued = ca.localhost();
    let Some(server) = start(&listening(address.port(), &ca, &issued)).await else { return };
    for login in ["", ":hunter2@"] {
        expect_refusal(patient(format!("redis://{login}{address}")), "rediss://").await;
    }
    let redis = patient(format!("rediss://{}", server.address)).timeout(Duration::from_secs(1));
    expect_refusal(redis.tls(ca.client_tls()), "redis://").await;
}

#[tokio::test]
async fn a_cluster_that_announces_addresses_is_checked_against_the_name_in_the_url() {
    let (ca, port, bus) = (TestCa::new(), free_address().port(), free_address().port());
    let issued = ca.issue(&["localhost"]);
    let cluster =
        format!("--cluster-enabled yes --cluster-port {bus} --tls-cluster yes --cluster-announce-ip 127.0.0.1");
    let Some(server) = start(&format!("{} {cluster}", listening(port, &ca, &issued))).await else { return };
    server.run::<()>("CLUSTER ADDSLOTSRANGE 0 16383").await;
    server.wait_for("CLUSTER INFO", "cluster_state:ok").await;
    expect_to_work(patient(format!("rediss://localhost:{port}")).tls(ca.client_tls().identity(issued.identity())))
        .await;
}

#[tokio::test]
async fn an_announced_server_may_have_its_own_name_or_that_in_the_url_and_no_other() {
    let (ca, port, announced) = (TestCa::new(), free_address().port(), free_address());
    let issued = ca.issue(&["localhost"]);
    let arguments = listening(port, &ca, &issued);
    let Some(sentinel) = Server::sentinel(announced, &Vec::from_iter(arguments.split(' '))).await else { return };
    sentinel.run::<()>("PING").await;
    let redis =
        patient(format!("rediss+sentinel://localhost:{port}/main")).tls(ca.client_tls().identity(issued.identity()));
    for name in ["localhost", "127.0.0.1", "other.test"] {
        let certificate = ca.issue(&[name]);
        let Some(mut primary) = start(&listening(announced.port(), &ca, &certificate)).await else { return };
        match name {
            "other.test" => expect_refusal(redis.clone(), "not valid for name").await,
            _ => expect_to_work(redis.clone()).await,
        }
        primary.kill().await;
    }
}
