//! Closing through the `Sink` trait.

use futures_util::{SinkExt, StreamExt, stream};
use halyard_ws::error::Timeout;
use halyard_ws::{CloseCode, Error, Message};
use tokio::io::duplex;
use tokio::task::yield_now;
use tokio::time::{Instant, sleep};

use crate::harness::*;

#[tokio::test(start_paused = true)]
async fn a_closing_sink_waits_a_second_for_a_silent_peer_and_a_close_timeout_for_one_that_has_replied() {
    assert!(matches!(timed(SinkExt::close(&mut wire::server().0)).await, (Ok(()), 1000)));
    let (mut ws, peer) = wire::server();
    at_once(ws.send("question")).unwrap();
    run_for(600, SinkExt::close(&mut ws)).await;
    peer.send(TEXT, "late");
    assert!(matches!(timed(SinkExt::close(&mut ws)).await, (Ok(()), 5000)));
    assert_eq!(at_once(ws.recv()).unwrap().unwrap(), "late".into());
    assert!(matches!(at_once(ws.recv()), Some(Err(Error::Timeout(Timeout::Closing)))));
}

#[tokio::test(start_paused = true)]
async fn a_closing_sink_goes_on_reading_while_its_close_has_not_left() {
    let (mut ws, peer) = wire::server();
    peer.block();
    run_for(1500, SinkExt::close(&mut ws)).await;
    peer.send(TEXT, "read");
    waits(SinkExt::close(&mut ws));
    assert!(peer.state().input.is_empty());
    peer.unblock();
    peer.send(CLOSE, NORMAL);
    at_once(SinkExt::close(&mut ws)).unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_closing_sink_reads_about_16_mib_ahead() {
    for (len, count, is_full) in [(100_000, 167, false), (100_000, 168, true), (0, 2000, false)] {
        let (mut ws, peer) = wire::client();
        peer.write(peer.frame(BINARY, vec![0; len]).repeat(count));
        assert_eq!(is_ready(SinkExt::close(&mut ws)), is_full, "{count} messages of {len} bytes");
    }
}

#[tokio::test(start_paused = true)]
async fn what_the_stream_takes_makes_room_for_a_closing_sink_to_read_ahead() {
    let (mut ws, peer) = wire::client();
    let frame = peer.frame(BINARY, vec![0; 6 << 20]);
    peer.write(frame.repeat(3));
    at_once(SinkExt::close(&mut ws)).unwrap();
    at_once(ws.recv()).unwrap().unwrap();
    waits(SinkExt::close(&mut ws));
    peer.write(frame);
    at_once(SinkExt::close(&mut ws)).unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_closing_sink_stops_reading_when_the_stream_takes_over() {
    let ((mut ws, peer), closing, reading) = (wire::server(), Task::default(), Task::default());
    closing.waits(SinkExt::close(&mut ws));
    peer.send(TEXT, "read ahead");
    closing.waits(SinkExt::close(&mut ws));
    assert!(reading.run(ws.recv()).is_ready() && !closing.is_woken());
    reading.waits(ws.recv());
    assert!(closing.is_woken() && closing.run(SinkExt::close(&mut ws)).is_ready());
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

#[tokio::test(start_paused = true)]
async fn closing_the_sink_leaves_the_handshake_to_a_stream_in_another_task() {
    for is_reading_already in [true, false] {
        let (start, (client, mut server)) = (Instant::now(), pair());
        let (mut sink, stream) = StreamExt::split(client);
        let reading = tokio::spawn(stream.map(Result::unwrap).count());
        if is_reading_already {
            yield_now().await;
        }
        sink.close().await.unwrap();
        server.send("last").await.unwrap();
        assert!(server.recv().await.is_none());
        assert_eq!((reading.await.unwrap(), start.elapsed()), (1, secs(0)));
    }
}

#[tokio::test(start_paused = true)]
async fn closing_a_writers_sink_needs_no_answer_whether_or_not_its_reader_lives() {
    for keeps_the_reader in [true, false] {
        for (ws, peer) in [wire::server(), wire::client()] {
            let (mut writer, reader) = ws.split();
            let _reader = keeps_the_reader.then_some(reader);
            writer.feed("last").await.unwrap();
            let outcome = timed(SinkExt::close(&mut writer)).await;
            assert!(matches!(outcome, (Ok(()), 0)), "{outcome:?} with a reader: {keeps_the_reader}");
            assert_eq!(peer.frames(), [(TEXT, "last".into()), (CLOSE, NORMAL.into())]);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_closing_sink_waits_only_a_second_unless_the_peer_has_replied_to_a_message() {
    let (mut ws, _peer) = wire::server();
    at_once(ws.send("unanswered")).unwrap();
    assert!(matches!(timed(SinkExt::close(&mut ws)).await, (Ok(()), 1000)));
    let (mut ws, peer) = wire::server();
    peer.send(TEXT, "unasked");
    assert!(matches!(timed(SinkExt::close(&mut ws)).await, (Ok(()), 1000)));
}

#[tokio::test]
async fn a_writer_on_tcp_that_has_sent_no_message_waits_for_no_answer() {
    let (near, _far) = sockets().await;
    near.writable().await.unwrap();
    let (mut writer, _) = adopt_client(halyard_ws::Client::builder(), near).split();
    at_once(SinkExt::close(&mut writer)).unwrap();
}
