use futures_util::{SinkExt, StreamExt};
use halyard_ws_integrations::mqtt::connect;
use rumqttc::{ConnAck, Connect, ConnectReturnCode, Packet, Publish, QoS, Subscribe};
use tokio::time::timeout;

use crate::programs::{PATIENCE, Process, free_address, program};

#[tokio::test]
async fn mosquitto_passes_a_publication_to_a_subscriber() {
    let Some(mut mosquitto) = program("mosquitto", "mosquitto") else { return };
    let (plain, address, directory) = (free_address(), free_address(), tempfile::tempdir().unwrap());
    let settings = format!(
        "allow_anonymous true\nlog_type error\nlistener {} 127.0.0.1\n\
         listener {} 127.0.0.1\nprotocol websockets\nsocket_domain ipv4\n",
        plain.port(),
        address.port(),
    );
    let file = directory.path().join("mosquitto.conf");
    std::fs::write(&file, settings).unwrap();
    let _broker = Process::listening(mosquitto.arg("-c").arg(file), address).await;
    timeout(PATIENCE, publish_and_receive(&format!("ws://{address}/mqtt"))).await.unwrap();
}

async fn publish_and_receive(url: &str) {
    let [mut subscriber, mut publisher] = [connect(url).await.unwrap(), connect(url).await.unwrap()];
    for (name, client) in [("subscriber", &mut subscriber), ("publisher", &mut publisher)] {
        client.send(Packet::Connect(Connect::new(name))).await.unwrap();
        assert_eq!(
            client.next().await.unwrap().unwrap(),
            Packet::ConnAck(ConnAck::new(ConnectReturnCode::Success, false))
        );
    }
    subscriber
        .send(Packet::Subscribe(Subscribe { pkid: 1, ..Subscribe::new("news/#", QoS::AtMostOnce) }))
        .await
        .unwrap();
    assert!(matches!(subscriber.next().await, Some(Ok(Packet::SubAck(_)))));
    // The second packet spans several messages.
    for payload in [b"hello".to_vec(), (0..200_000).map(|index| index as u8).collect()] {
        let publication = Packet::Publish(Publish::new("news/today", QoS::AtMostOnce, payload));
        publisher.send(publication.clone()).await.unwrap();
        assert!(subscriber.next().await.unwrap().unwrap() == publication);
    }
}
