//! Names, addresses and turns.

use std::error::Error;
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::time::Duration;

use halyard_ws::error::Stage;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpListener;
use tokio::time::timeout;

use crate::peer::*;
use crate::programs::free_address;

/// A listener whose backlog is full, and the connections that fill it.
#[cfg(target_os = "linux")]
async fn never_answers() -> (SocketAddr, impl Sized) {
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let listener = socket.listen(1).unwrap();
    let address = listener.local_addr().unwrap();
    let mut queued = Vec::new();
    while let Ok(tcp) = timeout(Duration::from_millis(200), tokio::net::TcpStream::connect(address)).await {
        queued.push(tcp.unwrap());
    }
    (address, (listener, queued))
}

#[tokio::test]
async fn a_name_is_resolved() {
    let url = format!("ws://LocalHost:{}", serve(echo).await.port());
    assert_echoes(halyard_ws::connect(url).await.unwrap()).await;
}

#[tokio::test]
async fn an_ipv6_address_has_brackets_in_host_only() {
    let Ok(listener) = TcpListener::bind("[::1]:0").await else { return eprintln!("skipped: no IPv6 loopback") };
    let address = listener.local_addr().unwrap();
    let (outcome, request) = tokio::join!(halyard_ws::connect(format!("ws://{address}/")), async {
        let (mut tcp, _) = listener.accept().await.unwrap();
        let request = read_head(&mut tcp).await;
        tcp.write_all(switching(&request).as_bytes()).await.unwrap();
        request
    });
    outcome.unwrap();
    assert_eq!(field(&request, "Host"), Some(&*format!("[::1]:{}", address.port())));
}

#[tokio::test]
async fn failures_name_the_stage_and_the_host() {
    let dns = failure(direct().build().unwrap().connect(format!("ws://{UNRESOLVABLE}")).await);
    assert_eq!((dns.stage(), dns.host()), (Stage::Dns, Some(&*format!("{UNRESOLVABLE}:80"))));

    let address = free_address();
    let tcp = failure(halyard_ws::connect(format!("ws://{address}")).await);
    assert!(tcp.to_string().starts_with(&format!("the TCP connection to {address} failed: ")), "{tcp}");
    assert_eq!(tcp.source().unwrap().downcast_ref::<std::io::Error>().unwrap().kind(), ErrorKind::ConnectionRefused);
}

#[tokio::test]
async fn an_overridden_address_keeps_the_name_in_host() {
    let (address, mut requests) = scripted(switching).await;
    let client = direct().resolve("A.test", [address]).resolve("b.test", [SocketAddr::new(address.ip(), 0)]);
    let client = client.build().unwrap();
    for host in ["a.test".to_owned(), format!("b.test:{}", address.port())] {
        client.connect(format!("ws://{host}")).await.unwrap();
        assert_eq!(field(&requests.recv().await.unwrap(), "Host"), Some(&*host));
    }
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn addresses_that_refuse_or_never_answer_are_passed_over() {
    let (silent, _backlog) = never_answers().await;
    let client = direct().resolve("a.test", [silent, free_address(), serve(echo).await]).build().unwrap();
    assert_echoes(client.connect("ws://a.test").await.unwrap()).await;

    tokio::time::pause();
    assert_eq!(fault(client.connect(format!("ws://{silent}")).await), "Tcp TimedOut");
}

#[tokio::test]
async fn openings_to_one_address_take_turns_under_any_name() {
    for take_turns in [true, false] {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let builder = direct().resolve("a.test", [address]).resolve("b.test", [address]);
        let client = if take_turns { builder.one_opening_per_host() } else { builder }.build().unwrap();
        let open = |url: &'static str| {
            let client = client.clone();
            tokio::spawn(async move { client.connect(url).await })
        };

        let first = open("ws://a.test");
        let (mut pending, _) = listener.accept().await.unwrap();
        let (_second, _third) = (open("ws://b.test"), open("ws://a.test"));
        assert_echoes(client.connect(format!("ws://{}", serve(echo).await)).await.unwrap()).await;
        if !take_turns {
            listener.accept().await.unwrap();
            continue;
        }
        assert!(timeout(Duration::from_millis(100), listener.accept()).await.is_err());

        // Both an established connection and a failed one end their turn.
        let answer = switching(&read_head(&mut pending).await);
        pending.write_all(answer.as_bytes()).await.unwrap();
        let _established = first.await.unwrap().unwrap();
        drop(listener.accept().await.unwrap());
        listener.accept().await.unwrap();
    }
}

#[tokio::test]
async fn tcp_nodelay_is_set_unless_turned_off() {
    let address = serve(echo).await;
    for (client, expected) in [(direct(), true), (direct().tcp_nodelay(false), false)] {
        let socket = std::net::TcpStream::connect(address).unwrap();
        socket.set_nonblocking(true).unwrap();
        let tcp = tokio::net::TcpStream::from_std(socket.try_clone().unwrap()).unwrap();
        client.build().unwrap().connect_over(tcp, "ws://a.test").await.unwrap();
        assert_eq!(socket.nodelay().unwrap(), expected);
    }
}
