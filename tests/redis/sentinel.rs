//! A primary that is found through Sentinels.

use halyard_ws::broadcast::HubEvent;

use crate::nodes::*;
use crate::programs::free_address;
use crate::servers::Server;
use crate::traffic::Traffic;

#[tokio::test]
async fn a_failover_is_followed_although_one_sentinel_is_down_and_one_is_behind() {
    let Some([old, new, mut sentinel]) = Server::watched_pair().await else { return };
    // Its user may do nothing on the primary, through which Sentinels hear of each other.
    old.run::<()>("ACL SETUSER nobody on >secret").await;
    let port = old.address.port();
    let config = format!(
        "sentinel monitor main 127.0.0.1 {port} 9\nsentinel auth-user main nobody\nsentinel auth-pass main secret"
    );
    let Some(behind) = Server::configured(&config, &["--sentinel"]).await else { return };
    let url = format!("redis+sentinel://{},{},{}/main/0", free_address(), behind.address, sentinel.address);
    let mut traffic = Traffic::start(patient(url), &["a", "b"]).await;
    traffic.expect_no_loss().await;

    sentinel.fail_over().await;
    // The Sentinel cuts off the clients of the server that it promotes, so a query may fail.
    let count = redis::cmd("PUBSUB").arg("NUMSUB").arg("halyard#a").take();
    eventually("the nodes follow", async || matches!(new.query::<(String, u8)>(&count).await, Ok((_, 3)))).await;
    // Now the only one that answers is wrong.
    sentinel.kill().await;
    traffic.expect_recovery().await;
    assert_eq!((old.channels().await.len(), new.channels().await.len()), (0, 2));
    behind.wait_for("INFO sentinel", &format!("address={}", old.address)).await;
}

#[tokio::test]
async fn the_primary_and_the_sentinels_have_a_login_each() {
    let Some(primary) = Server::start(&["--requirepass", "hunter2,a"]).await else { return };
    let logins = "--requirepass hunter2+b --user chat on >hunter2&c +sentinel|get-master-addr-by-name +sentinel|master";
    let Some(sentinel) = Server::sentinel(primary.address, &Vec::from_iter(logins.split(' '))).await else { return };
    let url = format!("redis+sentinel://:hunter2,a@{}/main", sentinel.address);
    expect_to_work(patient(format!("{url}?sentinel_password=hunter2+b"))).await;
    expect_to_work(patient(format!("{url}?sentinel_username=chat&sentinel_password=hunter2%26c"))).await;
    expect_refusal(patient(format!("{url}?sentinel_password=hunter2")), "WRONGPASS").await;
    expect_refusal(patient(url), "sentinel_password").await;
}

#[tokio::test]
async fn a_sentinel_and_a_server_are_not_taken_for_each_other() {
    let Some(primary) = Server::start(&[]).await else { return };
    let Some(sentinel) = Server::sentinel(primary.address, &[]).await else { return };
    expect_refusal(patient(sentinel.url()), "it is a Sentinel").await;
    expect_refusal(patient(format!("redis://:hunter2@{}", sentinel.address)), "it is a Sentinel").await;
    expect_refusal(patient(format!("redis+sentinel://{}/main", primary.address)), "not a Sentinel").await;
    expect_refusal(patient(format!("redis+sentinel://{}/other", sentinel.address)), "no primary named \"other\"").await;
}

#[tokio::test]
async fn what_the_sentinels_say_is_reported_during_an_outage() {
    let Some(mut primary) = Server::start(&[]).await else { return };
    let Some(sentinel) = Server::sentinel(primary.address, &[]).await else { return };
    let hub = connected(patient(format!("redis+sentinel://{}/main", sentinel.address))).await;
    let mut events = hub.events();
    sentinel.run::<()>("SENTINEL REMOVE main").await;
    primary.kill().await;
    let is_it = |event| matches!(event, HubEvent::Interrupted(error) if error.to_string().contains("no primary named"));
    while !is_it(event(&mut events).await.unwrap()) {}
}
