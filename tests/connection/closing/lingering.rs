//! Who ends the transport, when, and what the application is told.

use std::io::ErrorKind;

use halyard_ws::{CloseCode, Error, Server};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::harness::*;

#[tokio::test(start_paused = true)]
async fn a_server_ends_the_transport_as_soon_as_it_has_answered_a_close() {
    let (mut ws, peer) = wire::server();
    peer.send(CLOSE, NORMAL);
    assert!(at_once(ws.recv()).is_none());
    assert_eq!(peer.frames(), [(CLOSE, NORMAL.into())]);
    assert_eq!(peer.state().shutdowns, 1);
    assert!(peer.state().is_released);
}

#[tokio::test(start_paused = true)]
async fn a_client_gives_the_server_a_close_timeout_to_end_the_transport() {
    let (ws, peer) = wire::client();
    let (_sender, mut receiver) = ws.spawn();
    peer.send(CLOSE, NORMAL);
    assert!(matches!(timed(receiver.recv()).await, (None, 0)));
    pass(4999).await;
    assert_eq!(peer.state().shutdowns, 0);
    pass(2).await;
    assert!(peer.state().is_released);
    assert_eq!(peer.state().shutdowns, 1);
}

#[tokio::test(start_paused = true)]
async fn a_client_whose_transport_cannot_move_to_a_task_hangs_up_at_once() {
    let (mut ws, peer) = wire::client();
    peer.send(CLOSE, NORMAL);
    assert!(at_once(ws.recv()).is_none() && peer.state().is_released);
    assert_eq!(peer.state().shutdowns, 1);
}

#[tokio::test(start_paused = true)]
async fn a_client_that_fails_the_connection_shuts_its_side_down_at_once() {
    let (mut ws, peer) = wire::client();
    peer.send(RESERVED, "");
    waits(ws.recv());
    assert_eq!(peer.state().shutdowns, 1);
}

#[tokio::test(start_paused = true)]
async fn a_server_lingers_while_a_peer_talks_past_its_close_for_up_to_twelve_timeouts() {
    for (words, lingering) in [(0, 5000), (2, 13_000), (100, 60_000)] {
        let (ws, peer) = wire::server();
        let (sender, mut receiver) = ws.spawn();
        sender.try_send("to be read").unwrap();
        peer.write([peer.frame(CLOSE, NORMAL), b"more".into()].concat());
        assert!(matches!(timed(receiver.recv()).await, (None, 0)));
        assert_eq!(peer.state().shutdowns, 1);
        let start = tokio::time::Instant::now();
        while !peer.state().is_released {
            pass(500).await;
            let elapsed = start.elapsed().as_millis();
            if elapsed.is_multiple_of(4000) && elapsed <= words * 4000 {
                peer.write("and more");
            }
        }
        assert!((lingering..=lingering + 500).contains(&start.elapsed().as_millis()), "{:?}", start.elapsed());
        assert_eq!(peer.state().shutdowns, 1);
    }
}

#[tokio::test(start_paused = true)]
async fn a_failed_transport_that_cannot_move_to_a_task_lingers_in_the_call_until_its_peer_is_quiet() {
    let (mut ws, peer) = wire::server();
    peer.send(RESERVED, "");
    waits(ws.recv());
    // What came while the application was away is no silence.
    pass(2000).await;
    peer.write("and more");
    assert!(matches!(timed(ws.recv()).await, (Some(Err(Error::Protocol(_))), 1000)));
    assert!(peer.state().is_released);
    assert_eq!(peer.state().shutdowns, 1);
}

#[tokio::test(start_paused = true)]
async fn lingering_begins_when_the_close_has_left_unless_the_peer_has_ended_by_then() {
    for (has_ended, lingering) in [(false, 1000), (true, 0)] {
        let (mut ws, peer) = wire::server();
        peer.block();
        peer.send(RESERVED, "");
        if has_ended {
            peer.end();
        }
        run_for(3000, ws.recv()).await;
        peer.unblock();
        assert!(matches!(timed(ws.recv()).await, (Some(Err(Error::Protocol(_))), took) if took == lingering));
        assert_eq!(peer.first_bytes(), [CLOSE]);
    }
}

#[tokio::test(start_paused = true)]
async fn an_end_of_the_transport_is_clean_only_after_the_peers_close() {
    for end in [None, Some(ErrorKind::UnexpectedEof), Some(ErrorKind::ConnectionReset)] {
        let mut ws = Probe::client(Script::once(b"\x81\x01a\x88\x02\x03\xE8").ending_with(end).refusing_writes()).0;
        assert!(matches!(ws.send("too late").await, Err(Error::Io(error)) if error.kind() == ErrorKind::BrokenPipe));
        assert_eq!(ws.recv().await.unwrap().unwrap(), "a".into());
        assert!(ws.recv().await.is_none());
        assert_eq!(ws.close_frame().unwrap().code(), CloseCode::NORMAL);

        for before in [&b""[..], b"\x81", b"\x81\x02a", b"\x01\x01a"] {
            let mut ws = Probe::client(Script::once(before).ending_with(end)).0;
            let error = ws.recv().await.unwrap().unwrap_err();
            assert_eq!(matches!(error, Error::ConnectionLost), end != Some(ErrorKind::ConnectionReset));
            assert_eq!([error.close_code().unwrap(), ws.close_frame().unwrap().code()], [CloseCode::ABNORMAL; 2]);
            assert!(ws.recv().await.is_none());
            assert!(ws.close().await.is_err());
        }
    }
}

