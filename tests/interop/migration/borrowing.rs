//! The ways round `accept_async(&mut stream)` and `into_inner`.

use futures_util::{SinkExt, StreamExt};
use halyard_ws::error::Timeout;
use halyard_ws::frame::{Frame, OpCode};
use halyard_ws::{CloseFrame, Error, Server};
use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};
use tokio_tungstenite::client_async;
use tokio_tungstenite::tungstenite::Message;

use super::lend::lend;

#[tokio::test(start_paused = true)]
async fn a_lent_stream_carries_a_connection_and_stays_open() {
    let (mut stream, far) = duplex(1024);
    let long = "x".repeat(300_000);
    let server = async {
        let echo_once = lend(&mut stream, async |mut ws| {
            let message = ws.recv().await.unwrap()?;
            ws.send(message).await?;
            ws.close().await
        });
        echo_once.await.unwrap();
        stream.write_all(b"after").await.unwrap();
    };
    let client = async {
        let (mut ws, _) = client_async("ws://localhost", far).await.unwrap();
        ws.send(Message::text(&long)).await.unwrap();
        assert_eq!(ws.next().await.unwrap().unwrap(), Message::text(&long));
        assert!(ws.next().await.unwrap().unwrap().is_close());
        ws.flush().await.unwrap();
        let (mut far, mut rest) = (ws.into_inner(), [0; 5]);
        far.read_exact(&mut rest).await.unwrap();
        assert_eq!(&rest, b"after");
    };
    tokio::join!(server, client);
}

#[tokio::test(start_paused = true)]
async fn lending_ends_when_the_peer_is_silent_or_gone() {
    let (mut stream, _silent) = duplex(1024);
    let outcome = lend(&mut stream, async |ws| ws.drain().await).await;
    assert!(matches!(outcome, Err(Error::Timeout(Timeout::Opening))), "{outcome:?}");

    let (mut stream, far) = duplex(1024);
    let leave = async { drop(client_async("ws://localhost", far).await.unwrap()) };
    let (outcome, ()) = tokio::join!(lend(&mut stream, async |ws| ws.drain().await), leave);
    assert!(matches!(outcome, Err(Error::ConnectionLost)), "{outcome:?}");
}

#[tokio::test(start_paused = true)]
async fn framed_gives_back_the_stream_and_what_followed_the_close() {
    let (near, far) = duplex(1024);
    let accepting = async { Server::default().read_request(near).await?.accept_framed().await };
    let (frames, opened) = tokio::join!(accepting, client_async("ws://localhost", far));
    let (mut frames, (mut ws, _)) = (frames.unwrap(), opened.unwrap());
    ws.close(None).await.unwrap();
    ws.get_mut().write_all(b"next protocol").await.unwrap();

    assert_eq!(frames.next().await.unwrap().unwrap().opcode(), OpCode::Close);
    frames.send(Frame::close(CloseFrame::new(1000, "").unwrap())).await.unwrap();
    assert!(ws.next().await.unwrap().unwrap().is_close());
    let mut parts = frames.into_parts();
    assert_eq!(&parts.read_buf[..], b"next protocol");
    parts.io.write_u8(7).await.unwrap();
    assert_eq!(ws.get_mut().read_u8().await.unwrap(), 7);
}
