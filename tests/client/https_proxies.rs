//! TLS to the proxy itself: tinyproxy behind nginx's stream module.

use std::net::SocketAddr;

use halyard_ws::error::Stage;

use crate::certs::TestCa;
use crate::peer::*;
use crate::programs::{Process, example, free_address, program};

const STREAM_MODULE: &str = "/usr/lib/nginx/modules/ngx_stream_module.so";

/// A proxy with the login `me:pw`, which runs until the second value is dropped.
async fn https_proxy(ca: &TestCa) -> Option<(SocketAddr, impl Sized + use<>)> {
    let mut nginx = program("nginx", "nginx-light libnginx-mod-stream")?;
    // Debian builds the module apart; others build it in.
    let is_apart = nginx_modules().await.contains("--with-stream=dynamic");
    if is_apart {
        program(STREAM_MODULE, "libnginx-mod-stream")?;
    }
    let (plain, tinyproxy) = crate::proxies::tinyproxy().await?;
    let (address, issued, directory) = (free_address(), ca.localhost(), tempfile::tempdir().unwrap());
    let config = format!(
        "{} daemon off; master_process off; pid nginx.pid; error_log stderr crit; events {{}}
         stream {{ server {{ listen {address} ssl; ssl_certificate {}; ssl_certificate_key {}; proxy_pass {plain}; }} }}",
        if is_apart { format!("load_module {STREAM_MODULE};") } else { String::new() },
        issued.cert_path.display(),
        issued.key_path.display(),
    );
    std::fs::write(directory.path().join("nginx.conf"), config).unwrap();
    let nginx =
        Process::listening(nginx.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(directory.path()), address);
    Some((address, (nginx.await, tinyproxy, issued, directory)))
}

async fn nginx_modules() -> String {
    let output = program("nginx", "nginx-light").unwrap().arg("-V").output().await.unwrap();
    String::from_utf8(output.stderr).unwrap()
}

#[tokio::test]
async fn an_https_proxy_carries_ws_and_wss_and_has_its_own_roots() {
    let (proxy_ca, server_ca) = (TestCa::new(), TestCa::new());
    let Some((proxy, _running)) = https_proxy(&proxy_ca).await else { return };
    let (plain, secure) = (serve(echo).await, secure_echo_server(&server_ca).await);
    let client = |for_proxy: &TestCa, for_server: &TestCa| {
        let builder = offline().proxy(format!("https://me:pw@{proxy}"));
        builder.proxy_tls(for_proxy.client_tls()).tls(for_server.client_tls()).build().unwrap()
    };
    for url in [format!("ws://{plain}"), format!("wss://{secure}")] {
        let mut ws = client(&proxy_ca, &server_ca).connect(url).await.unwrap();
        assert_eq!(ws.peer_addr(), Some(proxy));
        let large = halyard_ws::Message::from("x".repeat(1 << 20));
        ws.send(large.clone()).await.unwrap();
        assert!(ws.recv().await.unwrap().unwrap() == large);
        ws.send("last").await.unwrap();
        assert_eq!(ws.recv().await.unwrap().unwrap(), "last".into());
        ws.close().await.unwrap();
    }

    let error = failure(client(&server_ca, &server_ca).connect(format!("wss://{secure}")).await);
    assert_eq!((error.stage(), error.host()), (Stage::Proxy, Some(&*proxy.to_string())));
    assert!(error.to_string().contains("`proxy_tls`"), "{error}");
    let error = failure(client(&proxy_ca, &proxy_ca).connect(format!("wss://{secure}")).await);
    assert_eq!((error.stage(), error.host()), (Stage::Tls, Some(&*secure.to_string())));

    let without_login = offline().proxy(format!("https://{proxy}")).proxy_tls(proxy_ca.client_tls());
    assert_eq!(fault(without_login.build().unwrap().connect(format!("ws://{plain}")).await), "Proxy Rejected(407)");
    let misnamed = offline().proxy("https://p.test").resolve("p.test", [proxy]).proxy_tls(proxy_ca.client_tls());
    let outcome = fault(misnamed.build().unwrap().connect(format!("ws://{plain}")).await);
    assert!(outcome.starts_with("Proxy Certificate(NotValidForName"), "{outcome}");
}

#[tokio::test]
async fn an_https_proxy_comes_from_the_environment_too() {
    // Loopback would go direct, so this proxy answers for a name that leads nowhere.
    let ca = TestCa::new();
    let acceptor = tokio_rustls::TlsAcceptor::from(std::sync::Arc::new(ca.localhost().rustls_server_config()));
    let proxy = serve(move |tcp| {
        let accepting = acceptor.accept(tcp);
        async { tunnel_to_echo(accepting.await.unwrap()).await }
    });
    let mut client = example("client");
    client.env_clear().env("http_proxy", format!("https://{}", proxy.await));
    let mut client = Process::spawn(client.arg(format!("ws://{UNRESOLVABLE}")).arg("--proxy-ca").arg(&ca.path));
    client.write_line("hello").await;
    assert_eq!(client.read_line().await, "hello");
}

#[tokio::test]
async fn the_wrong_scheme_for_a_proxy_is_named() {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    for (scheme, answer, advice) in [
        ("https", &b"HTTP/1.1 400 Bad Request\r\n\r\n"[..], "is it http:// rather than https://?"),
        ("http", b"\x15\x03\x03\0\x02\x02\x32", "is it https:// rather than http://?"),
    ] {
        let proxy = serve(move |mut tcp| async move {
            tcp.write_all(answer).await.unwrap();
            let _ = tcp.read_to_end(&mut Vec::new()).await;
        });
        let client = offline().proxy(format!("{scheme}://{}", proxy.await)).proxy_tls(TestCa::new().client_tls());
        let error = failure(client.build().unwrap().connect("ws://a.test").await);
        assert!(error.to_string().ends_with(advice), "{error}");
    }
}
