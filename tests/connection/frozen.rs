//! Time in which the process did not run, as under a debugger, is not held against the peer.
//!
//! These run in real time, since the point is what the kernel holds and the runtime has not yet seen.

use std::io::{Read, Write};
use std::sync::{Arc, Mutex};
use std::task::{Context, Wake, Waker};
use std::time::Duration;

use futures_util::future;
use halyard_ws::Client;
use halyard_ws::client::ClientBuilder;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::sync::oneshot;

use crate::harness::*;

const TIMEOUT: Duration = Duration::from_secs(2);
const FREEZE: Duration = Duration::from_millis(2500);

/// Where the thread stands still. Either way, the deadline has passed before the runtime next looks at the socket.
#[derive(Clone, Copy, Debug)]
enum Place {
    /// In the task, which then polls the connection.
    Task,
    /// In the runtime, between its look at the sockets and its look at the timers. A stopped process wakes up here.
    Runtime,
}

struct OnWake<F>(Mutex<Option<F>>);

impl<F: FnOnce()> Wake for OnWake<F> {
    fn wake(self: Arc<Self>) {
        self.0.lock().unwrap().take().into_iter().for_each(|action| action());
    }
}

/// Blocks the runtime's only thread, while the peer acts on another. Gives the peer's socket back.
async fn freeze(place: Place, peer: TcpStream, act: fn(&mut std::net::TcpStream)) -> std::net::TcpStream {
    let (mut peer, (done, acted)) = (peer.into_std().unwrap(), oneshot::channel());
    peer.set_nonblocking(false).unwrap();
    let stand_still = move || {
        std::thread::spawn(move || {
            act(&mut peer);
            done.send(peer)
        });
        std::thread::sleep(FREEZE);
    };
    match place {
        Place::Task => {
            stand_still();
            acted.await.unwrap()
        }
        Place::Runtime => {
            // The runtime calls a socket's waker itself, before it turns to the timers.
            let ((mut near, far), waker) = (sockets().await, Waker::from(Arc::new(OnWake(Some(stand_still).into()))));
            // A socket that was just accepted counts as readable until a read has failed.
            far.try_read(&mut [0]).unwrap_err();
            assert!(far.poll_read_ready(&mut Context::from_waker(&waker)).is_pending());
            near.write_u8(0).await.unwrap();
            acted.await.unwrap()
        }
    }
}

/// Runs `test` for each form and place at once, each in a runtime of its own.
fn wherever_it_freezes(settings: ClientBuilder, test: impl AsyncFn(Handle<TcpStream>, Peer<TcpStream>, Place) + Sync) {
    let run = &|form: Form, place| {
        tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
            let (near, far) = sockets().await;
            test(form.of(adopt_client(settings.clone(), near)), Peer::server(far), place).await;
        });
    };
    let cases = [Form::Whole, Form::Halves, Form::Spawned].map(|form| [(form, Place::Task), (form, Place::Runtime)]);
    let failed: Vec<_> = std::thread::scope(|scope| {
        let threads: Vec<_> =
            cases.concat().into_iter().map(|case| (case, scope.spawn(move || run(case.0, case.1)))).collect();
        threads.into_iter().filter_map(|(case, thread)| thread.join().is_err().then_some(case)).collect()
    });
    assert!(failed.is_empty(), "it fails for {failed:?}");
}

#[test]
fn a_pong_that_came_during_a_freeze_counts() {
    let settings = Client::builder().keepalive_interval(millis(100)).keepalive_timeout(TIMEOUT);
    wherever_it_freezes(settings, async |mut handle, mut peer, place| {
        let answering = async {
            peer.expect(PING, "").await;
            let mut socket = freeze(place, peer.io, |socket| socket.write_all(&[PONG, 0]).unwrap()).await;
            pass(50).await;
            // If the connection has failed, its own error says more than this one.
            let _ = socket.write_all(&encode_frame(TEXT, b"still here", false));
            socket
        };
        let (_socket, received) = future::join(answering, handle.recv()).await;
        assert_eq!(received.unwrap().unwrap(), "still here".into());
    });
}

#[test]
fn room_that_the_peer_made_during_a_freeze_counts() {
    wherever_it_freezes(Client::builder().write_timeout(TIMEOUT), async |mut handle, peer, place| {
        let reading = async {
            pass(500).await;
            freeze(place, peer.io, |socket| _ = socket.read_exact(&mut vec![0; 8 << 20])).await
        };
        let sending = async move {
            handle.send(vec![0; 8 << 20]).await?;
            if let Handle::Parts(Sending::Sender(sender), _) = &handle {
                sender.flush().await?;
            }
            Ok::<_, halyard_ws::Error>(())
        };
        future::join(reading, sending).await.1.unwrap();
    });
}

#[test]
fn a_close_that_was_answered_during_a_freeze_is_clean() {
    wherever_it_freezes(Client::builder().close_timeout(TIMEOUT), async |mut handle, mut peer, place| {
        let answering = async {
            peer.expect_close(1000).await;
            drop(
                freeze(place, peer.io, |socket| socket.write_all(&encode_frame(CLOSE, &NORMAL, false)).unwrap()).await,
            );
        };
        let closing = async {
            handle.close().await?;
            handle.recv().await.transpose()
        };
        assert_eq!(future::join(answering, closing).await.1.unwrap(), None);
    });
}

#[tokio::test(start_paused = true)]
async fn a_deadline_that_a_reply_has_moved_is_put_off_for_a_second_freeze() {
    let (mut ws, peer) = wire::server();
    at_once(ws.send("question")).unwrap();
    at_once(ws.start_close(1000, "")).unwrap();
    for _ in 0..2 {
        pass(20_000).await;
        waits(ws.recv());
        peer.send(TEXT, "came during the freeze");
        at_once(ws.recv()).unwrap().unwrap();
    }
}
