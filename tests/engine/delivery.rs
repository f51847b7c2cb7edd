//! `Ok` means that it happened, and nothing is dropped in silence.

use std::cell::RefCell;

use futures_util::{FutureExt, SinkExt, StreamExt, stream};
use halyard_ws::{CloseCode, Error, Message};
use tokio::io::{AsyncWriteExt, duplex};
use tokio::time::{Instant, sleep};

use crate::support::*;

fn numbers(count: usize) -> impl Iterator<Item = Message> {
    (0..count).map(|number| number.to_string().into())
}

#[tokio::test(start_paused = true)]
async fn forwarding_to_a_peer_that_has_gone_fails() {
    for count in [0, 1, 100] {
        let (writer, _reader) = pair().0.split();
        assert!(stream::iter(numbers(count).map(Ok)).forward(writer).await.is_err());
        let whole = pair().0;
        assert!(stream::iter(numbers(count).map(Ok)).forward(whole).await.is_err());
    }
}

#[tokio::test(start_paused = true)]
async fn every_way_to_finish_reports_what_could_not_be_written() {
    let mut ws = pair().0;
    ws.feed("lost").await.unwrap();
    for _ in 0..2 {
        assert!(matches!(ws.start_close(1000, "").await, Err(Error::Io(_))));
        assert!(ws.flush().await.is_err() && ws.close().await.is_err());
    }
}

#[tokio::test(start_paused = true)]
async fn the_peers_close_does_not_hide_a_message_that_was_never_written() {
    let (mut client, mut server) = pair();
    server.start_close(1000, "").await.unwrap();
    drop(server);
    client.feed("lost").await.unwrap();
    assert!(client.recv().await.is_none());
    assert!(client.flush().await.is_err() && client.close().await.is_err());
}

#[tokio::test(start_paused = true)]
async fn a_byte_stream_whose_peer_goes_away_fails_to_shut_down() {
    for len in [5000, 100_000] {
        let (client, server) = pair();
        tokio::spawn(sleep(secs(1)).map(|()| drop(server)));
        let mut stream = client.into_byte_stream();
        stream.write_all(&vec![7; len]).await.unwrap();
        assert!(stream.shutdown().await.is_err());
    }
}

#[tokio::test(start_paused = true)]
async fn a_byte_stream_shuts_down_behind_a_reader_that_pauses() {
    let (client, server) = pair();
    let reading = tokio::spawn(async {
        sleep(secs(30)).await;
        tokio::io::copy(&mut server.into_byte_stream(), &mut tokio::io::sink()).await
    });
    let mut stream = client.into_byte_stream();
    stream.write_all(&[7; 100_000]).await.unwrap();
    stream.shutdown().await.unwrap();
    assert_eq!(reading.await.unwrap().unwrap(), 100_000);
}

#[tokio::test(start_paused = true)]
async fn dropping_writes_what_fits_whatever_is_left_of_the_budget() {
    for count in (120..135).chain([255, 383]) {
        let ((mut client, server), (sender, mut items)) = (pair(), tokio::sync::mpsc::unbounded_channel());
        numbers(count).for_each(|item| sender.send(item).unwrap());
        drop(sender);
        tokio::spawn(async move {
            while let Some(item) = items.recv().await {
                client.feed(item).await.unwrap();
            }
        });
        let received: Vec<_> = server.filter_map(|message| std::future::ready(message.ok())).collect().await;
        assert!(received.into_iter().eq(numbers(count)), "{count}");
    }
}

#[tokio::test(start_paused = true)]
async fn closing_the_sink_leaves_the_replies_to_the_stream() {
    for (count, len) in [(3, 5), (3, 1500), (40, 40_000)] {
        let (client, server) = join(duplex(if count > 3 { 4 << 20 } else { 4096 }));
        tokio::spawn(echo(server));
        let (start, (mut sink, stream)) = (Instant::now(), StreamExt::split(client));
        let sent: Vec<_> = (0..count).map(|index| Message::from(vec![index; len])).collect();
        for message in &sent {
            sink.send(message.clone()).await.unwrap();
        }
        sink.close().await.unwrap();
        assert!(stream.map(Result::unwrap).collect::<Vec<_>>().await == sent);
        assert_eq!(start.elapsed(), secs(0));
    }
}

#[tokio::test(start_paused = true)]
async fn closing_the_sink_completes_the_handshake_for_a_program_that_does_not_read() {
    let (mut client, server) = pair();
    tokio::spawn(echo(server));
    client.send("unread").await.unwrap();
    SinkExt::close(&mut client).await.unwrap();
    assert_eq!(client.close_frame().unwrap().code(), CloseCode::NORMAL);
    client.close().await.unwrap();
    assert!(client.recv().await.is_none());
}

#[tokio::test(start_paused = true)]
async fn closing_the_sink_does_not_need_a_peer_that_is_reading() {
    let (start, (mut client, mut server)) = (Instant::now(), pair());
    SinkExt::close(&mut client).await.unwrap();
    assert_eq!(start.elapsed(), secs(1));
    server.send("late").await.unwrap();
    assert!(server.recv().await.is_none());
    assert_eq!(message(&mut client).await, "late".into());
    assert!(client.recv().await.is_none());
}

#[tokio::test(start_paused = true)]
async fn replies_that_have_arrived_outlast_the_closing_deadline() {
    let (mut client, server) = join(duplex(4 << 20));
    tokio::spawn(echo(server));
    for _ in 0..50 {
        client.feed(vec![0; 20_000]).await.unwrap();
    }
    client.start_close(1000, "").await.unwrap();
    for _ in 0..50 {
        sleep(secs(3)).await;
        message(&mut client).await;
    }
    assert!(client.recv().await.is_none());
}

#[test]
fn a_connection_can_be_dropped_with_its_threads_locals() {
    thread_local!(static KEPT: RefCell<Option<Ws>> = const { RefCell::new(None) });
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
    let (near, far) = duplex(1 << 20);
    let sending = std::thread::spawn(move || {
        // Locals are destroyed last first, so this one outlives all that the connection uses.
        KEPT.set(None);
        runtime().block_on(async {
            let mut ws = client(halyard_ws::Client::builder().fragment_size(1000), near);
            ws.feed(vec![7; 100_000]).await.unwrap();
            let hub = halyard_ws::broadcast::Hub::new();
            std::mem::forget(ws.subscribe(&hub, "t"));
            (0..50).for_each(|_| _ = hub.publish("t", vec![0; 10_000]));
            KEPT.set(Some(ws));
        });
    });
    sending.join().unwrap();
    let received = runtime().block_on(async { message(&mut server(halyard_ws::Server::builder(), far)).await });
    assert!(received == vec![7; 100_000].into());
}

#[tokio::test(start_paused = true)]
async fn closing_the_sink_waits_for_a_peer_that_is_at_work() {
    let (mut client, mut server) = pair();
    let working = tokio::spawn(async move {
        while let Some(message) = server.recv().await {
            server.send(message?).await?;
            sleep(secs(3)).await;
        }
        Ok::<_, Error>(())
    });
    stream::iter(numbers(3).map(Ok)).forward(&mut client).await.unwrap();
    drop(client);
    working.await.unwrap().unwrap();
}
