//! A target that is accepted means what the client sent, wherever reads are cut, and never held CR or NUL.
#![no_main]

use std::sync::LazyLock;

use halyard_ws::Server;
use halyard_ws_fuzz::{REQUEST_START, Tape, run};

static SERVER: LazyLock<Server> = LazyLock::new(Server::default);

fn decode(mut text: &[u8]) -> Vec<u8> {
    let mut decoded = Vec::new();
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    while let [first, rest @ ..] = text {
        let escape = rest.first().and_then(digit).zip(rest.get(1).and_then(digit)).filter(|_| *first == b'%');
        decoded.push(escape.map_or(*first, |(high, low)| (high * 16 + low) as u8));
        text = if escape.is_some() { &rest[2..] } else { rest };
    }
    decoded
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let &[piece, ref tail @ ..] = data else { return };
    // A line feed ends the request line, and `server_handshake` covers what may follow.
    let tail = tail.split(|&byte| byte == b'\n').next().unwrap();
    let request = [b"GET /", tail, &REQUEST_START[b"GET /".len()..], b"\r\n"].concat();
    let read = |piece| run(SERVER.read_request(Tape::new(&request, piece))).ok().map(|it| it.request().uri().clone());
    let uri = read(request.len());
    assert_eq!(uri, read(piece.into()));
    let Some(uri) = uri else { return };
    assert!(!tail.iter().any(u8::is_ascii_control));
    let before_fragment = tail.split(|&byte| byte == b'#').next().unwrap();
    assert_eq!(decode(&uri.to_string().as_bytes()[1..]), decode(before_fragment));
});
