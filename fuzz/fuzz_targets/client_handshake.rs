//! No target makes a client write more than one request. No response opens a connection without the key's answer, or
//! with a NUL or a lone CR among its fields. No redirect's cookie reaches another origin or breaks a request.
#![no_main]

use std::sync::{Arc, LazyLock, Mutex};

use halyard_ws::client::{IntoTarget, Target};
use halyard_ws::http::Request;
use halyard_ws::{Client, Deflate};
use halyard_ws_fuzz::{Tape, run};
use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};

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

fn check_request(written: &[u8]) -> String {
    let request = String::from_utf8_lossy(written).into_owned();
    assert!(request.is_empty() || request.find("\r\n\r\n") == Some(request.len() - 4));
    assert_eq!(request.matches(['\r', '\n', '\0']).count(), 2 * request.matches("\r\n").count());
    request
}

async fn any_exchange(hixie: bool, target: Target, tape: Tape) {
    let written = tape.written.clone();
    let outcome = CLIENTS[usize::from(hixie)].connect_over(tape, target).await;
    assert!(hixie || outcome.is_err());
    drop(outcome.map_err(|error| error.to_string()));
    check_request(&written.lock().unwrap());
}

/// A correct 101, which our own server writes, with `fields` added.
async fn added_fields(fields: &[u8]) {
    let (near, mut far) = duplex(1 << 16);
    let server = async {
        let mut request = [0; 1024];
        let length = far.read(&mut request).await.unwrap();
        let tape = Tape::new(&request[..length], usize::MAX);
        let written = tape.written.clone();
        halyard_ws::accept(tape).await.unwrap();
        let good = written.lock().unwrap().clone();
        let _ = far.write_all(&[&good[..good.len() - 2], fields, b"\r\n\r\n"].concat()).await;
    };
    let Ok(_) = tokio::join!(CLIENTS[0].connect_over(near, "ws://a/"), server).0 else { return };
    let lines = fields.split(|&byte| byte == b'\n').map(|line| line.strip_suffix(b"\r").unwrap_or(line));
    assert!(!lines.take_while(|line| !line.is_empty()).flatten().any(|byte| matches!(byte, b'\r' | 0)));
}

/// Every origin answers with the same redirect.
async fn redirects(rest: &[u8]) {
    let answer = [b"HTTP/1.1 302 Found\r\nSet-Cookie: ", rest, b"\r\nLocation: /a\r\n\r\n"].concat();
    let requests = Arc::new(Mutex::new(Vec::new()));
    let record = requests.clone();
    let client =
        Client::builder().no_proxy().header("Cookie", "own=1").max_redirects(1).connector(move |host, port| {
            let tape = Tape::new(&answer, usize::MAX);
            record.lock().unwrap().push(((host, port), tape.written.clone()));
            async { Ok(tape) }
        });
    client.build().unwrap().connect("ws://a/").await.unwrap_err();
    for ((host, port), written) in requests.lock().unwrap().iter() {
        let cookies = check_request(&written.lock().unwrap()).matches("\r\nCookie: ").count();
        assert!(cookies <= usize::from(host == "a" && *port == 80));
    }
}

libfuzzer_sys::fuzz_target!(|input: (u8, bool, u8, u8, Option<&str>, &[u8])| {
    let (mode, hixie, start, piece, text, rest) = input;
    let url = || format!("ws://{}", text.unwrap_or("a/"));
    let target = match mode % 6 {
        0 => return run(added_fields(rest)),
        1 => return run(redirects(rest)),
        2 => Target::new("ws://a/").subprotocols(text),
        3 => {
            let name = ["host", "sec-websocket-protocol", "upgrade"][usize::from(start) % 3];
            let Ok(request) = Request::get(url()).header(name, rest).body(()) else { return };
            request.into_target()
        }
        _ => Target::new(url()),
    };
    let tape = Tape::new(&[STARTS[usize::from(start) % STARTS.len()].as_bytes(), rest].concat(), piece.into());
    run(any_exchange(hixie, target, tape));
});
