//! A waiting side is woken when there is something for it to see, and left alone otherwise.

use std::io::{self, ErrorKind};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use futures_util::{SinkExt, StreamExt};
use halyard_ws::broadcast::Hub;
use halyard_ws::error::Timeout;
use halyard_ws::{Error, Reader, Server, Writer};
use tokio::task::yield_now;
use tokio::time::{Instant, sleep, timeout};

use crate::harness::*;

/// The halves of a server's connection, with the reader waiting in the task.
fn with_a_waiting_reader() -> (Writer<Wire>, Reader<Wire>, Task, wire::Peer) {
    let ((ws, peer), task) = (wire::server(), Task::default());
    let (writer, mut reader) = ws.split();
    task.waits(reader.recv());
    (writer, reader, task, peer)
}

#[tokio::test(start_paused = true)]
async fn a_reader_is_woken_for_what_is_fed_and_not_for_what_is_sent() {
    let (mut writer, mut reader, task, peer) = with_a_waiting_reader();
    at_once(writer.send("sent")).unwrap();
    at_once(writer.send_uncompressed("sent")).unwrap();
    assert!(!task.is_woken());
    at_once(writer.feed("fed!")).unwrap();
    assert!(task.is_woken());
    task.waits(reader.recv());
    assert_eq!(peer.payloads(), [b"sent", b"sent", b"fed!"]);
}

#[tokio::test(start_paused = true)]
async fn a_reader_is_woken_when_a_write_blocks_and_not_for_what_is_fed_behind_it() {
    let (mut writer, mut reader, task, peer) = with_a_waiting_reader();
    peer.block();
    waits(writer.send("blocked"));
    assert!(task.is_woken());
    task.waits(reader.recv());
    at_once(writer.feed("behind")).unwrap();
    assert!(!task.is_woken());
}

#[tokio::test(start_paused = true)]
async fn a_reader_is_woken_when_the_writer_closes_or_fails() {
    let (mut writer, _reader, task, _peer) = with_a_waiting_reader();
    at_once(writer.start_close(1000, "")).unwrap();
    assert!(task.is_woken());

    let (mut writer, _reader, task, peer) = with_a_waiting_reader();
    peer.state().write_error = Some(ErrorKind::BrokenPipe);
    at_once(writer.send("lost")).unwrap_err();
    assert!(task.is_woken());
}

#[tokio::test(start_paused = true)]
async fn a_reader_sends_the_close_for_a_message_that_is_abandoned() {
    let (mut writer, mut reader, task, peer) = with_a_waiting_reader();
    let mut message = writer.stream_text();
    at_once(message.write("half")).unwrap();
    task.waits(reader.recv());
    drop(message);
    assert!(task.is_woken());
    task.waits(reader.recv());
    assert_eq!(peer.first_bytes(), [TEXT ^ FIN, CLOSE]);
}

#[tokio::test(start_paused = true)]
async fn a_reader_is_woken_for_the_broadcasts_that_a_streamed_message_held_up() {
    let ((mut writer, mut reader, task, peer), hub) = (with_a_waiting_reader(), Hub::new());
    let _subscription = reader.subscribe(&hub, "news");
    let mut message = writer.stream_text();
    at_once(message.write("whole")).unwrap();
    // This is more than one round takes.
    (0..3).for_each(|_| _ = hub.publish("news", vec![0; 100_000]));
    task.waits(reader.recv());
    at_once(message.finish()).unwrap();
    assert!(task.is_woken());
    task.waits(reader.recv());
    assert_eq!(peer.first_bytes(), [TEXT ^ FIN, FIN, BINARY, BINARY, BINARY]);
}

#[tokio::test(start_paused = true)]
async fn a_blocked_writer_is_woken_when_the_reader_writes_for_it_or_fails() {
    for fails in [false, true] {
        let ((mut writer, mut reader, reading, peer), writing) = (with_a_waiting_reader(), Task::default());
        peer.block();
        writing.waits(writer.send("blocked"));
        reading.waits(reader.recv());
        assert!(!writing.is_woken());
        if fails {
            peer.state().read_error = Some(ErrorKind::ConnectionReset);
            assert!(reading.run(reader.recv()).is_ready());
        } else {
            peer.unblock();
            assert!(reading.is_woken());
        }
        assert!(writing.is_woken());
        assert_eq!(matches!(at_once(writer.flush()), Err(Error::Io(_))), fails);
    }
}

#[tokio::test(start_paused = true)]
async fn a_writer_that_moves_to_another_task_is_woken_there() {
    let (mut writer, mut reader, reading, peer) = with_a_waiting_reader();
    let tasks = [Task::default(), Task::default()];
    peer.block();
    at_once(writer.feed("blocked")).unwrap();
    for task in &tasks {
        task.waits(writer.flush());
        reading.waits(reader.recv());
    }
    peer.unblock();
    assert!(tasks[1].is_woken());
}

#[tokio::test(start_paused = true)]
async fn a_side_that_has_stopped_waiting_is_not_woken() {
    let (mut writer, mut reader, task, peer) = with_a_waiting_reader();
    peer.send(TEXT, "for the reader");
    assert!(task.run(reader.recv()).is_ready());
    at_once(writer.feed("fed")).unwrap();
    assert!(!task.is_woken());
}

