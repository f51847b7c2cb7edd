//! A connection gives the same messages however its input is cut, and writes only valid frames.
#![no_main]

use halyard_ws::{Client, Deflate, Message, Role, Server, WebSocket};
use halyard_ws_fuzz::{LIMIT, Tape, check_frames, echo, extensions, run};

fn open(options: u8, tape: Tape) -> WebSocket<Tape> {
    let headers = extensions(b"permessage-deflate").filter(|_| options & 2 != 0).unwrap_or_default();
    let fragment_size = if options & 4 == 0 { usize::MAX } else { 7 };
    if options & 1 == 0 {
        let server = Server::builder().deflate(Deflate::new()).max_message_size(LIMIT).fragment_size(fragment_size);
        server.build().unwrap().adopt(tape, &headers, []).unwrap()
    } else {
        let client = Client::builder().deflate(Deflate::new()).max_message_size(LIMIT).fragment_size(fragment_size);
        client.no_proxy().build().unwrap().adopt(tape, &headers, []).unwrap()
    }
}

async fn read_in_chunks(mut ws: WebSocket<Tape>, count: usize) -> Vec<Vec<u8>> {
    let (mut messages, mut bytes) = (Vec::new(), Vec::new());
    while messages.len() < count {
        let chunk = ws.recv_chunk().await.unwrap().unwrap();
        bytes.extend(chunk.data().as_bytes());
        messages.extend(chunk.is_last().then(|| std::mem::take(&mut bytes)));
    }
    messages
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let &[options, piece, ref input @ ..] = data else { return };
    run(async {
        let tape = Tape::new(input, usize::MAX);
        let written = tape.written.clone();
        let (messages, error) = echo(open(options, tape)).await;
        check_frames(&written.lock().unwrap(), if options & 1 == 0 { Role::Client } else { Role::Server });

        let (again, error_again) = echo(open(options, Tape::new(input, piece.into()))).await;
        assert_eq!((&messages, error.is_some()), (&again, error_again.is_some()));
        let chunked = read_in_chunks(open(options, Tape::new(input, piece.into())), messages.len()).await;
        assert!(messages.iter().map(Message::as_bytes).eq(&chunked));
    });
});
