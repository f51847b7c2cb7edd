//! The application's own socket options, resolver and connector, and Unix sockets.

use std::io;
use std::net::SocketAddr;

use halyard_ws::WebSocket;
use halyard_ws::client::ClientBuilder;
use halyard_ws::error::Stage;
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufStream, DuplexStream};
use tokio::net::TcpStream;
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

use crate::peer::*;
use crate::programs::free_address;

/// Connects to `server` in memory, through a buffer that must be flushed, and reports each host and port.
fn in_memory<F: Future<Output = ()> + Send + 'static>(
    server: impl Fn(String, DuplexStream) -> F + Send + Sync + 'static,
) -> (ClientBuilder, UnboundedReceiver<String>) {
    let (sender, asked) = unbounded_channel();
    let builder = direct().connector(move |host, port| {
        let _ = sender.send(format!("{host} {port}"));
        let (near, far) = tokio::io::duplex(1 << 16);
        tokio::spawn(server(host, far));
        async { Ok(BufStream::new(near)) }
    });
    (builder, asked)
}

#[tokio::test]
async fn a_socket_is_configured_before_it_connects_to_a_server_or_a_proxy() {
    let (server, proxy) = (serve(echo).await, serve(tunnel_to_echo).await);
    for (builder, dialled) in [(direct(), server), (direct().proxy(proxy.to_string()), proxy)] {
        let (sender, mut configured) = unbounded_channel();
        let builder = builder.configure_socket(move |socket, address| {
            socket.bind(([127, 0, 0, 1], 0).into())?;
            sender.send((socket.local_addr().ok(), address)).map_err(io::Error::other)
        });
        let ws = builder.build().unwrap().connect(format!("ws://{server}")).await.unwrap();
        assert_eq!(configured.try_recv(), Ok((ws.local_addr(), dialled)));
        assert_echoes(ws).await;
    }
}

#[tokio::test]
async fn a_socket_that_cannot_be_configured_fails_its_address_only() {
    let (bad, good) = (serve(echo).await, serve(echo).await);
    let builder = direct().resolve("a.test", [bad, good]);
    let builder =
        builder.configure_socket(move |_, address| if address == bad { Err(io::Error::other("no")) } else { Ok(()) });
    let client = builder.clone().build().unwrap();
    assert_eq!(client.connect("ws://a.test").await.unwrap().peer_addr(), Some(good));
    assert!(
        failure(client.connect(format!("ws://{bad}")).await).to_string().ends_with("`configure_socket` failed: no")
    );
    assert_eq!(bad_setting(builder.connector(|_, _| async { Ok(tokio::io::empty()) }).build()), "configure_socket");
}

#[tokio::test]
async fn a_resolver_answers_for_servers_redirects_and_proxies() {
    let (server, proxy) = (serve(echo).await, serve(tunnel_to_echo).await);
    let (moved, _) = scripted(move |_| refusal(302, &format!("Location: ws://new.test:{}\r\n", server.port()))).await;
    let builder = direct().max_redirects(1).resolver(move |host, port| async move {
        match (&*host, port) {
            ("old.test", 80) => Ok(vec![free_address(), moved]),
            ("new.test", _) => Ok(vec![SocketAddr::new(server.ip(), 0)]),
            ("proxy.test", 3128) => Ok(vec![proxy]),
            ("empty.test", _) => Ok(vec![]),
            _ => Err(io::Error::other("unknown")),
        }
    });
    let client = builder.clone().build().unwrap();
    assert_echoes(client.connect("ws://old.test").await.unwrap()).await;
    assert_echoes(client.connect(format!("ws://{server}")).await.unwrap()).await;
    for host in ["empty.test:80", "localhost:80"] {
        let error = failure(client.connect(format!("ws://{host}")).await);
        assert_eq!((error.stage(), error.host()), (Stage::Dns, Some(host)));
    }
    assert_echoes(builder.proxy("proxy.test:3128").build().unwrap().connect("ws://a.test").await.unwrap()).await;
}

