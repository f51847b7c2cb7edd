//! Two endpoints in virtual time, under seeded random schedules.
//!
//! `SCHEDULES=100000 cargo test --release --test simulation` runs more of them; `FIRST_SEED` says where to begin.

mod application;
mod link;

use std::time::Duration;

use application::{Application, BROADCAST, DIRECT, Record, Style};
use halyard_ws::http::HeaderMap;
use halyard_ws::{Client, Message, Server};
use link::Fault;
use rand::prelude::*;

/// Far beyond any schedule. No deadline of the library is nearer, so none can hide a lost wake-up.
const HANG: Duration = Duration::from_secs(1_000_000);

#[test]
fn random_schedules() {
    let setting = |name, default| std::env::var(name).map_or(default, |value| value.parse::<u64>().unwrap());
    for seed in (setting("FIRST_SEED", 0)..).take(setting("SCHEDULES", 400) as usize) {
        let mut rng = StdRng::seed_from_u64(!seed);
        let longest = if rng.random_bool(0.02) { 200_000 } else { 3000 };
        let faults = [(); 2].map(|()| match rng.random_range(0..10) {
            0 => Fault::Cut { after: rng.random_range(0..longest), reset: rng.random() },
            _ => Fault::None,
        });
        simulate(seed, longest, faults).unwrap_or_else(|fault| panic!("seed {seed}: {fault}"));
    }
}

#[test]
fn a_cut_at_every_byte() {
    for seed in 0..3 {
        let totals = simulate(seed, 40, [Fault::None; 2]).unwrap();
        for (direction, after) in
            (0..2).flat_map(|direction| (0..=totals[direction]).map(move |after| (direction, after)))
        {
            let mut faults = [Fault::None; 2];
            faults[direction] = Fault::Cut { after, reset: after % 2 == 0 };
            simulate(seed, 40, faults).unwrap_or_else(|fault| panic!("seed {seed}, {faults:?}: {fault}"));
        }
    }
}

#[test]
fn the_checks_notice_a_lost_wake_up_and_a_dropped_byte() {
    for (planted, symptom) in
        [(Fault::LoseWakeUps { after: 20 }, "hangs"), (Fault::DropByte { after: 20 }, "never sent")]
    {
        let findings: Vec<_> = (0..40).filter_map(|seed| simulate(seed, 3000, [planted, Fault::None]).err()).collect();
        assert!(findings.len() >= 20 && findings.iter().any(|finding| finding.contains(symptom)), "{findings:?}");
    }
}

/// Runs one schedule. Gives the bytes that passed in each direction, or what went wrong.
fn simulate(seed: u64, longest: usize, faults: [Fault; 2]) -> Result<[usize; 2], String> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
    let rng = &mut StdRng::seed_from_u64(seed);
    let [near, far] = link::link(rng, 1 + longest / 1000, faults);
    let pipes = [near.outgoing.clone(), far.outgoing.clone()];
    let mut styles = [(); 2].map(|()| *[Style::Halves, Style::Sequential, Style::Impatient].choose(rng).unwrap());
    if styles == [Style::Sequential; 2] {
        styles[rng.random_range(0..2)] = Style::Halves;
    }
    let applications = styles.map(|style| Application::new(rng, style, longest));

    macro_rules! configured {
        ($builder:expr) => {{
            let builder = $builder.keepalive_interval(None).write_timeout(None).close_timeout(2 * HANG);
            #[cfg(feature = "deflate")]
            let builder = builder
                .deflate(halyard_ws::Deflate::new().min_size(rng.random_range(0..30)).level(rng.random_range(1..=2)));
            let fragment_size = *[1 + longest / 500, 90, 70_000, usize::MAX, usize::MAX].choose(rng).unwrap();
            builder
                .fragment_size(fragment_size)
                .write_queue_size(*[1, 100, 1 << 17].choose(rng).unwrap())
                .build()
                .unwrap()
        }};
    }
    let (client, server, headers) = (configured!(Client::builder()), configured!(Server::builder()), extensions(rng));
    let finished = runtime.block_on(async {
        let client = tokio::spawn(applications[0].clone().run(client.adopt(near, &headers, []).unwrap()));
        let server = tokio::spawn(applications[1].clone().run(server.adopt(far, &headers, []).unwrap()));
        tokio::time::timeout(HANG, async { tokio::try_join!(client, server) }).await
    });
    finished.map_err(|_| format!("{styles:?} hangs"))?.map_err(|panic| panic.to_string())?;

    let [client, server] = applications.each_ref().map(|application| application.record.lock().unwrap());
    check(&client, &server).and(check(&server, &client)).map_err(|fault| format!("{styles:?}: {fault}"))?;
    let may_fail =
        faults.iter().any(|fault| matches!(fault, Fault::Cut { .. })) || client.abandoned || server.abandoned;
    for record in [&client, &server] {
        match &record.end {
            Some(Err(error)) if !may_fail || matches!(error, halyard_ws::Error::Protocol(_)) => {
                return Err(format!("{styles:?} failed for no reason: {error}"));
            }
            _ => {}
        }
    }
    Ok(pipes.map(|pipe| pipe.lock().unwrap().passed))
}

fn extensions(rng: &mut StdRng) -> HeaderMap {
    let mut value = String::from("permessage-deflate");
    for side in ["client", "server"] {
        value += &format!("; {side}_max_window_bits={}", [8, 9, 15, 15].choose(rng).unwrap());
        if rng.random_bool(0.3) {
            value += &format!("; {side}_no_context_takeover");
        }
    }
    let agreed = rng.random_bool(0.5) && cfg!(feature = "deflate");
    agreed.then(|| ("sec-websocket-extensions".parse().unwrap(), value.parse().unwrap())).into_iter().collect()
}

/// What was received is a prefix of what was sent, and after a clean close it is all of it.
fn check(sender: &Record, receiver: &Record) -> Result<(), String> {
    let from = |origin: char| {
        receiver.received.iter().filter(move |message| message.as_bytes().first() == Some(&(origin as u8)))
    };
    let broadcasts: Vec<Message> = from(BROADCAST).cloned().collect();
    if !sender.published.starts_with(&broadcasts) || from(DIRECT).count() + broadcasts.len() != receiver.received.len()
    {
        return Err("a broadcast is missing, or was never sent".into());
    }
    let mut sent = sender.sent.iter();
    for message in from(DIRECT) {
        if sent.find(|(candidate, certain)| *certain || candidate == message).is_none_or(|(next, _)| next != message) {
            return Err("a message is missing, or was never sent".into());
        }
    }
    let complete = matches!(receiver.end, Some(Ok(()))) && !receiver.discarded;
    if complete && sent.any(|(_, certain)| *certain) { Err("a clean close lost a message".into()) } else { Ok(()) }
}
