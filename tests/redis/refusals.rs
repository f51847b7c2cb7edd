//! The ways in which a server turns a hub away, each of which is named.

use halyard_ws::broadcast::{HubEvent, HubEvents};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

use crate::nodes::*;
use crate::servers::Server;

async fn next_cause(events: &mut HubEvents) -> String {
    let event = event(events).await;
    let Some(HubEvent::Interrupted(error)) = event else { panic!("{event:?}") };
    error.to_string()
}

#[tokio::test]
async fn each_new_cause_of_an_outage_is_reported_once() {
    let Some(mut server) = Server::start(&[]).await else { return };
    server.kill().await;
    let hub = hub(patient(format!("redis://chat:secret@{}", server.address)));
    let mut events = hub.events();
    assert!(next_cause(&mut events).await.contains("refused"));
    server.restart().await;
    assert!(next_cause(&mut events).await.contains("WRONGPASS"));
    let failures = async || server.run::<String>("INFO errorstats").await;
    let so_far = failures().await;
    eventually("it tries again", async || failures().await != so_far).await;
    assert_eq!(hub.stats().interruptions, 1);
    server.run::<()>("ACL SETUSER chat on >secret &* +@all").await;
    assert!(matches!(event(&mut events).await, Some(HubEvent::Connected)));
}

#[tokio::test]
async fn a_server_that_comes_back_with_other_rules_says_so() {
    let Some(mut server) = Server::start(&[]).await else { return };
    let hub = connected(patient(server.url())).await;
    let (_ws, mut events) = (subscriber(&hub, &["room"]).await, hub.events());
    assert!(matches!(event(&mut events).await, Some(HubEvent::Connected)));
    server.kill().await;
    server
        .restart_with(&["--user", "default", "on", "nopass", "resetchannels", "+@all", "--replicaof", "127.0.0.1", "0"])
        .await;
    while !next_cause(&mut events).await.contains("it is a replica") {}
    server.run::<()>("REPLICAOF NO ONE").await;
    assert!(next_cause(&mut events).await.contains("NOPERM"));
}

#[tokio::test]
async fn a_full_server_and_a_needless_password() {
    let Some(server) = Server::start(&[]).await else { return };
    let with_password = format!("redis://:hunter2@{}", server.address);
    expect_refusal(patient(&with_password), "the server has no password").await;
    let mut last = server.client().get_multiplexed_async_connection().await.unwrap();
    redis::cmd("CONFIG").arg("SET").arg("maxclients").arg(1).exec_async(&mut last).await.unwrap();
    for url in [server.url(), with_password] {
        expect_refusal(patient(url), "max number of clients").await;
    }
}

#[tokio::test]
async fn first_answers_that_a_redis_on_loopback_does_not_give() {
    let answers: [(&[u8], _); 4] = [
        (b"-DENIED Redis is running in protected mode\r\n", "protected mode"),
        (b"HTTP/1.1 400 Bad Request\r\n\r\nhunter2", "does not speak"),
        (b"\x15\x03\x03\x00\x02\x02\x46", "rediss://"),
        (b"", "hung up"),
    ];
    for (answer, cause) in answers {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        tokio::spawn(async move {
            while let Ok((mut client, _)) = listener.accept().await {
                let _ = (client.read_u8().await, client.write_all(answer).await);
            }
        });
        for login in ["", ":hunter2@"] {
            expect_refusal(patient(format!("redis://{login}{address}")), cause).await;
        }
    }
}