#[tokio::test(start_paused = true)]
async fn draining_a_flood_after_a_violation_is_bounded() {
    let (mut ws, log) = Probe::client(Script::endless(&[0xFF; 4096]));
    assert!(matches!(ws.recv().await, Some(Err(Error::Protocol(_)))));
    let discarded = log.lock().unwrap().bytes_read - 4096;
    assert!(discarded > 256 << 20 && discarded < 257 << 20, "{discarded} bytes");
}

#[tokio::test(start_paused = true)]
async fn draining_a_flood_ends_although_it_leaves_no_budget_for_the_timer() {
    let flood = futures_util::stream::poll_fn(|cx| {
        (0..128).for_each(|_| _ = tokio::task::coop::poll_proceed(cx).map(|unit| unit.made_progress()));
        std::task::Poll::Ready(Some(Ok::<_, std::io::Error>(&[0xFF_u8; 1 << 16][..])))
    });
    let transport = tokio::io::join(tokio_util::io::StreamReader::new(flood), tokio::io::sink());
    assert!(matches!(failure(&mut adopt_server(Server::builder(), transport)).await, Error::Protocol(_)));
}

#[tokio::test]
async fn the_peer_reads_the_close_although_300_kb_follow_its_violation() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let mut peer = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
    let mut ws = Server::builder().build().unwrap().adopt(listener.accept().await.unwrap().0, &agreed(""), []).unwrap();
    let server = tokio::spawn(async move { ws.recv().await });
    // A reset would fail one of these writes.
    for _ in 0..30 {
        peer.write_all(&[0xFF; 10_000]).await.unwrap();
        tokio::task::yield_now().await;
    }
    let mut answer = Vec::new();
    peer.read_to_end(&mut answer).await.unwrap();
    assert_eq!((answer[0], &answer[2..4]), (CLOSE, &1002u16.to_be_bytes()[..]));
    drop(peer);
    assert!(matches!(server.await.unwrap(), Some(Err(Error::Protocol(_)))));
}

#[cfg(feature = "tls")]
#[tokio::test(start_paused = true)]
async fn tls_without_close_notify_is_clean_only_after_a_close() {
    for closes in [true, false] {
        let (mut client, mut server) = tls_pair(ROOMY).await;
        if closes {
            server.start_close(1000, "").await.unwrap();
        }
        drop(server);
        let end = client.recv().await;
        assert!(if closes { end.is_none() } else { matches!(end, Some(Err(Error::ConnectionLost))) }, "{end:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_stream_ends_at_the_peers_close_although_the_transport_stays_open() {
    in_each(Form::ALL, async |form| {
        for trailing in [&b""[..], b"more"] {
            for (ws, peer) in [wire::client(), wire::server()] {
                let mut handle = form.of(ws);
                peer.write([&peer.frame(CLOSE, NORMAL), trailing].concat());
                let end = timed(handle.recv()).await;
                assert!(matches!(end, (None, 0)), "{end:?}");
                pass(1).await;
                assert_eq!(peer.frames(), [(CLOSE, NORMAL.into())]);
            }
        }
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_close_returns_with_the_peers_answer_although_the_transport_stays_open() {
    in_each([Form::Whole, Form::Traits, Form::Events, Form::Spawned], async |form| {
        for (ws, peer) in [wire::client(), wire::server()] {
            let mut handle = form.of(ws);
            let (outcome, ()) = tokio::join!(timed(handle.close()), async {
                pass(100).await;
                peer.send(CLOSE, NORMAL);
            });
            assert!(matches!(outcome, (Ok(()), 100)), "{outcome:?}");
        }
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_violation_is_reported_at_once_although_the_transport_stays_open() {
    in_each(Form::ALL, async |form| {
        for (ws, mut peer) in [pipe::client(), pipe::server()] {
            let mut handle = form.of(ws);
            peer.send(RESERVED, "").await;
            let end = timed(handle.recv()).await;
            assert!(matches!(end, (Some(Err(Error::Protocol(_))), 0)), "{end:?}");
            peer.expect_close(1002).await;
            drop(handle);
            pass(4000).await;
            peer.io.write_all(b"still heard").await.unwrap();
        }
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn input_is_discarded_while_the_close_for_a_violation_waits_for_room() {
    let (mut ws, peer) = wire::server();
    peer.block();
    peer.send(RESERVED, "");
    waits(ws.recv());
    peer.write("a peer may not read until it has written");
    waits(ws.recv());
    assert!(peer.state().input.is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_transport_is_shut_down_when_its_connection_is_lost_and_not_when_that_is_dropped_while_open() {
    let (mut ws, peer) = wire::server();
    peer.state().read_error = Some(ErrorKind::ConnectionReset);
    at_once(ws.recv()).unwrap().unwrap_err();
    assert_eq!(peer.state().shutdowns, 1);

    let (ws, peer) = wire::server();
    drop(ws);
    assert_eq!(peer.state().shutdowns, 0);
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_server_lingers_after_the_peers_close_while_its_socket_holds_messages() {
    let (server, (near, far)) = (Server::builder().max_connections(1).build().unwrap(), sockets().await);
    socket2::SockRef::from(&near).set_send_buffer_size(200_000).unwrap();
    socket2::SockRef::from(&far).set_recv_buffer_size(10_000).unwrap();
    let (mut ws, mut peer) = (server.adopt(near, &agreed(""), []).unwrap(), Peer::client(far));
    ws.send(vec![0; 150_000]).await.unwrap();
    peer.send(CLOSE, NORMAL).await;
    assert!(ws.recv().await.is_none());
    assert!(server.adopt(tokio::io::empty(), &agreed(""), []).is_err(), "the socket has given up its place");
}
