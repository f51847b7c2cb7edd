//! A server accepts a request whatever it offers, and what it answers is valid to a client.
#![no_main]

use halyard_ws::{Client, Deflate, Server};
use halyard_ws_fuzz::{REQUEST_START, Tape, extensions, run};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let [bits, offer @ ..] = data else { return };
    let Some(headers) = extensions(offer) else { return };
    let deflate = Deflate::new().send_window_bits(8 + bits % 8).receive_window_bits(8 + bits / 32);
    let server = Server::builder().deflate(deflate.clone()).build().unwrap();
    let client = Client::builder().no_proxy().deflate(deflate).build().unwrap();
    run(async {
        let _as_a_response = client.adopt(Tape::new(&[], 1), &headers, []);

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
