//! A server answers any request with HTTP, and with 101 exactly when it accepts.
#![no_main]

use std::sync::LazyLock;

use halyard_ws::{Deflate, Server};
use halyard_ws_fuzz::{REQUEST_START, Tape, run};

static SERVER: LazyLock<Server> = LazyLock::new(|| {
    let builder = Server::builder().hixie().deflate(Deflate::new()).subprotocols(["chat"]).allow_origin("http://b");
    builder.max_head_size(1000).max_head_fields(12).build().unwrap()
});

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let &[skeleton, piece, ref rest @ ..] = data else { return };
    // Any start of a valid request, so that the later checks are reached too.
    let request = [&REQUEST_START[..REQUEST_START.len().min(skeleton.into())], rest].concat();
    let tape = Tape::new(&request, piece.into());
    let written = tape.written.clone();
    let accepted = run(async {
        let mut incoming = SERVER.read_request(tape).await?;
        let last_offer = incoming.offered_subprotocols().last().map(str::to_owned);
        if let Some(name) = last_offer {
            incoming.set_subprotocol(&name).unwrap();
        }
        incoming.accept().await
    })
    .is_ok();
    let written = written.lock().unwrap();
    assert!(written.starts_with(b"HTTP/1.1 ") || (written.is_empty() && !accepted));
    assert_eq!(written.starts_with(b"HTTP/1.1 101 "), accepted);
    if accepted {
        // The answer repeats the client's subprotocol, which must stay inside its field.
        let head = str::from_utf8(&written).unwrap().strip_suffix("\r\n\r\n").unwrap();
        assert!(head.split("\r\n").count() <= 6 && !head.replace("\r\n", "").contains(['\r', '\n', '\0']));
    }
    assert_eq!((SERVER.stats().pending_handshakes, SERVER.stats().open_connections), (0, 0));
});