#[tokio::test(start_paused = true)]
async fn a_closing_writer_takes_over_the_handshake_when_its_reader_is_dropped() {
    let ((mut writer, reader, _reading, peer), writing) = (with_a_waiting_reader(), Task::default());
    peer.block();
    writing.waits(SinkExt::close(&mut writer));
    drop(reader);
    assert!(writing.is_woken());
}

#[tokio::test(start_paused = true)]
async fn a_reader_that_moves_to_another_task_gets_its_broadcasts_there() {
    let ((mut ws, _peer), hub) = (wire::server_with(Server::builder().keepalive_interval(None)), Hub::new());
    let tasks = [Task::default(), Task::default()];
    let _subscription = ws.subscribe(&hub, "news");
    tasks.iter().for_each(|task| task.waits(ws.recv()));
    hub.publish("news", "moved");
    assert_eq!(tasks.each_ref().map(Task::is_woken), [false, true]);
}

#[tokio::test(start_paused = true)]
async fn a_blocked_sink_is_woken_although_the_streams_task_wrote_last() {
    for reader_stays in [true, false] {
        let (start, (client, mut server)) = (Instant::now(), pair());
        let (mut sink, stream) = StreamExt::split(client);
        let sending = tokio::spawn(async move { sink.send(vec![7; 100_000].into()).await });
        let reading = tokio::spawn(stream.count());
        yield_now().await;
        server.send("first").await.unwrap();
        yield_now().await;
        if !reader_stays {
            reading.abort();
        }
        assert_eq!(message(&mut server).await.as_bytes().len(), 100_000);
        timeout(secs(1), sending).await.expect("the sink was not woken").unwrap().unwrap();
        assert_eq!(start.elapsed(), secs(0));
    }
}

#[tokio::test(start_paused = true)]
async fn a_waiting_stream_writes_what_the_sink_feeds_or_gives_up_on() {
    let (client, mut server) = pair();
    let (mut sink, stream) = StreamExt::split(client);
    tokio::spawn(stream.count());
    yield_now().await;
    // This sink holds each message back until the next comes.
    sink.feed("fed".into()).await.unwrap();
    sink.feed("next".into()).await.unwrap();
    assert_eq!(timeout(secs(1), message(&mut server)).await.unwrap(), "fed".into());
    assert!(timeout(secs(1), sink.send(vec![7; 100_000].into())).await.is_err());
    assert_eq!(message(&mut server).await, "next".into());
    assert_eq!(timeout(secs(1), message(&mut server)).await.unwrap().as_bytes().len(), 100_000);
}

#[tokio::test(start_paused = true)]
async fn a_deadline_wakes_the_sink_and_the_stream() {
    let (start, (client, _server)) = (Instant::now(), pair());
    let (mut sink, mut stream) = StreamExt::split(client);
    let sending = tokio::spawn(async move { sink.send(vec![7; 100_000].into()).await });
    sleep(secs(1)).await;
    assert!(matches!(stream.next().await, Some(Err(Error::Timeout(Timeout::Write)))));
    assert!(matches!(timeout(secs(1), sending).await, Ok(Ok(Err(Error::Timeout(Timeout::Write))))));
    assert_eq!(start.elapsed(), secs(60));
}

#[tokio::test(start_paused = true)]
async fn the_writer_is_woken_although_the_reader_wrote_last() {
    let (start, (ws, mut peer)) = (Instant::now(), pipe::server_with(Server::builder(), 100, ""));
    let (mut writer, reader) = ws.split();
    let writing = tokio::spawn(async move { writer.send(noise(150)).await });
    tokio::task::yield_now().await;
    peer.send(PING, "p").await;
    let reading = tokio::spawn(reader.drain());
    tokio::task::yield_now().await;
    reading.abort();
    peer.expect(BINARY, noise(150)).await;
    writing.await.unwrap().unwrap();
    assert_eq!(start.elapsed(), secs(0));
}

#[tokio::test(start_paused = true)]
async fn a_task_that_waits_for_the_first_time_is_not_woken_for_nothing() {
    let ((mut ws, _peer), task) = (wire::server(), Task::default());
    assert!(task.poll(ws.recv()).is_pending() && !task.is_woken());
}

/// It reports room as soon as it has refused a write, as a transport may from another thread.
struct WakesAtOnce;

impl tokio::io::AsyncWrite for WakesAtOnce {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, _: &[u8]) -> Poll<io::Result<usize>> {
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Pending
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Pending
    }
}

#[tokio::test(start_paused = true)]
async fn a_wake_up_that_comes_during_a_tasks_first_poll_reaches_it() {
    let mut ws = adopt_server(Server::builder(), tokio::io::join(tokio::io::empty(), WakesAtOnce));
    let task = Task::default();
    assert!(task.poll(ws.send("refused")).is_pending() && task.is_woken());
}

#[tokio::test(start_paused = true)]
async fn a_subscription_that_outlives_its_connection_keeps_no_task_alive() {
    struct Idle;
    impl Wake for Idle {
        fn wake(self: Arc<Self>) {}
    }
    let (task, (mut ws, peer)) = (Arc::new(Idle), wire::server());
    let _subscription = ws.subscribe(&Hub::new(), "news");
    assert!(pin!(ws.recv()).poll(&mut Context::from_waker(&Waker::from(Arc::clone(&task)))).is_pending());
    drop((ws, peer));
    assert_eq!(Arc::strong_count(&task), 1);
}
