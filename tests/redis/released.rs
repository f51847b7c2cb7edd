//! A node of the latest release and a node of today on one Redis, as during a rolling upgrade.

use halyard_ws::{Message, WebSocket};

use crate::nodes::*;
use crate::programs::{Process, released_node};
use crate::servers::Server;

#[tokio::test]
async fn a_released_node_and_todays_each_receive_what_the_other_publishes() {
    let Some(mut command) = released_node() else { return };
    let Some(server) = Server::start(&[]).await else { return };
    let mut old_node = Process::spawn(command.arg(server.url()));
    let mut old_member = halyard_ws::connect(old_node.read_line().await).await.unwrap();
    assert_eq!(next(&mut old_member).await, "joined".into());

    let node = connected(patient(server.url())).await;
    let mut listener = subscriber(&node, &["room"]).await;
    let (mut speaker, mut served) = WebSocket::pair();
    let subscription = served.subscribe(&node, "room");
    tokio::spawn(served.drain());

    let messages: [Message; 5] =
        ["".into(), vec![].into(), "größe".into(), b"text as binary".to_vec().into(), vec![0xff; 200_000].into()];
    for (index, message) in messages.into_iter().enumerate() {
        let expect = async |ws: &mut WebSocket, publisher| {
            assert!(next(ws).await == message, "message {index} from {publisher} arrived changed");
        };

        old_member.send(message.clone()).await.unwrap();
        for ws in [&mut old_member, &mut listener, &mut speaker] {
            expect(ws, "the released node").await;
        }
        node.publish("room", message.clone());
        for ws in [&mut old_member, &mut listener, &mut speaker] {
            expect(ws, "today's hub").await;
        }
        subscription.publish(message.clone());
        for ws in [&mut old_member, &mut listener] {
            expect(ws, "today's subscription").await;
        }
    }

    // A message that came twice, or came back to the speaker, would stand before this one.
    old_member.send("last").await.unwrap();
    for ws in [&mut old_member, &mut listener, &mut speaker] {
        assert!(next(ws).await == "last".into());
    }
    assert_eq!((node.stats().skipped, node.stats().interruptions), (0, 0));
}
