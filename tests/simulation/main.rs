//! Two endpoints in virtual time, under seeded random schedules.
//!
//! A seed makes a [`plan`]: [`settings`] and a [`script`] for each side, and the shape of the [`link`] between them.
//! An [`application`] acts out each script, and the [`checks`] then compare its [`record`] with the [`wire`].
//! [`forms`] runs one script through every form of a connection, on the same link.
//!
//! `SCHEDULES=100000 cargo test --release --test simulation` runs more of them; `FIRST_SEED` says where to begin.

macro_rules! ensure {
    ($condition:expr, $($finding:tt)*) => {
        if !$condition {
            return Err(format!($($finding)*));
        }
    };
}

mod application;
mod checks;
mod clock;
mod forms;
#[path = "../support/frames.rs"]
mod frames;
mod handles;
mod link;
mod payloads;
mod plan;
mod planted;
mod record;
mod run;
mod script;
mod settings;
mod tasks;
mod wire;

use std::collections::BTreeMap;
use std::time::Duration;

use checks::check;
use clock::secs;
use link::Fault;
use plan::{Mode, Plan};
use run::run;
use script::{Action, Closing, Ending, Load, Step, Style};

/// It gives the same numbers everywhere, and is quick without optimisation.
type Random = rand::rngs::Xoshiro256PlusPlus;

#[test]
fn random_schedules() {
    sweep(seeds(150).map(|seed| Plan::new(seed, Mode::Untimed)));
}

#[test]
fn random_schedules_with_deadlines() {
    sweep(seeds(200).map(|seed| Plan::new(seed, Mode::Timed)));
}

/// Hixie has no keepalive, so no deadline would find a silent peer.
#[cfg(feature = "hixie")]
#[test]
fn random_schedules_over_hixie() {
    sweep(seeds(60).map(|seed| Plan::new(seed, Mode::Untimed).over_hixie()));
}

/// These are too costly to be common, and so few schedules could miss them.
#[test]
fn heavy_loads() {
    let run = |count, len| Load::Run { count, len, pause: Duration::ZERO };
    let loads = [run(30, 20_000), run(24, 60_000), Load::Broadcasts { count: 40, len: 10_000 }];
    for (mode, load) in [Mode::Untimed, Mode::Timed].into_iter().flat_map(|mode| loads.map(|load| (mode, load))) {
        sweep((0..2).map(|seed| Plan::with_loads(seed, mode, Some([Load::LIGHT, load])).undisturbed()));
    }
    let burst = Plan::with_loads(0, Mode::Untimed, Some([run(3200, 5), Load::LIGHT])).undisturbed().on_wide_links();
    let (mut in_a_room, mut behind_a_close) = (burst.clone(), burst);
    in_a_room.sides[1].script.relays = true;
    let script = &mut behind_a_close.sides[1].script;
    (script.style, script.ending) = (Style::Sequential, Ending::AtOnce(Closing::Sink));
    script.steps.0.push(Step { action: Action::Pause(secs(1)), patience: usize::MAX });
    sweep([in_a_room, behind_a_close].into_iter());
}

#[test]
fn a_feed_to_a_reader_that_falls_minutes_behind() {
    sweep((0..4).map(|seed| {
        let (mut loads, reader) = ([Load::Run { count: 150, len: 20, pause: secs(1) }; 2], seed as usize % 2);
        loads[reader] = Load::LIGHT;
        let mut plan = Plan::with_loads(seed, Mode::Timed, Some(loads)).undisturbed().on_wide_links();
        plan.sides[reader].script.reading_pause = secs(4);
        plan
    }));
}

#[test]
fn a_cut_at_every_byte() {
    let whole = Plan::with_loads(1, Mode::Untimed, Some([Load::Mixed { longest: 12 }; 2])).undisturbed();
    let totals = run(&whole).logs.map(|log| log.passed);
    let cuts = (0..2).flat_map(|side| (0..=totals[side]).map(move |after| (side, after)));
    sweep(cuts.map(|(side, after)| {
        let mut plan = whole.clone();
        plan.sides[side].link.fault = Fault::Cut { after, reset: after % 2 == 0 };
        plan
    }));
}

fn seeds(count: u64) -> impl Iterator<Item = u64> {
    let setting = |name, default| std::env::var(name).map_or(default, |value| value.parse().unwrap());
    (setting("FIRST_SEED", 0)..).take(setting("SCHEDULES", count) as usize)
}

/// Stops at the first schedule that fails, and shows its plan. With `KEEP_GOING` set, it lists all that fail.
fn sweep(plans: impl Iterator<Item = Plan>) {
    let (keeps_going, mut failures) = (std::env::var_os("KEEP_GOING").is_some(), BTreeMap::<_, usize>::new());
    for plan in plans {
        let findings = check(&plan, &run(&plan));
        assert!(keeps_going || findings.is_empty(), "seed {}: {findings:?}\n{plan:?}", plan.seed);
        for (invariant, finding) in findings {
            println!("{:?} seed {}: {invariant:?}: {finding}", plan.mode, plan.seed);
            *failures.entry(invariant).or_default() += 1;
        }
    }
    assert!(failures.is_empty(), "{failures:?}");
}
