//! No URL makes a client write more than one request, and no response without the key's answer opens a connection.
#![no_main]

use std::sync::LazyLock;

use halyard_ws::{Client, Deflate};
use halyard_ws_fuzz::{Tape, run};

const STARTS: [&str; 5] = [
    "",
    "HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n",
    "HTTP/1.1 101 Web Socket Protocol Handshake\r\nUpgrade: WebSocket\r\nConnection: Upgrade\r\n",
    "HTTP/1.1 503 Busy\r\nTransfer-Encoding: chunked\r\n\r\n",
    "HTTP/1.1 401 No\r\nContent-Length: ",
];

static CLIENTS: LazyLock<[Client; 2]> = LazyLock::new(|| {
    let builder = Client::builder().no_proxy().subprotocols(["chat"]).deflate(Deflate::new()).max_head_size(1000);
    [builder.clone(), builder.hixie()].map(|builder| builder.build().unwrap())
});

libfuzzer_sys::fuzz_target!(|input: (bool, u8, u8, Option<&str>, &[u8])| {
    let (hixie, start, piece, url, rest) = input;
    let tape = Tape::new(&[STARTS[usize::from(start) % STARTS.len()].as_bytes(), rest].concat(), piece.into());
    let (written, url) = (tape.written.clone(), format!("ws://{}", url.unwrap_or("a/")));
    let outcome = run(CLIENTS[usize::from(hixie)].connect_over(tape, url));
    assert!(hixie || outcome.is_err());
    drop(outcome.map_err(|error| error.to_string()));
    let request = String::from_utf8(written.lock().unwrap().clone()).unwrap();
    assert!(request.is_empty() || request.find("\r\n\r\n") == Some(request.len() - 4));
    assert_eq!(request.matches(['\r', '\n']).count(), 2 * request.matches("\r\n").count());
});
