//! The names of issuers by which a server tells clients which certificate to send.

use std::process::Stdio;

use halyard_ws::Server;
use halyard_ws::tls::{Roots, ServerTls};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpListener;
use tokio::process::Command;

use crate::openssl::Openssl;
use crate::pki::{Cert, Profile, Role, SIGNS, SIGNS_CERTIFICATES, authority, bundle, identity, judge, leaf};
use crate::programs::{self, PATIENCE};

const REQUEST: &str = "GET / HTTP/1.1\r\nHost: a\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n\
    Sec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\nSec-WebSocket-Version: 13\r\n\r\n";

// Like `openssl s_client`, each of these sends its standard input, and waits for the server to hang up.
const NODE: &str = "
    const [port, maxVersion] = process.argv.slice(1), read = require('fs').readFileSync;
    const files = { cert: read('me.pem'), key: read('me.key'), ca: read('server.pem') };
    const socket = require('tls').connect({ host: '127.0.0.1', port, servername: 'www.site.test', maxVersion, ...files });
    process.stdin.pipe(socket.on('error', () => {}).resume(), { end: false });
";
const JAVA: &str = r#"
    import javax.net.ssl.*;
    class Peer {
        public static void main(String[] arguments) throws Exception {
            var socket = (SSLSocket) SSLSocketFactory.getDefault().createSocket("127.0.0.1", Integer.parseInt(arguments[0]));
            socket.setEnabledProtocols(new String[] { arguments[1] });
            System.in.transferTo(socket.getOutputStream());
            socket.getInputStream().read();
        }
    }
"#;

/// A client with the certificate `me` gets into a server that trusts what is beside it.
fn cases() -> Vec<(&'static str, Cert, String)> {
    // Each of these names takes 96 bytes as a hint.
    let devices = Vec::from_iter((0..700).map(|number| leaf(&format!("device {number:074}")).self_signed()));
    let first = |count| bundle(&Vec::from_iter(&devices[..count]));
    let root = authority("root").self_signed();
    let (issued, marked) = (leaf("me").under(&root), Profile { is_ca: Some(true), ..leaf("me") }.under(&root));
    vec![
        ("as many as fit", devices[332].clone(), first(333)),
        ("more than Java takes", devices[359].clone(), first(360)),
        ("more than TLS takes", devices[699].clone(), first(700)),
        ("an authority among many", issued.clone(), first(700) + &root.pem),
        ("trusted without its issuer", issued.clone(), first(1) + &issued.pem),
        ("marked as an authority", marked.clone(), marked.pem),
    ]
}

/// `command` makes a client from the server's port and a version of TLS, to be run in the directory of `files`.
async fn sends_its_certificate(files: &Openssl, command: impl Fn(&str, &str) -> Command) {
    let ours = leaf("server").self_signed();
    std::fs::write(files.path("server.pem"), &ours.pem).unwrap();
    let mut failures = Vec::new();
    for (case, me, trusted) in cases() {
        std::fs::write(files.path("me.pem"), &me.pem).unwrap();
        std::fs::write(files.path("me.key"), me.key.serialize_pem()).unwrap();
        let tls = ServerTls::new(identity(&[&ours])).require_client_certificate(Roots::from_pem(trusted).unwrap());
        let server = Server::builder().tls(tls).open_timeout(PATIENCE).build().unwrap();
        for version in ["TLSv1.2", "TLSv1.3"] {
            let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
            let mut command = command(&listener.local_addr().unwrap().port().to_string(), version);
            command.current_dir(files.path("")).stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
            let mut client = command.kill_on_drop(true).spawn().unwrap();
            client.stdin.take().unwrap().write_all(REQUEST.as_bytes()).await.unwrap();
            let (socket, _) = tokio::time::timeout(PATIENCE, listener.accept()).await.unwrap().unwrap();
            match server.read_request(socket).await {
                Ok(incoming) => assert_eq!(incoming.client_certificates().len(), 1),
                Err(error) => failures.push(format!("{case}, {version}: {error}")),
            }
        }
    }
    assert!(failures.is_empty(), "{failures:#?}");
}

