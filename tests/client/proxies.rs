//! HTTP and SOCKS5 proxies: tinyproxy, microsocks, and scripted ones that show what they were asked.

use std::net::SocketAddr;

use halyard_ws::Client;
use halyard_ws::client::ClientBuilder;
use halyard_ws::error::Stage;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::peer::*;
use crate::programs::{Process, free_address, program};

fn through(proxy: impl AsRef<str>) -> ClientBuilder {
    Client::builder().proxy(proxy)
}

async fn assert_carries_ws_and_wss(proxy: &str) {
    let (client, port) = (through(proxy).one_opening_per_host().build().unwrap(), serve(echo).await.port());
    for host in ["localhost", "127.0.0.1"] {
        assert_echoes(client.connect(format!("ws://{host}:{port}")).await.unwrap()).await;
    }
    #[cfg(feature = "tls")]
    {
        let ca = crate::certs::TestCa::new();
        let url = format!("wss://localhost:{}", secure_echo_server(&ca).await.port());
        assert_echoes(through(proxy).tls(ca.client_tls()).build().unwrap().connect(url).await.unwrap()).await;
    }
    // The proxy is refused by the first address, and is asked again for the second.
    let client = through(proxy).resolve("a.test", [free_address(), serve(echo).await]).build().unwrap();
    assert_echoes(client.connect("ws://a.test").await.unwrap()).await;
}

async fn fault_through(proxy: String, server: SocketAddr) -> String {
    fault(through(proxy).build().unwrap().connect(format!("ws://{server}")).await)
}

/// A proxy with the login `me:pw`, which runs until the second value is dropped.
pub(crate) async fn tinyproxy() -> Option<(SocketAddr, impl Sized)> {
    let mut tinyproxy = program("tinyproxy", "tinyproxy-bin")?;
    let (address, file) = (free_address(), tempfile::NamedTempFile::new().unwrap());
    let settings =
        format!("Listen 127.0.0.1\nPort {}\nTimeout 60\nLogLevel Critical\nBasicAuth me pw\n", address.port());
    std::fs::write(&file, settings).unwrap();
    Some((address, (Process::listening(tinyproxy.args(["-d", "-c"]).arg(file.path()), address).await, file)))
}

#[tokio::test]
async fn tinyproxy_carries_ws_and_wss_with_a_password() {
    let Some((address, _running)) = tinyproxy().await else { return };
    assert_carries_ws_and_wss(&format!("http://me:pw@{address}")).await;
    let server = serve(echo).await;
    assert_eq!(fault_through(address.to_string(), server).await, "Proxy Rejected(407)");
    assert!(fault_through(format!("me:wrong@{address}"), server).await.starts_with("Proxy Rejected(40"));
    assert!(fault_through(format!("me:pw@{address}"), free_address()).await.starts_with("Proxy Rejected(5"));
}

#[tokio::test]
async fn microsocks_carries_ws_and_wss_with_and_without_a_password() {
    for (login, userinfo) in [(&["-u", "me", "-P", "p@ss"][..], "me:p%40ss@"), (&[], "")] {
        let Some(mut microsocks) = program("microsocks", "microsocks") else { return };
        let address = free_address();
        microsocks.args(["-i", "127.0.0.1", "-p", &address.port().to_string()]).args(login);
        let _proxy = Process::listening(&mut microsocks, address).await;

        assert_carries_ws_and_wss(&format!("socks5://{userinfo}{address}")).await;
        assert_carries_ws_and_wss(&format!("socks5h://{userinfo}{address}")).await;
        let refused = fault_through(format!("socks5://{userinfo}{address}"), free_address()).await;
        assert_eq!(refused, "Proxy SocksRefused(5)");
        for wrong in ["", "me:wrong@"].iter().filter(|_| !login.is_empty()) {
            let outcome = fault_through(format!("socks5://{wrong}{address}"), serve(echo).await).await;
            assert_eq!(outcome, "Proxy SocksAuthentication");
        }
    }
}

