//! Hixie framing gives the same messages however its input is cut, and echoes each between 0x00 and 0xFF.
#![no_main]

use halyard_ws::{Client, Message, Server};
use halyard_ws_fuzz::{LIMIT, Tape, echo, run};

const REQUEST: &[u8] =
    b"GET / HTTP/1.1\r\nUpgrade: WebSocket\r\nConnection: Upgrade\r\nHost: a\r\nOrigin: http://a\r\n\r\n";
const RESPONSE: &[u8] = b"HTTP/1.1 101 Web Socket Protocol Handshake\r\nUpgrade: WebSocket\r\nConnection: Upgrade\r\n\
    WebSocket-Origin: http://a\r\nWebSocket-Location: ws://a/\r\n\r\n";

async fn read(as_client: bool, input: &[u8], piece: usize) -> (Vec<Message>, bool) {
    let tape = Tape::new(&[if as_client { RESPONSE } else { REQUEST }, input].concat(), piece);
    let written = tape.written.clone();
    let ws = if as_client {
        Client::builder()
            .no_proxy()
            .hixie()
            .max_message_size(LIMIT)
            .build()
            .unwrap()
            .connect_over(tape, "ws://a/")
            .await
    } else {
        Server::builder().hixie().max_message_size(LIMIT).build().unwrap().accept(tape).await
    };
    written.lock().unwrap().clear();
    let (messages, error) = echo(ws.unwrap()).await;
    let frames: Vec<u8> = messages.iter().flat_map(|message| [&[0], message.as_bytes(), &[0xFF]].concat()).collect();
    assert_eq!(*written.lock().unwrap(), frames);
    (messages, error.is_some())
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let &[role, piece, ref input @ ..] = data else { return };
    run(async {
        assert_eq!(read(role & 1 == 0, input, usize::MAX).await, read(role & 1 == 0, input, piece.into()).await)
    });
});
