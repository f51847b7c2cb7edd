//! A spawned connection's lock: nobody deadlocks on it, spins on it, or misses a wake-up.

use std::sync::{Arc, OnceLock, mpsc};

use halyard_ws::{Client, Sender, Server, WebSocket};
use tokio::time::{Instant, timeout};

use crate::harness::*;

/// A live log page: each log line goes to a spawned connection.
struct LiveLog(Arc<OnceLock<Sender>>);

impl tracing::Subscriber for LiveLog {
    fn enabled(&self, metadata: &tracing::Metadata<'_>) -> bool {
        *metadata.level() <= tracing::Level::DEBUG
    }
    fn new_span(&self, _: &tracing::span::Attributes<'_>) -> tracing::Id {
        tracing::Id::from_u64(1)
    }
    fn record(&self, _: &tracing::Id, _: &tracing::span::Record<'_>) {}
    fn record_follows_from(&self, _: &tracing::Id, _: &tracing::Id) {}
    fn event(&self, event: &tracing::Event<'_>) {
        self.0.get().map(|sender| sender.try_send(event.metadata().name()));
    }
    fn enter(&self, _: &tracing::Id) {}
    fn exit(&self, _: &tracing::Id) {}
}

fn runtime() -> tokio::runtime::Runtime {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap()
}

fn ends_in_time(work: impl FnOnce() + Send + 'static) -> bool {
    let (done, wait) = mpsc::channel();
    std::thread::spawn(move || {
        work();
        done.send(())
    });
    wait.recv_timeout(secs(60)).is_ok()
}

#[test]
fn a_logger_may_send_on_a_spawned_connection() {
    assert!(ends_in_time(|| {
        let slot = Arc::new(OnceLock::new());
        let _other = tracing::Dispatch::new(LiveLog(Arc::default()));
        let _guard = tracing::subscriber::set_default(LiveLog(Arc::clone(&slot)));
        runtime().block_on(async {
            let (mut viewer, server) = WebSocket::pair();
            slot.set(server.spawn().0).unwrap();
            viewer.close().await.unwrap();
        });
    }));
}

#[test]
fn sending_on_an_ended_connection_yields() {
    assert!(ends_in_time(|| runtime().block_on(async {
        let (sender, _) = WebSocket::pair().0.spawn();
        let _ = sender.closed().await;
        let stop = Instant::now() + secs(61);
        let _ = timeout(millis(50), async {
            while Instant::now() < stop {
                let _ = sender.send("best effort").await;
            }
        })
        .await;
    })));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn many_senders_flush_and_close_without_a_lost_wake_up() {
    for round in 0..60 {
        let (near, far) = tokio::io::duplex(64 << (round % 8));
        let (sender, mut receiver) = adopt_client(Client::builder().write_queue_size(1 + round * 40), near).spawn();
        let (echo, mut input) = adopt_server(Server::builder().write_queue_size(1 + round * 7), far).spawn();
        tokio::spawn(async move {
            while let Some(Ok(message)) = input.recv().await {
                echo.send(message).await.unwrap();
            }
        });
        let senders = [0, 1, 2, 3].map(|id| {
            let sender = sender.clone();
            tokio::spawn(async move {
                for n in 0..50 {
                    sender.send(vec![0; n * id * 9]).await.unwrap();
                    if n % (id + 2) == 0 {
                        sender.flush().await.unwrap();
                    }
                }
            })
        });
        let count = tokio::spawn(async move {
            let mut count = 0;
            while let Some(message) = receiver.recv().await {
                count += usize::from(message.is_ok());
            }
            count
        });
        timeout(secs(90), async {
            futures_util::future::try_join_all(senders).await.unwrap();
            sender.close().await.unwrap();
            assert_eq!(count.await.unwrap(), 200);
        })
        .await
        .unwrap();
    }
}
