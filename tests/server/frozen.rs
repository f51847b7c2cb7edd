//! Time in which the process did not run is not held against a client's handshake.

use std::time::Duration;

use halyard_ws::error::Timeout;
use halyard_ws::{Error, Server};
use tokio::io::{AsyncWriteExt, duplex};
use tokio::time::{Instant, advance, pause, resume, sleep};

use crate::listener::{expect_dropped, stalled};
use crate::programs::PATIENCE;
use crate::wire::*;

#[tokio::test(start_paused = true)]
async fn a_request_just_after_a_freeze_is_accepted_even_if_the_answer_has_to_wait() {
    let (io, mut client) = duplex(16);
    let (outcome, _) = tokio::join!(halyard_ws::accept(io), async {
        advance(Duration::from_secs(12)).await;
        sleep(Duration::from_secs(1)).await;
        client.write_all(REQUEST.as_bytes()).await?;
        sleep(Duration::from_millis(100)).await;
        tokio::time::timeout(PATIENCE, tokio::io::copy(&mut client, &mut tokio::io::sink())).await?
    });
    outcome.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_silent_client_is_given_the_lateness_and_five_seconds_at_most() {
    for (freeze, end) in [(9, 10), (12, 14), (3600, 3605)] {
        let ((io, _client), start) = (duplex(16), Instant::now());
        let (outcome, ()) = tokio::join!(biased; halyard_ws::accept(io), advance(Duration::from_secs(freeze)));
        assert!(matches!(outcome, Err(Error::Timeout(Timeout::Opening))));
        assert_eq!(start.elapsed().as_secs(), end);
    }
}

#[tokio::test]
async fn a_listener_keeps_its_handshakes_through_a_freeze_but_not_for_ever() {
    let address = serve(&Server::builder().open_timeout(PATIENCE).build().unwrap(), echo).await;
    let (mut slow, mut silent) = (stalled(address).await, stalled(address).await);
    // Connections are taken in order, so those two are pending now.
    let _later = open(address).await;
    let freeze = async |time| {
        pause();
        advance(time).await;
        resume();
        sleep(Duration::from_millis(20)).await;
    };
    freeze(2 * PATIENCE).await;
    slow.write_all(b"\r\n\r\n").await.unwrap();
    assert_eq!(Head::read(&mut slow).await.status(), 101);
    freeze(Duration::from_secs(5)).await;
    expect_dropped(&mut silent).await;
}
