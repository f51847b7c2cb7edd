//! The checks are shown faults, and have to notice. A fault is a link that lies, or an endpoint that is not what the
//! checks were told.

use std::time::Duration;

use crate::checks::{Invariant, check};
use crate::clock::millis;
use crate::link::{BOTTOMLESS, Fault};
use crate::plan::{Mode, Plan};
use crate::run::run;
use crate::script::{Action, Load, Step, Way};
use crate::settings::Deadlines;

#[test]
fn a_link_that_lies() {
    let lies = [
        (&[Invariant::Ends][..], Fault::LoseWakeUps),
        (&[Invariant::Received, Invariant::Errors], Fault::FlipBit),
        (&[Invariant::Promises], Fault::PretendToFlush),
        (&[Invariant::LastWords], Fault::HideRefusals),
    ];
    for (expected, lie) in lies {
        notices(expected, |seed| light(seed, Mode::Untimed), |plan| plan.sides[1].link.fault = lie);
    }
}

#[test]
fn frames_that_are_too_long() {
    notices(&[Invariant::Wire], |seed| light(seed, Mode::Untimed), |plan| plan.sides[1].settings.fragment_size = 1000);
}

#[cfg(feature = "deflate")]
#[test]
fn a_secret_that_is_compressed() {
    let mut plan = light(0, Mode::Untimed).undisturbed();
    let settings = &mut plan.sides[1].settings;
    (plan.is_compressed, settings.min_size, settings.window_bits, settings.own_window_bits) = (true, 0, 15, 15);
    let mut outcome = run(&plan);
    assert_eq!(check(&plan, &outcome), []);
    outcome.records[1].sent.iter_mut().for_each(|sent| sent.way = Way::SendUncompressed);
    assert!(matches!(check(&plan, &outcome)[..], [(Invariant::Secrets, _)]));
}

#[test]
fn broadcasts_out_of_order() {
    let plan = light(0, Mode::Untimed).undisturbed();
    let mut outcome = run(&plan);
    assert_eq!(check(&plan, &outcome), []);
    outcome.records[1].sent[0].follows = 100..=100;
    assert!(matches!(check(&plan, &outcome)[..], [(Invariant::Order, _)]));
}

#[test]
fn a_queue_that_lets_one_source_keep_the_others_out() {
    let narrow = |seed, load| {
        let mut plan = fed(seed, load);
        let [client, server] = &mut plan.sides;
        (server.settings.write_queue_size, server.link.capacity, server.link.pace) = (100, 4096, Some(millis(1)));
        client.script.steps.0.insert(0, Step { action: Action::Ping(vec![99]), patience: usize::MAX });
        plan
    };
    let endless = |plan: &mut Plan| plan.sides[1].settings.write_queue_size = BOTTOMLESS;
    let (own, hubs) =
        (Load::Run { count: 60, len: 1000, pause: Duration::ZERO }, Load::Broadcasts { count: 20, len: 10_000 });
    notices(&[Invariant::BroadcastsTurn, Invariant::PongsTurn], |seed| narrow(seed, own), endless);

    // The broadcasts go first by right, unless the application is said to have come before them.
    let plan = narrow(0, hubs);
    let mut outcome = run(&plan);
    assert_eq!(check(&plan, &outcome), []);
    outcome.records[1].sent.iter_mut().for_each(|sent| sent.offered_at = Duration::ZERO);
    outcome.records[1].published.iter_mut().for_each(|published| published.1 += millis(1));
    assert!(check(&plan, &outcome).iter().any(|finding| finding.0 == Invariant::ApplicationsTurn));
}

#[test]
fn a_task_that_never_has_to_yield() {
    let burst = Load::Run { count: 1100, len: 5, pause: Duration::ZERO };
    notices(&[Invariant::ShortPolls], |seed| fed(seed, burst), |plan| plan.is_unconstrained = true);
}

#[test]
fn deadlines_that_are_not_the_documented_ones() {
    let scales = [
        (&[Invariant::SteadyPeer][..], 1),
        (&[Invariant::NotEarly], 95),
        (&[Invariant::NotLate, Invariant::Heartbeats], 105),
    ];
    for (expected, percent) in scales {
        let plant = |plan: &mut Plan| plan.sides[0].settings.deadlines = Deadlines::Scaled(percent);
        notices(expected, |seed| light(seed, Mode::Timed), plant);
    }
}

/// Runs plans with what `plant` does to them until each expected invariant has been broken. The checks do not see the
/// change, and without it the same schedule has to pass.
fn notices(expected: &[Invariant], plan: impl Fn(u64) -> Plan, plant: impl Fn(&mut Plan)) {
    let mut unnoticed = expected.to_vec();
    for plan in (0..300).map(plan) {
        let mut faulty = plan.clone();
        plant(&mut faulty);
        let (findings, before) = (check(&plan, &run(&faulty)), unnoticed.len());
        unnoticed.retain(|invariant| findings.iter().all(|finding| finding.0 != *invariant));
        if unnoticed.len() < before {
            assert_eq!(check(&plan, &run(&plan)), [], "seed {}, without the fault", plan.seed);
        }
        if unnoticed.is_empty() {
            return;
        }
    }
    panic!("{unnoticed:?} noticed nothing");
}

fn light(seed: u64, mode: Mode) -> Plan {
    Plan::with_loads(seed, mode, Some([Load::LIGHT; 2]))
}

/// A server that feeds `load` as it is, in whole frames.
fn fed(seed: u64, load: Load) -> Plan {
    let mut plan = Plan::with_loads(seed, Mode::Untimed, Some([Load::LIGHT, load])).undisturbed().on_wide_links();
    (plan.sides[1].settings.fragment_size, plan.is_compressed) = (usize::MAX, false);
    for step in &mut plan.sides[1].script.steps.0 {
        if let Action::Message(_, way) = &mut step.action {
            *way = Way::Feed;
        }
    }
    plan
}
