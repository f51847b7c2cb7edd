//! What the handles show of a connection, and the byte stream's own rules.

use halyard_ws::broadcast::Hub;
use halyard_ws::{Prepared, WebSocket};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::task::*;
use crate::wire::*;

#[tokio::test(start_paused = true)]
async fn debug_output_names_the_handle_and_its_state() {
    let (mut ws, _peer) = server();
    assert_eq!(format!("{ws:?}"), "WebSocket { role: Server, state: Open, .. }");
    assert_eq!(format!("{:?}", ws.stream_text()), "MessageWriter { is_text: true, .. }");
    assert_eq!(format!("{:?}", ws.subscribe(&Hub::new(), "news")), "Subscription { dropped: 0, .. }");
    at_once(ws.start_close(1000, "")).unwrap();
    assert_eq!(
        format!("{:?}", ws.split()),
        "(Writer { role: Server, state: CloseSent, .. }, Reader { role: Server, state: CloseSent, .. })"
    );
    assert_eq!(format!("{:?}", client().0.into_byte_stream()), "ByteStream { role: Client, state: Open, .. }");
    assert_eq!(format!("{:?}", client().0.into_events()), "Events { role: Client, state: Open, .. }");
    assert_eq!(format!("{:?}", client().0.spawn()), "(Sender { .. }, Receiver { .. })");
    assert!(format!("{:?}", Prepared::from("news")).starts_with("Prepared(Text("));
}

#[tokio::test(start_paused = true)]
async fn a_server_remembers_its_subprotocol() {
    let response = [("sec-websocket-protocol".parse().unwrap(), "chat".parse().unwrap())].into_iter().collect();
    let (ws, _peer) = server_of(&halyard_ws::Server::builder().subprotocols(["chat"]).build().unwrap(), &response);
    assert_eq!((ws.subprotocol(), ws.is_compressed()), (Some("chat"), false));
}

#[tokio::test(start_paused = true)]
async fn a_pair_holds_4_mib_each_way() {
    let (_client, mut server) = WebSocket::pair();
    at_once(server.send(vec![0; (4 << 20) - 10])).unwrap();
    waits(server.send(""));
}

#[tokio::test(start_paused = true)]
async fn a_byte_stream_writes_64_kib_at_a_time_and_its_flush_waits() {
    let (ws, peer) = server();
    let mut stream = ws.into_byte_stream();
    peer.block();
    assert_eq!(at_once(stream.write(&[])).unwrap(), 0);
    assert_eq!(at_once(stream.write(&vec![0; 70_000])).unwrap(), 64 << 10);
    waits(stream.flush());
    peer.unblock();
    at_once(stream.flush()).unwrap();
    assert_eq!(peer.first_bytes(), [BINARY]);
}

#[tokio::test(start_paused = true)]
async fn a_byte_stream_frees_a_message_with_its_last_byte() {
    let (ws, peer) = client();
    let mut stream = ws.into_byte_stream();
    peer.send(BINARY, [0; 5000]);
    at_once(stream.read_exact(&mut [0; 4999])).unwrap();
    let [_, freed] = crate::memory::measure(|| _ = at_once(stream.read_u8()));
    assert!(freed >= 5000, "{freed} bytes");
}
