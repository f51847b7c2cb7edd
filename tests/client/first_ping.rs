//! A server that hangs up at the first ping, as `node --inspect` does, and those that only seem to.

use std::io::ErrorKind;
use std::time::Duration;

use halyard_ws::{CloseCode, Error, WebSocket};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::time::sleep;

use crate::peer::*;

async fn read_ping(server: &mut (impl AsyncRead + Unpin)) {
    let mut ping = [0; 6];
    server.read_exact(&mut ping).await.unwrap();
    assert_eq!(ping[..2], *b"\x89\x80");
}

#[tokio::test]
async fn the_error_names_the_ping_and_the_setting() {
    for (is_reset, kind) in [(false, ErrorKind::UnexpectedEof), (true, ErrorKind::ConnectionReset)] {
        let address = serve(move |mut tcp| async move {
            let request = read_head(&mut tcp).await;
            tcp.write_all(switching(&request).as_bytes()).await.unwrap();
            if is_reset {
                // Closing with the ping unread sends a reset.
                tcp.peek(&mut [0]).await.unwrap();
            } else {
                read_ping(&mut tcp).await;
            }
        });
        let client = direct().keepalive_interval(Duration::from_millis(20)).build().unwrap();
        let mut ws = client.connect(format!("ws://{}", address.await)).await.unwrap();
        let error = ws.recv().await.unwrap().unwrap_err();
        let text = error.to_string();
        assert!(text.contains("after the first ping") && text.contains("`keepalive_interval(None)`"), "{text}");
        assert_eq!(error.close_code(), Some(CloseCode::ABNORMAL));
        assert!(matches!(&error, Error::Io(error) if error.kind() == kind), "{error:?}");
    }
}

/// What the client reads once the server has run `script` and hung up.
async fn ending(
    client: impl AsyncFnOnce(&mut WebSocket<DuplexStream>),
    script: impl AsyncFnOnce(DuplexStream),
) -> Error {
    let Exchange { outcome, server, .. } = exchange(direct(), "ws://a.test", switching).await;
    let mut ws = outcome.unwrap();
    client(&mut ws).await;
    tokio::join!(ws.recv(), script(server)).0.unwrap().unwrap_err()
}

#[tokio::test(start_paused = true)]
async fn a_hang_up_at_any_other_time_is_a_lost_connection() {
    let idle = async |_: &mut WebSocket<DuplexStream>| {};
    let at_the_ping = ending(idle, async |mut server| read_ping(&mut server).await).await;
    assert!(matches!(at_the_ping, Error::Io(_)), "{at_the_ping:?}");

    let before_any_ping = ending(idle, async |_server| sleep(Duration::from_secs(19)).await);
    let a_second_after_the_ping = ending(idle, async |mut server| {
        read_ping(&mut server).await;
        sleep(Duration::from_secs(1)).await;
    });
    let after_its_pong = ending(idle, async |mut server| {
        read_ping(&mut server).await;
        server.write_all(b"\x8a\0").await.unwrap();
    });
    let at_the_second_ping = ending(idle, async |mut server| {
        read_ping(&mut server).await;
        server.write_all(b"\x8a\0").await.unwrap();
        read_ping(&mut server).await;
    });
    let at_the_applications_ping = ending(async |ws| ws.ping("mine").await.unwrap(), async |_server| {});
    for (case, error) in [
        before_any_ping.await,
        a_second_after_the_ping.await,
        after_its_pong.await,
        at_the_second_ping.await,
        at_the_applications_ping.await,
    ]
    .iter()
    .enumerate()
    {
        assert!(matches!(error, Error::ConnectionLost), "case {case}: {error:?}");
    }
}
