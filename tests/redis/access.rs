//! URLs, passwords, permissions and TLS.

use std::io::{Read, Seek};
use std::sync::Arc;
use std::time::Duration;

use halyard_ws::broadcast::{Hub, Redis};
use halyard_ws::error::RedisErrorKind;
use halyard_ws::{Error, WebSocket};

use crate::nodes::*;
use crate::servers::Server;

#[test]
fn bad_settings_are_named_without_the_password() {
    let good = || Redis::new("redis://:hunter2@127.0.0.1:1");
    let urls =
        ["", "hunter2", "http://:hunter2@127.0.0.1", "redis://:hunter2", "redis://127.0.0.1:1#hunter2@127.0.0.1"];
    let others = [
        (Redis::new("redis://localhost:1?hunter2@127.0.0.1"), "needs a URL"),
        (Redis::new("redis+sentinel://:hunter2@127.0.0.1:1"), "needs a URL"),
        (Redis::new("redis+sentinel://:hunter2@127.0.0.1:1,/main"), "needs a URL"),
        (Redis::new("redis+sentinel://:hunter2@127.0.0.1:1/main/other"), "needs a URL"),
        (Redis::new("redis+sentinel://localhost:1/hunter2@127.0.0.1"), "needs a URL"),
        (Redis::new("redis+sentinel://127.0.0.1:1/main").seed("redis+sentinel://127.0.0.1:2/other"), "`seed`"),
        (good().seed("redis+sentinel://:hunter2@127.0.0.1:2/main"), "`seed`"),
        (good().prefix("a#b"), "`prefix`"),
        (good().prefix("{a}"), "`prefix`"),
        (good().queue_messages(0), "`queue_messages`"),
        (good().queue_bytes(0), "`queue_bytes`"),
        (good().timeout(Duration::ZERO), "`timeout`"),
        (good().seed("redis://127.0.0.1:2"), "`seed`"),
        #[cfg(feature = "tls")]
        (good().tls(Default::default()), "`tls`"),
        #[cfg(not(feature = "tls"))]
        (Redis::new("rediss://127.0.0.1:1"), "`tls`"),
        (good().timeout(Duration::MAX), "Tokio runtime"),
    ];
    for (redis, expected) in urls.map(|url| (Redis::new(url), "needs a URL")).into_iter().chain(others) {
        let builder = Hub::builder().redis(redis);
        let Err(Error::Config(error)) = builder.clone().build() else { panic!("{expected}") };
        let said = format!("{error} {error:?} {builder:?}");
        assert!(said.contains(expected) && !said.contains("hunter2"), "{said}");
    }
}

#[tokio::test]
async fn passwords_are_used_and_never_shown() {
    let log = Arc::new(tempfile::tempfile().unwrap());
    let logger = tracing_subscriber::fmt().with_max_level(tracing::Level::TRACE).with_writer(Arc::clone(&log));
    // A default for this thread alone would miss events that another test's thread had met first.
    tracing::subscriber::set_global_default(logger.finish()).unwrap();
    let Some(server) = Server::start(&["--requirepass", "hunter2 /@#"]).await else { return };
    expect_to_work(patient(format!("redis://:hunter2%20%2F%40%23@{}/3", server.address))).await;

    // This one answers by quoting the command.
    let Some(quoting) = Server::start(&["--rename-command", "AUTH", ""]).await else { return };
    for (login, server) in [("", &server), (":hunter2@", &server), ("me:hunter2@", &server), (":hunter2@", &quoting)] {
        let hub = hub(patient(format!("redis://{login}{}", server.address)));
        let error = confirm(&hub, "room", "hello").await.unwrap_err();
        let said = format!("{error} {error:?} {hub:?} {:?}", hub.events().recv().await);
        assert!(!said.contains("hunter2"), "{said}");
        assert_eq!(kind::<()>(Err(error)), RedisErrorKind::Authentication);
    }
    let mut logged = String::new();
    (&*log).rewind().and_then(|()| (&*log).read_to_string(&mut logged)).unwrap();
    assert!(logged.contains("WRONGPASS") && !logged.contains("hunter2"), "{logged}");
}

#[tokio::test]
async fn a_forbidden_topic_fails_alone_until_it_is_allowed() {
    let Some(server) = Server::start(&[]).await else { return };
    server.run::<()>("ACL SETUSER chat on >secret &halyard#room +@pubsub +ping").await;
    let redis = patient(format!("redis://chat:secret@{}", server.address));
    expect_to_work(redis.clone()).await;

    let (hub, (_client, mut ws)) = (hub(redis), WebSocket::pair());
    let (forbidden, allowed) = (ws.subscribe(&hub, "vault"), ws.subscribe(&hub, "room"));
    assert_eq!(kind(forbidden.ready().await), RedisErrorKind::Refused);
    assert_eq!(kind(confirm(&hub, "vault", "hello").await), RedisErrorKind::Refused);
    allowed.ready().await.unwrap();
    confirm(&hub, "room", "hello").await.unwrap();
    assert_eq!((hub.stats().is_connected, hub.stats().interruptions), (false, 1));

    server.run::<()>("ACL SETUSER chat &halyard#vault").await;
    eventually("the hub tries again", async || hub.stats().is_connected).await;
    forbidden.ready().await.unwrap();
}

#[tokio::test]
async fn a_user_without_a_password_is_not_taken_for_the_default_user() {
    let Some(server) = Server::start(&[]).await else { return };
    server.run::<()>("ACL SETUSER chat on nopass &halyard#room +@pubsub +ping").await;
    let redis = patient(format!("redis://chat@{}", server.address));
    expect_to_work(redis.clone()).await;
    assert_eq!(kind(confirm(&hub(redis), "vault", "hello").await), RedisErrorKind::Refused);
}

#[tokio::test]
async fn a_unix_socket_works_and_a_plus_in_its_login_is_a_plus() {
    let Some(server) = Server::start(&["--unixsocket", "socket"]).await else { return };
    server.run::<()>("PING").await;
    let url = format!("unix://{}/socket", server.directory.path().display());
    expect_to_work(patient(&url)).await;
    server.run::<()>("ACL SETUSER a+b on >q1+Zx8== >x&y;z &* +@all").await;
    for password in ["q1+Zx8==", "q1%2BZx8%3D%3D", "x%26y;z"] {
        expect_to_work(patient(format!("{url}?user=a+b&pass={password}"))).await;
    }
}

#[tokio::test]
async fn seeds_must_be_a_cluster() {
    let (Some(first), Some(second)) = (Server::start(&[]).await, Server::start(&[]).await) else { return };
    let hub = hub(patient(first.url()).seed(second.url()));
    assert_eq!(kind(confirm(&hub, "room", "hello").await), RedisErrorKind::Refused);
}
