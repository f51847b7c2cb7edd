//! A PROXY protocol header gives the same peer wherever reads are cut, and only a listed balancer is believed.
#![no_main]

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::LazyLock;

use halyard_ws::Server;
use halyard_ws_fuzz::{REQUEST_START, Tape, run};

static SERVER: LazyLock<Server> = LazyLock::new(|| {
    let builder = Server::builder().proxy_protocol(["10.0.0.0/8"]);
    builder.max_connections_per_address(1).max_pending_handshakes_per_address(1).build().unwrap()
});

const HEADERS: [&[u8]; 4] = [
    b"PROXY TCP4 192.0.2.1 192.0.2.2 5000 443\r\n",
    b"PROXY TCP6 2001:db8::1 ::1 5000 443\r\n",
    b"\r\n\r\n\0\r\nQUIT\n\x21\x11\x00\x0c\xc0\x00\x02\x01\xc0\x00\x02\x02\x13\x88\x01\xbb",
    b"\r\n\r\n\0\r\nQUIT\n\x21\x21\x00\x24abcdefghijklmnopABCDEFGHIJKLMNOP\x13\x88\x01\xbb",
];

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let &[kind, from, len, piece, ref patch @ ..] = data else { return };
    // A valid header with any part of it replaced.
    let mut header = HEADERS[usize::from(kind) % HEADERS.len()].to_vec();
    let from = header.len().min(from.into());
    header.splice(from..header.len().min(from + usize::from(len)), patch.iter().copied());
    let input = [&header, REQUEST_START, b"\r\n"].concat();

    let read = |peer, piece| {
        run(SERVER.for_peer(peer).read_request(Tape::new(&input, piece))).ok().map(|it| it.peer_addr().unwrap())
    };
    let [balancer, stranger] = [10, 11].map(|network| SocketAddr::from((Ipv4Addr::new(network, 0, 0, 1), 1)));
    assert_eq!(read(balancer, input.len()), read(balancer, piece.into()));
    assert!(read(stranger, piece.into()).is_none_or(|peer| peer == stranger));
    let stats = SERVER.stats();
    assert_eq!((stats.pending_handshakes, stats.refusals.address_full), (0, 0), "a place was not given back");
});
