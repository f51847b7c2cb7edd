//! What the handles show of a connection, and pairs in memory.

use halyard_ws::broadcast::Hub;
use halyard_ws::error::HandshakeError;
use halyard_ws::{Client, Error, Prepared, Server, WebSocket};

use crate::harness::*;

#[tokio::test(start_paused = true)]
async fn debug_output_names_the_handle_and_its_state() {
    let (mut ws, _peer) = wire::server();
    assert_eq!(format!("{ws:?}"), "WebSocket { role: Server, state: Open, .. }");
    assert_eq!(format!("{:?}", ws.stream_text()), "MessageWriter { is_text: true, .. }");
    assert_eq!(format!("{:?}", ws.subscribe(&Hub::new(), "news")), "Subscription { dropped: 0, .. }");
    at_once(ws.start_close(1000, "")).unwrap();
    assert_eq!(
        format!("{:?}", ws.split()),
        "(Writer { role: Server, state: CloseSent, .. }, Reader { role: Server, state: CloseSent, .. })"
    );
    assert_eq!(format!("{:?}", wire::client().0.into_byte_stream()), "ByteStream { role: Client, state: Open, .. }");
    assert_eq!(format!("{:?}", wire::client().0.into_events()), "Events { role: Client, state: Open, .. }");
    assert_eq!(format!("{:?}", wire::client().0.spawn()), "(Sender { .. }, Receiver { .. })");
    assert!(format!("{:?}", Prepared::from("news")).starts_with("Prepared(Text("));

    let error = wire::server().0.split().0.reunite(wire::client().0.split().1).unwrap_err();
    assert_eq!(error.to_string(), "the halves are not of the same connection");
    assert!(format!("{error:?}").starts_with("ReuniteError(Writer { role: Server"));
}

#[tokio::test(start_paused = true)]
async fn a_server_remembers_its_subprotocol() {
    let response = [("sec-websocket-protocol".parse().unwrap(), "chat".parse().unwrap())].into_iter().collect();
    let (ws, _peer) =
        wire::server_of(&halyard_ws::Server::builder().subprotocols(["chat"]).build().unwrap(), &response);
    assert_eq!((ws.subprotocol(), ws.is_compressed()), (Some("chat"), false));
}

#[tokio::test(start_paused = true)]
async fn a_pair_holds_4_mib_each_way() {
    let (_client, mut server) = WebSocket::pair();
    at_once(server.send(vec![0; (4 << 20) - 10])).unwrap();
    waits(server.send(""));
}

#[tokio::test(start_paused = true)]
async fn a_pair_agrees_as_over_a_network_and_counts_as_the_servers() {
    let client = Client::builder().subprotocols(["a", "b"]).build().unwrap();
    let server = Server::builder().subprotocols(["b"]).max_message_size(4).max_connections(1).build().unwrap();
    let (mut near, mut far) = WebSocket::pair_with(&client, &server).unwrap();
    assert_eq!([near.subprotocol(), far.subprotocol()], [Some("b"); 2]);
    assert!(matches!(
        WebSocket::pair_with(&client, &server),
        Err(Error::Handshake(HandshakeError::TooManyConnections))
    ));
    near.send("too long").await.unwrap();
    assert!(matches!(far.recv().await, Some(Err(Error::MessageTooBig { .. }))));

    let foreign = Client::builder().header("origin", "https://other.example").build().unwrap();
    assert!(matches!(WebSocket::pair_with(&foreign, &server), Err(Error::Handshake(HandshakeError::ForbiddenOrigin))));
}

#[tokio::test]
async fn the_addresses_outlast_the_connection() {
    let (mut client, mut server) = join(sockets().await);
    let addresses = [client.local_addr().unwrap(), client.peer_addr().unwrap()].map(Some);
    assert_eq!([server.peer_addr(), server.local_addr()], addresses);
    tokio::join!(client.close(), server.recv()).0.unwrap();
    assert_eq!([client.local_addr(), client.peer_addr()], addresses);
    assert_eq!(server.local_addr(), addresses[1]);
    assert_eq!(WebSocket::pair().0.peer_addr(), None);
}
