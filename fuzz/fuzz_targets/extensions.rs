//! A server accepts a request whatever it offers, and what it answers is valid to a client. A client that
//! leaves its window out of the offer takes no answer that limits it.
#![no_main]

use std::sync::LazyLock;

use halyard_ws::http::StatusCode;
use halyard_ws::{Client, Deflate, Server};
use halyard_ws_fuzz::{REQUEST_START, Tape, extensions, run};

static WITHOUT_WINDOW: LazyLock<Client> =
    LazyLock::new(|| Client::builder().no_proxy().deflate(Deflate::new().no_client_max_window_bits()).build().unwrap());

/// Whether that client takes a correct 101 with these extensions.
async fn is_taken_without_window(answer: &[u8]) -> bool {
    let (handshake, mut headers) = (WITHOUT_WINDOW.handshake(), extensions(answer).unwrap());
    let key = handshake.headers()["sec-websocket-key"].to_str().unwrap().to_owned();
    let request = str::from_utf8(REQUEST_START).unwrap().replace("dGhlIHNhbXBsZSBub25jZQ==", &key) + "\r\n";
    let tape = Tape::new(request.as_bytes(), usize::MAX);
    let written = tape.written.clone();
    halyard_ws::accept(tape).await.unwrap();
    for (name, value) in str::from_utf8(&written.lock().unwrap()).unwrap().lines().filter_map(|l| l.split_once(": ")) {
        headers.insert(name.parse::<halyard_ws::http::HeaderName>().unwrap(), value.parse().unwrap());
    }
    handshake.check(StatusCode::SWITCHING_PROTOCOLS, &headers).is_ok()
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let [bits, offer @ ..] = data else { return };
    let Some(headers) = extensions(offer) else { return };
    let deflate = Deflate::new().send_window_bits(8 + bits % 8).receive_window_bits(8 + bits / 32);
    let server = Server::builder().deflate(deflate.clone()).build().unwrap();
    let client = Client::builder().no_proxy().deflate(deflate).build().unwrap();
    run(async {
        let is_valid_answer = client.adopt(Tape::new(&[], 1), &headers, []).is_ok();
        let limits_window = String::from_utf8_lossy(offer).to_ascii_lowercase().contains("client_max_window_bits");
        assert_eq!(is_taken_without_window(offer).await, is_valid_answer && !limits_window);

        let tape = Tape::new(&[REQUEST_START, b"Sec-WebSocket-Extensions: ", offer, b"\r\n\r\n"].concat(), usize::MAX);
        let written = tape.written.clone();
        let ws = server.accept(tape).await.unwrap();
        let response = String::from_utf8(written.lock().unwrap().clone()).unwrap();
        let answer = response.lines().find_map(|line| line.strip_prefix("Sec-WebSocket-Extensions: "));
        assert_eq!(answer.is_some(), ws.is_compressed());
        if let Some(answer) = answer {
            assert!(
                client.adopt(Tape::new(&[], 1), &extensions(answer.as_bytes()).unwrap(), []).unwrap().is_compressed()
            );
        }
    });
});
