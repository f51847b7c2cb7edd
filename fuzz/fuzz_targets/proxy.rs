//! Whatever a proxy on loopback replies, the client fails with a named cause and without waiting for a deadline.
//! Whatever the login in its URL holds, only the proxy is dialled.
#![no_main]

use halyard_ws::error::ConnectCause;
use halyard_ws::{Client, Error};
use tokio::io::{AsyncWriteExt, copy, sink};
use tokio::net::TcpListener;
use tokio::runtime::{Builder, Runtime};

const KINDS: [(&str, &[u8]); 5] = [
    ("http://", b""),
    ("http://user:password@", b"HTTP/1.1 200 OK\r\n"),
    ("http://", b"HTTP/1.1 407 Who\r\n"),
    ("socks5h://", b""),
    ("socks5://user:password@", b""),
];

thread_local!(static PROXY: (TcpListener, Runtime) = {
    let runtime = Builder::new_current_thread().enable_all().build().unwrap();
    (runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap(), runtime)
});

async fn exchange(listener: &TcpListener, scheme: &str, reply: &[u8]) {
    let client = Client::builder().proxy(format!("{scheme}{}", listener.local_addr().unwrap())).build().unwrap();
    let proxy = async {
        let (mut tcp, _) = listener.accept().await.unwrap();
        let _ = tcp.write_all(reply).await.and(tcp.shutdown().await);
        let _ = copy(&mut tcp, &mut sink()).await;
    };
    match tokio::join!(client.connect("ws://127.0.0.1:9/"), proxy).0 {
        Err(Error::Connect(error)) => assert!(!matches!(error.cause(), ConnectCause::TimedOut), "{error}"),
        other => panic!("{other:?}"),
    }
}

async fn login(scheme: &str, login: &str) {
    let client =
        Client::builder().proxy(format!("{scheme}://{login}@proxy.test:1")).connector(|host, port| async move {
            assert_eq!((&*host, port), ("proxy.test", 1));
            Ok(tokio::io::empty())
        });
    match client.build() {
        Ok(client) => assert!(client.connect("ws://a.test/").await.unwrap_err().to_string().contains("proxy.test:1")),
        Err(error) => assert!(login.contains(|c: char| c == '%' || c.is_control()) || login.len() > 255, "{error}"),
    }
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let [kind, rest @ ..] = data else { return };
    if let (128.., Ok(text)) = (kind, str::from_utf8(rest)) {
        return halyard_ws_fuzz::run(login(["http", "socks5h"][usize::from(kind % 2)], text));
    }
    let (scheme, start) = KINDS[usize::from(*kind) % KINDS.len()];
    PROXY.with(|(listener, runtime)| runtime.block_on(exchange(listener, scheme, &[start, rest].concat())));
});
