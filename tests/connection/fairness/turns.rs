//! The application, broadcasts and pongs take turns.

use halyard_ws::broadcast::Hub;
use halyard_ws::{Client, Server};
use tokio::io::{AsyncWriteExt, duplex};
use tokio::time::{Instant, sleep, timeout};

use crate::harness::*;

#[tokio::test(start_paused = true)]
async fn broadcasts_pass_a_writer_that_never_pauses() {
    for (flushes, len) in [(true, 20_000), (false, 20_000), (false, 500), (true, 300_000)] {
        let (hub, (mut client, server)) = (Hub::new(), pair());
        let (mut writer, mut reader) = server.split();
        let _subscription = reader.subscribe(&hub, "t");
        tokio::spawn(reader.drain());
        tokio::spawn(async move {
            while if flushes { writer.send(vec![0; len]).await } else { writer.feed(vec![0; len]).await }.is_ok() {}
        });
        let start = Instant::now();
        tokio::spawn(async move {
            loop {
                sleep(millis(10)).await;
                hub.publish("t", start.elapsed().as_millis().to_string());
            }
        });
        let mut broadcasts = 0;
        while start.elapsed() < secs(12) {
            match message(&mut client).await.as_text() {
                Some(text) => {
                    broadcasts += 1;
                    assert_eq!(text, (10 * broadcasts).to_string());
                }
                None => sleep(millis(len as u64 / 250)).await,
            }
        }
        assert!(broadcasts > 900, "{broadcasts} beside messages of {len}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_application_passes_broadcasts_that_never_pause() {
    let (hub, (mut client, server)) = (Hub::builder().drop_oldest().build().unwrap(), pair());
    let (mut writer, mut reader) = server.split();
    let _subscription = reader.subscribe(&hub, "t");
    (0..1000).for_each(|_| _ = hub.publish("t", vec![0; 10_000]));
    tokio::spawn(reader.drain());
    tokio::spawn(async move { while writer.send("own").await.is_ok() {} });
    let mut own = 0;
    for _ in 0..300 {
        own += usize::from(message(&mut client).await.as_text().is_some());
    }
    assert!((10..100).contains(&own), "{own}");
}

#[tokio::test(start_paused = true)]
async fn a_flush_ends_although_pings_never_do() {
    let (near, far) = duplex(64);
    let ((mut writer, reader), (mut from, mut to)) =
        (adopt_server(Server::builder(), near).split(), tokio::io::split(far));
    tokio::spawn(reader.drain());
    tokio::spawn(async move {
        while to.write_all(&MASKED_PING.repeat(20)).await.is_ok() {
            sleep(millis(1)).await;
        }
    });
    tokio::spawn(async move {
        while tokio::io::AsyncReadExt::read_exact(&mut from, &mut [0; 20]).await.is_ok() {
            sleep(millis(1)).await;
        }
    });
    sleep(millis(100)).await;
    timeout(secs(3), writer.send("between the pongs")).await.expect("the send starved").unwrap();
}

#[tokio::test(start_paused = true)]
async fn broadcasts_behind_a_long_queue_of_the_applications_are_not_lagging() {
    let (hub, (mut client, server)) = (Hub::new(), pair());
    let (mut writer, mut reader) = server.split();
    let _subscription = reader.subscribe(&hub, "t");
    tokio::spawn(reader.drain());
    tokio::spawn(async move { while writer.feed(vec![0; 50]).await.is_ok() {} });
    tokio::spawn(async move {
        while hub.publish("t", "news") == 1 {
            sleep(millis(10)).await;
        }
    });
    let mut broadcasts = 0;
    while broadcasts < 3000 {
        match message(&mut client).await.as_text() {
            Some(_) => broadcasts += 1,
            None => sleep(millis(10)).await,
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_pong_waits_behind_little_of_a_fragmented_message() {
    let (mut ws, peer) = wire::server_with(Server::builder().fragment_size(10_000));
    peer.block();
    at_once(ws.feed("first")).unwrap();
    at_once(ws.feed(vec![0; 300_000])).unwrap();
    peer.send(PING, "");
    waits(ws.recv());
    peer.unblock();
    at_once(ws.flush()).unwrap();
    assert_eq!(peer.first_bytes().iter().position(|first| *first == PONG), Some(8));
}

#[tokio::test(start_paused = true)]
async fn a_pong_follows_the_frame_that_a_client_is_still_masking() {
    let (mut ws, peer) = wire::client_with(Client::builder().fragment_size(66_000));
    peer.block();
    at_once(ws.feed(vec![1; 66_001])).unwrap();
    peer.send(PING, "");
    waits(ws.recv());
    peer.unblock();
    at_once(ws.flush()).unwrap();
    assert!(peer.frames() == [(BINARY ^ FIN, vec![1; 66_000]), (PONG, vec![]), (FIN, vec![1])]);
}

#[tokio::test(start_paused = true)]
async fn a_pong_passes_between_the_fragments_of_a_large_message() {
    let (mut ws, mut peer) = pipe::server_with(Server::builder().fragment_size(10_000), 100, "");
    ws.feed(noise(1_000_000)).await.unwrap();
    peer.send(PING, "p").await;
    tokio::spawn(ws.drain());
    let mut fragments = 0;
    while peer.next().await.0 != PONG {
        fragments += 1;
    }
    assert!(fragments < 20, "{fragments}");
}

#[cfg(feature = "deflate")]
#[tokio::test(start_paused = true)]
async fn a_program_that_sends_without_a_pause_still_hears_its_peer() {
    use halyard_ws::{Client, Deflate, WebSocket};

    in_each(Form::IN_PARTS, async |form| {
        let compressing = || Server::builder().deflate(Deflate::new());
        for (server, len) in
            [(Server::builder(), 200), (compressing(), 200), (compressing(), 100), (compressing(), 500)]
        {
            let client = Client::builder().deflate(Deflate::new()).build().unwrap();
            let (mut client, ws) = WebSocket::pair_with(&client, &server.build().unwrap()).unwrap();
            let (mut sending, mut receiving) = form.parts_of(ws);
            let hearing = tokio::spawn(async move { receiving.recv().await });
            let peer = tokio::spawn(async move {
                receive(&mut client, 100).await;
                client.send("stop").await.unwrap();
                for _ in 0..3000 {
                    if hearing.is_finished() {
                        return hearing.await.unwrap();
                    }
                    message(&mut client).await;
                }
                panic!("the peer's message is still unread after 3,000 of {len} bytes");
            });
            while !peer.is_finished() && sending.send("a".repeat(len)).await.is_ok() {}
            assert_eq!(peer.await.unwrap().unwrap().unwrap(), "stop".into());
        }
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_broadcast_leaves_while_its_subscriber_works_through_a_burst() {
    in_each(Form::ALL, async |form| {
        let (hub, (mut ws, peer)) = (Hub::new(), wire::server());
        let _subscription = ws.subscribe(&hub, "t");
        let mut handle = form.of(ws);
        peer.write(peer.frame(TEXT, "job").repeat(200));
        for job in 0..200 {
            let broadcasts = usize::from(job % 7 == 3);
            (0..broadcasts).for_each(|_| _ = hub.publish("t", "news"));
            handle.recv().await.unwrap().unwrap();
            pass(50).await;
            assert_eq!(peer.first_bytes(), vec![TEXT; broadcasts], "at job {job}");
        }
    })
    .await;
}
