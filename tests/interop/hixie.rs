//! The legacy protocol, against npm's websocket-driver and between the two examples.

use halyard_ws::{Client, WireProtocol};

use crate::peer::{assert_echo, letters, next};
use crate::programs::{self, Process, example, free_address};

async fn websocket_driver() -> Option<(Process, String)> {
    let mut server = Process::spawn(programs::node()?.arg(programs::peers().join("hixie_echo.js")));
    let url = format!("ws://127.0.0.1:{}/demo?x=1", server.read_line().await);
    Some((server, url))
}

#[tokio::test]
async fn our_client_with_websocket_driver() {
    let Some((mut server, url)) = websocket_driver().await else { return };
    let mut ws = Client::builder().hixie().build().unwrap().connect(url).await.unwrap();
    assert_eq!(ws.wire_protocol(), WireProtocol::Hixie);
    assert_eq!(server.read_line().await, "hixie-75");
    for text in ["hello", "", "größer ÿ \0 数据帧 🙂", &letters(100_000)] {
        assert_echo(&mut ws, text).await;
    }
    ws.send("close").await.unwrap();
    assert_eq!(next(&mut ws).await, None);
}

#[tokio::test]
async fn client_example_speaks_hixie_only_when_asked() {
    let Some((mut server, url)) = websocket_driver().await else { return };
    for (flags, version) in [(&["--hixie"][..], "hixie-75"), (&[], "hybi-13")] {
        let mut client = Process::spawn(example("client").arg(&url).args(flags));
        client.write_line("hello").await;
        assert_eq!(client.read_line().await, "hello");
        assert_eq!(server.read_line().await, version);
    }
}

#[tokio::test]
async fn echo_server_example_serves_both_protocols_on_one_port() {
    let address = free_address();
    let _server = Process::listening(example("echo_server").arg(address.to_string()).arg("--hixie"), address).await;
    for flags in [&["--hixie"][..], &[]] {
        let mut client = Process::spawn(example("client").arg(format!("ws://{address}/")).args(flags));
        client.write_line("one\nzwölf").await;
        let output = client.finish().await;
        assert_eq!(String::from_utf8(output.stdout).unwrap(), "one\nzwölf\n", "{flags:?}");
        assert!(output.status.success(), "{flags:?}");
    }
}