#[tokio::test]
async fn an_http_proxy_gets_its_own_credentials_and_the_server_gets_its_own() {
    let (sender, mut heads) = tokio::sync::mpsc::unbounded_channel();
    let proxy = serve(move |mut tcp| {
        let sender = sender.clone();
        async move {
            let connect = read_head(&mut tcp).await;
            tcp.write_all(b"HTTP/1.0 200 OK\r\nContent-Length: 5\r\n\r\n").await.unwrap();
            let upgrade = read_head(&mut tcp).await;
            tcp.write_all(switching(&upgrade).as_bytes()).await.unwrap();
            sender.send((connect, upgrade)).unwrap();
        }
    });
    let client = through(format!("ednamode:nocapes!@{}", proxy.await)).header("Cookie", "a=1").build().unwrap();
    for host in [UNRESOLVABLE, "[::1]"] {
        client.connect(format!("ws://{host}/chat")).await.unwrap();
        let (connect, upgrade) = heads.recv().await.unwrap();
        let credentials = "Proxy-Authorization: Basic ZWRuYW1vZGU6bm9jYXBlcyE=";
        assert_eq!(connect, format!("CONNECT {host}:80 HTTP/1.1\r\nHost: {host}:80\r\n{credentials}\r\n\r\n"));
        assert!(upgrade.starts_with("GET /chat ") && upgrade.contains("a=1") && !upgrade.contains("Authorization"));
    }
}

#[tokio::test]
async fn socks5_resolves_here_and_socks5h_at_the_proxy() {
    let proxy = serve(|mut tcp| async move {
        tcp.read_exact(&mut [0; 3]).await.unwrap();
        tcp.write_all(b"\x05\x00").await.unwrap();
        let mut request = [0; 5 + UNRESOLVABLE.len() + 2];
        tcp.read_exact(&mut request).await.unwrap();
        assert_eq!(request[5..], [UNRESOLVABLE.as_bytes(), &[0, 80]].concat());
        tcp.write_all(b"\x05\x00\x00\x01\0\0\0\0\0\0").await.unwrap();
        echo(tcp).await;
    })
    .await;
    let client = |scheme| through(format!("{scheme}://{proxy}")).build().unwrap();
    assert_echoes(client("socks5h").connect(format!("ws://{UNRESOLVABLE}")).await.unwrap()).await;
    assert_eq!(failure(client("socks5").connect(format!("ws://{UNRESOLVABLE}")).await).stage(), Stage::Dns);
}

#[tokio::test]
async fn a_failing_proxy_is_named_and_never_bypassed() {
    let url = format!("ws://{}", serve(echo).await);
    let (forbidding, _) = scripted(|_| "HTTP/1.1 403 No\r\nContent-Length: 6\r\n\r\npolicy").await;
    let (redirecting, _) = scripted(|_| refusal(302, "Location: /login\r\n")).await;
    for (proxy, body) in [
        (free_address().to_string(), None),
        (format!("{UNRESOLVABLE}:1"), None),
        (forbidding.to_string(), Some(&b"policy"[..])),
        (redirecting.to_string(), Some(b"")),
    ] {
        let error = failure(through(&proxy).max_redirects(3).build().unwrap().connect(&url).await);
        assert_eq!((error.stage(), error.host()), (Stage::Proxy, Some(&*proxy)));
        assert_eq!(error.response().map(|response| &response.body()[..]), body);
    }
}

#[tokio::test(start_paused = true)]
async fn a_silent_proxy_meets_the_deadline() {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    for scheme in ["http", "socks5h"] {
        let proxy = format!("{scheme}://{}", listener.local_addr().unwrap());
        assert_eq!(fault_through(proxy, free_address()).await, "Proxy TimedOut");
    }
}

#[test]
fn unusable_proxy_urls_are_refused() {
    let long = format!("socks5://me:{}@p", "x".repeat(256));
    for url in ["", "://p", "https://", "socks4://p", "socks5://", "p:x", "me:a\r\nb@p", "me:a%0D%0Ab@p", &long] {
        assert_eq!(bad_setting(through(url).build()), "proxy", "{url}");
    }
    assert_eq!(through("https://p").build().is_ok(), cfg!(feature = "tls"));
}
