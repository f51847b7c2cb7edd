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
    let accepted = run(SERVER.accept(tape)).is_ok();
    let written = written.lock().unwrap();
    assert!(written.starts_with(b"HTTP/1.1 ") || (written.is_empty() && !accepted));
    assert_eq!(written.starts_with(b"HTTP/1.1 101 "), accepted);
});