#[tokio::test]
async fn a_connector_is_given_names_unless_the_application_resolves_them() {
    let (builder, mut asked) = in_memory(|_, io| echo(io));
    let client = builder.resolve("b.test", ["127.0.0.1:7".parse().unwrap()]).build().unwrap();
    for (url, expected) in [("ws://A.test", "a.test 80"), ("ws://[::1]:81", "::1 81"), ("ws://b.test", "127.0.0.1 7")] {
        let ws: WebSocket = client.connect(url).await.unwrap();
        assert_eq!((&*asked.try_recv().unwrap(), ws.peer_addr()), (expected, None));
        assert_echoes(ws).await;
    }
}

#[tokio::test]
async fn a_connectors_tcp_socket_is_used_as_one() {
    let server = serve(echo).await;
    let client = direct().connector(move |_, _| TcpStream::connect(server)).build().unwrap();
    assert_eq!(client.connect("ws://a.test").await.unwrap().peer_addr(), Some(server));
}

#[tokio::test]
async fn proxies_work_over_a_connector() {
    let (builder, mut asked) = in_memory(|host, mut io| async move {
        if host == "http.test" {
            return tunnel_to_echo(io).await;
        }
        io.read_exact(&mut [0; 3]).await.unwrap();
        io.write_all(b"\x05\x00").await.unwrap();
        io.read_exact(&mut [0; 5 + "a.test".len() + 2]).await.unwrap();
        io.write_all(b"\x05\x00\x00\x01\0\0\0\0\0\0").await.unwrap();
        echo(io).await;
    });
    for (proxy, expected) in [("http://http.test", "http.test 80"), ("socks5h://socks.test", "socks.test 1080")] {
        assert_echoes(builder.clone().proxy(proxy).build().unwrap().connect("ws://a.test").await.unwrap()).await;
        assert_eq!(asked.try_recv().unwrap(), expected);
    }
}

#[cfg(feature = "tls")]
#[tokio::test]
async fn redirects_and_tls_work_over_a_connector() {
    let ca = crate::certs::TestCa::new();
    let acceptor = tokio_rustls::TlsAcceptor::from(std::sync::Arc::new(ca.issue(&["b.test"]).rustls_server_config()));
    let (builder, _) = in_memory(move |host, mut io| {
        let acceptor = acceptor.clone();
        async move {
            if host == "a.test" {
                read_head(&mut io).await;
                io.write_all(refusal(302, "Location: wss://b.test\r\n").as_bytes()).await.unwrap();
            } else if let Ok(tls) = acceptor.accept(io).await {
                echo(tls).await;
            }
        }
    });
    let client = builder.tls(ca.client_tls()).max_redirects(1).build().unwrap();
    assert_echoes(client.connect("ws://a.test").await.unwrap()).await;
    assert!(fault(client.connect("wss://c.test").await).starts_with("Tls Certificate(NotValidForName"));
}

#[tokio::test(start_paused = true)]
async fn a_resolver_and_a_connector_meet_the_deadline() {
    let resolving = direct().resolver(|_, _| std::future::pending::<io::Result<[SocketAddr; 0]>>());
    let connecting = direct().connector(|_, _| std::future::pending::<io::Result<DuplexStream>>());
    for (builder, expected) in [(resolving, "Dns TimedOut"), (connecting, "Connector TimedOut")] {
        assert_eq!(fault(builder.build().unwrap().connect("ws://a.test").await), expected);
    }
}

#[cfg(unix)]
#[tokio::test]
async fn a_feed_waits_for_a_unix_socket_to_appear() {
    use std::time::Duration;

    use halyard_ws::client::Update;

    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("app.sock");
    let client = halyard_ws::Client::builder().unix_socket(&path);
    let mut feed =
        client.backoff(Duration::from_millis(1), Duration::from_millis(1)).build().unwrap().reconnecting("ws://app/");
    let Some(Ok(Update::Interrupted { cause, .. })) = feed.recv().await else { panic!("nothing listens yet") };
    assert!(cause.to_string().contains(path.to_str().unwrap()), "{cause}");

    let listener = tokio::net::UnixListener::bind(&path).unwrap();
    tokio::spawn(async move { echo(listener.accept().await.unwrap().0).await });
    assert!(matches!(feed.recv().await, Some(Ok(Update::Connected { .. }))));
    feed.connection().unwrap().send("hello").await.unwrap();
    assert!(matches!(feed.recv().await, Some(Ok(Update::Message(message))) if message == "hello".into()));
}
