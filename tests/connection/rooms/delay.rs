//! With `max_delay`, a slow member is lost before it holds up the rest.

use std::time::Duration;

use halyard_ws::broadcast::Hub;
use halyard_ws::{Error, WebSocket};
use tokio::time::{Instant, sleep_until};

use super::members::*;
use crate::harness::*;

const LINES: usize = 4000;

fn hub() -> Hub {
    Hub::builder().max_delay(secs(1)).build().unwrap()
}

/// When a speaker of 100 lines a second says this one.
fn due(start: Instant, number: usize) -> Instant {
    start + millis(10 * number as u64)
}

async fn read_slowly<S: Io>(mut ws: WebSocket<S>, pause_millis: u64) {
    while let Some(Ok(_)) = ws.recv().await {
        pass(pause_millis).await;
    }
}

/// Has a member speak for 40 s, or with no `way` a task that waits. Gives how late `healthy` got a line at worst.
async fn worst_delay<S: Io>(hub: &Hub, way: Option<Way>, mut healthy: WebSocket<S>) -> Duration {
    let (start, hub) = (Instant::now(), hub.clone());
    let mut speaker = way.map(|way| {
        let (writer, reader) = enter(&hub, way, pair()).split();
        tokio::spawn(reader.drain());
        writer
    });
    tokio::spawn(async move {
        for number in 0..LINES {
            sleep_until(due(start, number)).await;
            match &mut speaker {
                Some(speaker) => speaker.send(line(number, 1000)).await?,
                None => drop(hub.publish_wait("room", line(number, 1000)).await?),
            }
        }
        Ok::<_, Error>(speaker)
    });
    let mut worst = Duration::ZERO;
    for number in 0..LINES {
        assert_eq!(message(&mut healthy).await, line(number, 1000).into());
        worst = worst.max(due(start, number).elapsed());
    }
    worst
}

#[tokio::test(start_paused = true)]
async fn slow_members_delay_the_others_by_no_more_than_the_bound() {
    let (own, any) = (Some(Way::Subscription), Some(Way::Hub));
    for (way, pauses) in [(own, &[25][..]), (any, &[25]), (None, &[25]), (own, &[60_000]), (own, &[24, 25, 26, 40])] {
        let hub = hub();
        let join = || enter(&hub, Way::Subscription, pair());
        pauses.iter().for_each(|pause| _ = listen(join(), LINES, millis(*pause)));
        let worst = worst_delay(&hub, way, join()).await;
        assert!(worst <= millis(1010), "{worst:?} beside {pauses:?}");
        assert_eq!(hub.stats().lagged, pauses.len() as u64);
    }
}

#[tokio::test(start_paused = true)]
async fn a_roomy_backlog_keeps_a_slow_member_and_does_not_stretch_the_bound() {
    let hub = Hub::builder().backlog_messages(3000).max_delay(secs(1)).build().unwrap();
    let join = || enter(&hub, Way::Subscription, pair());
    let slow = listen(join(), LINES, millis(25));
    let worst = worst_delay(&hub, Some(Way::Subscription), join()).await;
    assert!((millis(900)..=millis(1010)).contains(&worst), "{worst:?}");
    assert_eq!(slow.await.unwrap(), LINES);
}

#[tokio::test(start_paused = true)]
async fn members_who_fall_behind_one_after_another_share_the_bound() {
    for pause in [25, 60_000] {
        let hub = hub();
        let (room, healthy) = (hub.clone(), enter(&hub, Way::Subscription, pair()));
        tokio::spawn(async move {
            for _ in 0..40 {
                tokio::spawn(read_slowly(enter(&room, Way::Subscription, pair()), pause));
                pass(20).await;
            }
        });
        let worst = worst_delay(&hub, Some(Way::Subscription), healthy).await;
        assert!(worst <= millis(1010) && hub.stats().lagged == 40, "{worst:?}, {:?}", hub.stats());
    }
}

#[tokio::test(start_paused = true)]
async fn members_who_stall_one_after_another_hold_up_a_feed_only_once() {
    let (hub, (mut feed, mut source), mut stalled) = (Hub::new(), pair(), Vec::new());
    tokio::spawn(async move { while source.send(line(0, 1000)).await.is_ok() {} });
    let start = Instant::now();
    for number in 0..2000 {
        if number < 40 {
            stalled.push(enter(&hub, Way::Subscription, pair()));
        }
        hub.publish("room", message(&mut feed).await);
        tokio::task::yield_now().await;
    }
    assert_eq!((start.elapsed(), hub.stats().lagged), (millis(250), 40));
}

#[tokio::test(start_paused = true)]
async fn a_member_who_joins_a_room_that_is_held_up_soon_hears_it_live() {
    let (hub, start) = (hub(), Instant::now());
    let join = || enter(&hub, Way::Subscription, pair());
    listen(join(), LINES, millis(25));
    let mut speaker = join();
    tokio::spawn(async move {
        for number in 0..LINES {
            sleep_until(due(start, number)).await;
            speaker.send(line(number, 1000)).await?;
        }
        Ok::<_, Error>(speaker)
    });
    pass(30_000).await;
    assert_eq!(hub.stats().lagged, 0, "so far the slow member has delayed nobody");
    let (mut late, joined, mut number) = (join(), Instant::now(), 0);
    while number < LINES - 1 {
        number = message(&mut late).await.as_text().unwrap().parse().unwrap();
        let behind = due(start, number).max(joined).elapsed();
        assert!(behind <= millis(1010), "line {number} came {behind:?} late");
    }
}

#[tokio::test(start_paused = true)]
async fn by_default_the_room_goes_at_a_slow_members_pace() {
    let hub = Hub::new();
    listen(enter(&hub, Way::Subscription, pair()), LINES, millis(25));
    let worst = worst_delay(&hub, Some(Way::Subscription), enter(&hub, Way::Subscription, pair())).await;
    assert!(worst > secs(30) && hub.stats().lagged == 0, "{worst:?}");
}

