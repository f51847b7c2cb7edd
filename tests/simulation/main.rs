//! Two endpoints in virtual time, under seeded random schedules.
//!
//! A seed makes a [`plan`]: [`settings`] and a [`script`] for each side, and the shape of the [`link`] between them.
//! An [`application`] acts out each script, and the [`checks`] then compare its [`record`] with the [`wire`].
//!
//! `SCHEDULES=100000 cargo test --release --test simulation` runs more of them; `FIRST_SEED` says where to begin.

mod application;
mod checks;
mod clock;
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

use checks::check;
use link::Fault;
use plan::{Mode, Plan};
use run::run;
use script::Load;

#[test]
fn untimed_schedules() {
    sweep(seeds(300).map(|seed| Plan::new(seed, Mode::Untimed)));
}

#[test]
fn timed_schedules() {
    sweep(seeds(200).map(|seed| Plan::new(seed, Mode::Timed)));
}

#[test]
fn a_cut_at_every_byte() {
    for seed in 0..2 {
        let mut whole = Plan::with_loads(seed, Mode::Untimed, Some([Load::Mixed { longest: 12 }; 2]));
        whole.sides.iter_mut().for_each(|side| side.link.fault = Fault::None);
        let totals = run(&whole).logs.map(|log| log.passed);
        let cuts = (0..2).flat_map(|side| (0..=totals[side]).map(move |after| (side, after)));
        sweep(cuts.map(|(side, after)| {
            let mut plan = whole.clone();
            plan.sides[side].link.fault = Fault::Cut { after, reset: after % 2 == 0 };
            plan
        }));
    }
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
