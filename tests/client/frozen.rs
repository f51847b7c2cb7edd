//! Time in which the process did not run is not held against a server that is being connected to.

use std::time::Duration;

use tokio::io::{AsyncWriteExt, duplex};
use tokio::time::{Instant, advance, sleep};

use crate::peer::*;

#[tokio::test(start_paused = true)]
async fn an_answer_just_after_a_freeze_opens_the_connection() {
    let (client, (near, mut far)) = (direct().build().unwrap(), duplex(1 << 16));
    let (outcome, ()) = tokio::join!(client.connect_over(near, "ws://a.test"), async {
        let request = read_head(&mut far).await;
        advance(Duration::from_secs(12)).await;
        sleep(Duration::from_secs(1)).await;
        let _ = far.write_all(switching(&request).as_bytes()).await;
    });
    outcome.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_silent_server_is_given_the_lateness_once_and_five_seconds_at_most() {
    for (freezes, end) in [(&[][..], 10), (&[9], 10), (&[12], 14), (&[3600], 3605), (&[12, 3], 15)] {
        let (client, (near, _far), start) = (direct().build().unwrap(), duplex(1 << 16), Instant::now());
        let connecting = tokio::spawn(async move { (client.connect_over(near, "ws://a.test").await, start.elapsed()) });
        for &freeze in freezes {
            sleep(Duration::from_millis(1)).await;
            advance(Duration::from_secs(freeze)).await;
        }
        let (outcome, elapsed) = connecting.await.unwrap();
        assert_eq!((&*fault(outcome), elapsed.as_secs()), ("Upgrade TimedOut", end), "{freezes:?}");
    }
}