#[tokio::test]
async fn our_client_sends_its_certificate() {
    for (case, me, trusted) in cases() {
        assert_eq!(judge(Role::Client, &trusted, &[&me]).await, Ok(()), "{case}");
    }
}

#[tokio::test]
async fn openssl_sends_its_certificate() {
    let Some(files) = Openssl::new() else { return };
    sends_its_certificate(&files, |port, version| {
        let mut command = Command::new("openssl");
        command.args("s_client -quiet -cert me.pem -key me.key -max_protocol".split(' ')).arg(version);
        // `-strict` makes it heed the hints, but in TLS 1.3 makes it send no certificate at all.
        command.args((version == "TLSv1.2").then_some("-strict"));
        command.arg(format!("127.0.0.1:{port}"));
        command
    })
    .await;
}

#[tokio::test]
async fn the_root_above_a_trusted_intermediate_is_not_named() {
    let Some(files) = Openssl::new() else { return };
    let root = authority("root").self_signed();
    let middle = Profile { key_usage: Some(SIGNS | SIGNS_CERTIFICATES), ..authority("middle") }.under(&root);
    let tls = ServerTls::new(identity(&[&leaf("server").self_signed()]));
    let tls = tls.request_client_certificate(Roots::from_pem(&middle.pem).unwrap());
    let server = Server::builder().tls(tls).open_timeout(PATIENCE).build().unwrap();
    for (me, sent) in [(leaf("me").under(&middle), 1), (leaf("me").under(&root), 0)] {
        std::fs::write(files.path("me.pem"), me.pem + &me.key.serialize_pem()).unwrap();
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let mut command = Command::new("openssl");
        command.args("s_client -quiet -strict -tls1_2 -cert me.pem".split(' '));
        command.arg(listener.local_addr().unwrap().to_string()).current_dir(files.path(""));
        let mut client = command.stdin(Stdio::piped()).stderr(Stdio::null()).kill_on_drop(true).spawn().unwrap();
        client.stdin.take().unwrap().write_all(REQUEST.as_bytes()).await.unwrap();
        let (socket, _) = tokio::time::timeout(PATIENCE, listener.accept()).await.unwrap().unwrap();
        assert_eq!(server.read_request(socket).await.unwrap().client_certificates().len(), sent);
    }
}

#[tokio::test]
async fn node_sends_its_certificate() {
    let (Some(files), Some(_)) = (Openssl::new(), programs::program("node", "nodejs")) else { return };
    sends_its_certificate(&files, |port, version| {
        let mut command = Command::new("node");
        command.args(["-e", NODE, port, version]);
        command
    })
    .await;
}

#[tokio::test]
async fn java_sends_its_certificate() {
    let (Some(files), Some(mut javac)) = (Openssl::new(), programs::program("javac", "default-jdk-headless")) else {
        return;
    };
    std::fs::write(files.path("Peer.java"), JAVA).unwrap();
    assert!(javac.arg("Peer.java").current_dir(files.path("")).status().await.unwrap().success());
    sends_its_certificate(&files, |port, version| {
        files.run("pkcs12 -export -in me.pem -inkey me.key -passout pass:secret -out me.p12");
        if !files.path("trusted.p12").exists() {
            let import = "-importcert -noprompt -file server.pem -keystore trusted.p12 -storepass secret";
            let mut keytool = std::process::Command::new("keytool");
            assert!(keytool.args(import.split(' ')).current_dir(files.path("")).output().unwrap().status.success());
        }
        let stores =
            ["keyStore=me.p12", "keyStorePassword=secret", "trustStore=trusted.p12", "trustStorePassword=secret"];
        let mut command = Command::new("java");
        command.args(stores.map(|setting| format!("-Djavax.net.ssl.{setting}")));
        command.args(["-XX:TieredStopAtLevel=1", "-cp", ".", "Peer", port, version]);
        command
    })
    .await;
}
