//! After `Ok` from a closing call, a program may drop its handles or end, and the peer still gets everything.

use halyard_ws::{Client, Server, WebSocket};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

use crate::harness::*;

#[tokio::test]
async fn a_program_that_ends_after_its_close_loses_nothing_although_it_read_no_reply() {
    in_each([Form::Whole, Form::Spawned], async |form| {
        let (near, far) = sockets().await;
        let near = near.into_std().unwrap();
        let program = tokio::task::spawn_blocking(move || {
            tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
                let mut handle = form.of(adopt_client(Client::builder(), TcpStream::from_std(near).unwrap()));
                for _ in 0..4000 {
                    handle.send(vec![0; 1000]).await?;
                }
                match &mut handle {
                    Handle::Parts(sending, _unread) => sending.close().await,
                    whole => whole.close().await,
                }
            })
        });
        let (mut server, mut arrived) = (adopt_server(Server::builder(), far), 0);
        while let Some(Ok(_)) = server.recv().await {
            arrived += 1;
            if server.send(vec![0; 100]).await.is_err() {
                break;
            }
            if arrived % 8 == 0 {
                pass(1).await;
            }
        }
        program.await.unwrap().unwrap();
        assert_eq!(arrived, 4000);
    })
    .await;
}

const DOWNLOAD: usize = 8 << 20;
const PART: usize = 64 << 10;

/// The client is slow enough to leave megabytes in the server's socket, and pings all along.
async fn a_slow_client_that_pings_gets_all_of<F>(serve: impl FnOnce(WebSocket) -> F)
where
    F: Future<Output = ()> + Send + 'static,
{
    let (mut client, server) = join(sockets().await);
    let (serving, mut arrived) = (tokio::spawn(serve(server)), 0);
    while let Some(message) = client.recv().await {
        arrived += message.unwrap_or_else(|error| panic!("{error} after {arrived} bytes")).as_bytes().len();
        // The connection may have ended by the last ping.
        let _ = client.ping("").await;
        pass(5).await;
    }
    serving.await.unwrap();
    assert_eq!(arrived, DOWNLOAD);
}

#[tokio::test]
async fn a_ping_does_not_destroy_the_tail_of_a_byte_stream_that_was_shut_down_and_dropped() {
    a_slow_client_that_pings_gets_all_of(async |ws| {
        let mut stream = ws.into_byte_stream();
        stream.write_all(&vec![0; DOWNLOAD]).await.unwrap();
        stream.shutdown().await.unwrap();
    })
    .await;
}

#[tokio::test]
async fn a_ping_does_not_destroy_the_tail_of_a_connection_that_was_dropped_after_it_began_to_close() {
    a_slow_client_that_pings_gets_all_of(async |mut ws| {
        for _ in 0..DOWNLOAD / PART {
            ws.send(vec![0; PART]).await.unwrap();
        }
        ws.start_close(1000, "").await.unwrap();
    })
    .await;
}

#[tokio::test]
async fn a_ping_does_not_destroy_the_tail_of_halves_that_were_closed_and_dropped() {
    a_slow_client_that_pings_gets_all_of(async |ws| {
        let (mut writer, _reader) = ws.split();
        for _ in 0..DOWNLOAD / PART {
            writer.send(vec![0; PART]).await.unwrap();
        }
        writer.close().await.unwrap();
    })
    .await;
}
