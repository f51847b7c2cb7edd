//! What a connection still writes when it is dropped.

use std::cell::RefCell;

use futures_util::StreamExt;
use halyard_ws::{CloseCode, WebSocket};
use tokio::io::duplex;

use crate::harness::*;

#[tokio::test(start_paused = true)]
async fn a_connection_that_is_dropped_by_a_panic_leaves_its_transport_alone() {
    let (mut ws, peer) = wire::server();
    at_once(ws.feed("unfinished work")).unwrap();
    let task = tokio::spawn(async move {
        let _ws = ws;
        std::panic::resume_unwind(Box::new(()))
    });
    assert!(task.await.is_err());
    assert_eq!(peer.frames(), []);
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

#[test]
fn a_connection_can_be_dropped_with_its_threads_locals() {
    thread_local!(static KEPT: RefCell<Option<Ws>> = const { RefCell::new(None) });
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
    let (near, far) = duplex(1 << 20);
    let sending = std::thread::spawn(move || {
        // Locals are destroyed last first, so this one outlives all that the connection uses.
        KEPT.set(None);
        runtime().block_on(async {
            let mut ws = adopt_client(halyard_ws::Client::builder().fragment_size(1000), near);
            ws.feed(vec![7; 100_000]).await.unwrap();
            let hub = halyard_ws::broadcast::Hub::new();
            std::mem::forget(ws.subscribe(&hub, "t"));
            (0..50).for_each(|_| _ = hub.publish("t", vec![0; 10_000]));
            KEPT.set(Some(ws));
        });
    });
    sending.join().unwrap();
    let received = runtime().block_on(async { message(&mut adopt_server(halyard_ws::Server::builder(), far)).await });
    assert!(received == vec![7; 100_000].into());
}

/// The code that the peer sees when a task panics while it holds what `keep` makes of a connection.
async fn code_after_a_panic<T: Send + 'static>(keep: impl FnOnce(WebSocket) -> T) -> CloseCode {
    let (mut client, server) = WebSocket::pair();
    let handles = keep(server);
    let handler = tokio::spawn(async move {
        let _handles = handles;
        pass(1).await;
        std::panic::resume_unwind(Box::new(()))
    });
    assert!(handler.await.is_err());
    assert_eq!(timed(client.recv()).await.1, 0, "the peer was left waiting");
    client.close_frame().unwrap().code()
}

#[tokio::test(start_paused = true)]
async fn a_panic_is_never_a_normal_end_to_the_peer() {
    assert_ne!(code_after_a_panic(WebSocket::into_byte_stream).await, CloseCode::NORMAL);
    in_each(Form::ALL, async |form| assert_ne!(code_after_a_panic(|ws| form.of(ws)).await, CloseCode::NORMAL)).await;
}

#[tokio::test(start_paused = true)]
async fn a_panic_is_no_normal_end_whichever_handle_of_a_spawned_connection_is_the_last() {
    let codes = [code_after_a_panic(|ws| ws.spawn().0).await, code_after_a_panic(|ws| ws.spawn().1).await];
    assert!(!codes.contains(&CloseCode::NORMAL), "{codes:?}");
}
