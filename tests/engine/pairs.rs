//! Pairs in memory with settings of their own, and spawned connections in a server's shutdown.

use halyard_ws::error::HandshakeError;
use halyard_ws::{Client, CloseCode, Error, Server, WebSocket};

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

#[tokio::test(start_paused = true)]
async fn a_shutdown_lets_a_spawned_connection_send_its_queue_first() {
    let server = Server::default();
    let (mut client, ws) = WebSocket::pair_with(&Client::default(), &server).unwrap();
    let (sender, _receiver) = ws.spawn();
    sender.try_send("going down").unwrap();
    let (start, reading) = (tokio::time::Instant::now(), async { (client.recv().await, client.recv().await) });
    let ((), (last, end)) = tokio::join!(server.shutdown(), reading);
    assert!(last.unwrap().unwrap() == "going down".into() && end.is_none());
    assert_eq!(client.close_frame().unwrap().code(), CloseCode::GOING_AWAY);
    assert!(start.elapsed().is_zero());
}