#[tokio::test(start_paused = true)]
async fn many_short_waits_add_up() {
    let hub = Hub::builder().backlog_messages(8).max_delay(secs(1)).build().unwrap();
    listen(enter(&hub, Way::Subscription, pair()), LINES, millis(12));
    let worst = worst_delay(&hub, Some(Way::Subscription), enter(&hub, Way::Subscription, pair())).await;
    assert!(worst <= millis(1010) && hub.stats().lagged == 1, "{worst:?}");
}

#[tokio::test(start_paused = true)]
async fn short_waits_that_the_room_recovers_from_close_nobody() {
    let hub = Hub::builder().backlog_messages(8).max_delay(secs(1)).build().unwrap();
    let mut member = enter(&hub, Way::Subscription, pair());
    tokio::spawn(async move {
        for number in 0..LINES {
            message(&mut member).await;
            pass(if number % 300 == 0 { 700 } else { 0 }).await;
        }
    });
    let worst = worst_delay(&hub, Some(Way::Subscription), enter(&hub, Way::Subscription, pair())).await;
    assert!(worst > millis(300) && hub.stats().lagged == 0, "{worst:?}");
}

#[tokio::test(start_paused = true)]
async fn a_flood_to_members_of_one_pace_closes_nobody() {
    for (way, len, pause) in [(Way::Subscription, 200, 25), (Way::Hub, 20, 1)] {
        let hub = hub();
        let members = [(); 3].map(|()| listen(enter(&hub, way, pair()), 20_000, millis(pause)));
        flood(enter(&hub, way, pair()), 20_000, len);
        for member in members {
            assert_eq!(member.await.unwrap(), 20_000);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_flood_closes_nobody_although_one_of_its_readers_talks() {
    for pause in [1, 5] {
        let hub = hub();
        let join = || enter(&hub, Way::Subscription, pair());
        let (quiet, talker) = (join(), join());
        let read = async move |mut ws: WebSocket<_>, talks: bool| {
            for number in 0..20_000 {
                ws.recv().await?.ok()?;
                if talks && number % 500 == 0 {
                    ws.send("stop it").await.ok()?;
                }
                pass(pause).await;
            }
            Some(())
        };
        flood(join(), 20_000, 200);
        let outcomes = tokio::join!(read(quiet, false), read(talker, true));
        assert_eq!((outcomes, hub.stats().lagged), ((Some(()), Some(())), 0));
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_member_does_not_hold_up_two_who_both_speak() {
    let hub = hub();
    tokio::spawn(read_slowly(enter(&hub, Way::Subscription, pair()), 25));
    let start = Instant::now();
    let play = async |ws: WebSocket<_>| {
        let (mut writer, mut reader) = ws.split();
        tokio::spawn(async move {
            for number in 0..LINES {
                sleep_until(due(start, number)).await;
                writer.send(line(number, 1000)).await?;
            }
            Ok::<_, Error>(writer)
        });
        for number in 0..LINES {
            reader.recv().await.unwrap().unwrap();
            assert!(due(start, number).elapsed() <= millis(1010), "{:?}", due(start, number).elapsed());
        }
    };
    let [one, two] = [(); 2].map(|()| enter(&hub, Way::Subscription, pair()));
    tokio::join!(play(one), play(two));
}

#[cfg(target_os = "linux")]
#[tokio::test(start_paused = true)]
async fn a_flood_to_members_of_one_pace_on_tcp_closes_nobody() {
    let (hub, mut ends) = (hub(), Vec::new());
    for _ in 0..3 {
        ends.push(enter(&hub, Way::Subscription, join(sockets().await)));
    }
    clock::pace_quickly();
    let members: Vec<_> = ends.into_iter().map(|ws| listen(ws, 20_000, millis(2))).collect();
    flood(enter(&hub, Way::Subscription, pair()), 20_000, 1000);
    for member in members {
        assert_eq!(member.await.unwrap(), 20_000);
    }
}

#[cfg(target_os = "linux")]
#[tokio::test(start_paused = true)]
async fn a_slow_member_on_tcp_does_not_set_the_pace_of_a_flood() {
    let hub = hub();
    let [quick, slow] = [sockets().await, sockets().await].map(|ends| enter(&hub, Way::Subscription, join(ends)));
    clock::pace_quickly();
    let (quick, _slow) = (listen(quick, 20_000, secs(0)), listen(slow, 20_000, millis(4)));
    flood(enter(&hub, Way::Subscription, pair()), 20_000, 1000);
    assert_eq!((quick.await.unwrap(), hub.stats().lagged), (20_000, 1));
}

#[test]
fn the_bound_may_be_anything_but_zero() {
    let build = |delay| Hub::builder().max_delay(delay).build();
    assert!(matches!(build(Duration::ZERO), Err(Error::Config(error)) if error.setting() == "max_delay"));
    assert!(build(Duration::MAX).is_ok());
}

#[tokio::test(start_paused = true)]
async fn a_member_whose_broadcasts_wait_behind_a_streamed_message_is_not_delayed_by_others() {
    let hub = Hub::builder().max_delay(secs(1)).backlog_messages(4).build().unwrap();
    let (mut writer, mut reader) = wire::server().0.split();
    let _subscription = reader.subscribe(&hub, "room");
    tokio::spawn(reader.drain());
    let mut message = writer.stream_text();
    message.write("half").await.unwrap();
    (0..3).for_each(|_| _ = hub.publish("room", "burst"));
    assert_eq!(timed(hub.publish_wait("room", "next")).await.1, PATIENCE);
}
