//! Each check is shown a fault, and has to notice. A fault is a link that lies, or an endpoint that is not what the
//! checks were told.

use std::time::Duration;

use crate::checks::{Invariant, check};
use crate::clock::millis;
use crate::link::{BOTTOMLESS, Fault};
use crate::plan::{Mode, Plan};
use crate::run::run;
use crate::script::{Action, Ending, Load, Style, Way};
use crate::settings::Deadlines;

const LIGHT: Load = Load::Mixed { longest: 140 };

/// Runs plans with `load` on the server, as `arrange` and then `plant` change them, until each invariant is broken.
/// The checks do not see what `plant` did, and without it the same schedule has to pass.
fn notices(expected: &[Invariant], mode: Mode, load: Load, arrange: fn(&mut Plan), plant: fn(&mut Plan)) {
    let mut unnoticed = expected.to_vec();
    for seed in 0..300 {
        let mut plan = Plan::with_loads(seed, mode, Some([LIGHT, load]));
        arrange(&mut plan);
        let mut faulty = plan.clone();
        plant(&mut faulty);
        let (findings, before) = (check(&plan, &run(&faulty)), unnoticed.len());
        unnoticed.retain(|invariant| findings.iter().all(|finding| finding.0 != *invariant));
        if unnoticed.len() < before {
            assert_eq!(check(&plan, &run(&plan)), [], "seed {seed}, without the fault");
        }
        if unnoticed.is_empty() {
            return;
        }
    }
    panic!("{unnoticed:?} noticed nothing");
}

/// A server that sends all of its script, to a client that reads all of it.
fn undisturbed(plan: &mut Plan) {
    for side in &mut plan.sides {
        (side.script.drop_after, side.script.drop_reader_after, side.script.relays) = (None, None, false);
        (side.script.reading_pause, side.link.fault) = (Duration::ZERO, Fault::None);
        side.script.ending = Ending::AfterThePeer(crate::script::Closing::Sink);
        side.script.style = Style::Halves;
        (side.link.hiccups, side.link.largest_move) = (0.0, BOTTOMLESS);
    }
    plan.sides[1].script.steps.0.iter_mut().for_each(|step| {
        step.patience = usize::MAX;
        if let Action::Message(_, way) = &mut step.action {
            *way = Way::Feed;
        }
    });
}

#[test]
fn a_link_that_lies() {
    let lies: [(&[Invariant], fn(&mut Plan)); 4] = [
        (&[Invariant::Ends], |plan| plan.sides[1].link.fault = Fault::LoseWakeUps),
        (&[Invariant::Received, Invariant::Errors], |plan| plan.sides[1].link.fault = Fault::FlipBit),
        (&[Invariant::Promises], |plan| plan.sides[1].link.fault = Fault::PretendToFlush),
        (&[Invariant::LastWords], |plan| plan.sides[1].link.fault = Fault::HideRefusals),
    ];
    for (expected, plant) in lies {
        notices(expected, Mode::Untimed, LIGHT, |_| {}, plant);
    }
}

#[test]
fn frames_that_are_too_long() {
    notices(&[Invariant::Wire], Mode::Untimed, LIGHT, |_| {}, |plan| plan.sides[1].settings.fragment_size = 1000);
}

#[test]
fn a_queue_that_lets_one_source_keep_the_others_out() {
    let narrow: fn(&mut Plan) = |plan| {
        undisturbed(plan);
        let [client, server] = &mut plan.sides;
        (server.settings.write_queue_size, server.settings.fragment_size, plan.is_compressed) =
            (100, usize::MAX, false);
        (server.link.capacity, server.link.pace) = (4096, Some(millis(1)));
        client.script.steps.0.insert(0, crate::script::Step { action: Action::Ping(vec![99]), patience: usize::MAX });
    };
    let endless: fn(&mut Plan) = |plan| plan.sides[1].settings.write_queue_size = BOTTOMLESS;
    let run = Load::Run { count: 60, len: 1000, pause: Duration::ZERO };
    notices(&[Invariant::BroadcastsTurn, Invariant::PongsTurn], Mode::Untimed, run, narrow, endless);
    notices(
        &[Invariant::ApplicationsTurn],
        Mode::Untimed,
        Load::Broadcasts { count: 20, len: 10_000 },
        narrow,
        endless,
    );
}

#[test]
fn a_task_that_never_has_to_yield() {
    let wide: fn(&mut Plan) = |plan| {
        undisturbed(plan);
        (plan.sides[1].link.capacity, plan.sides[1].link.pace, plan.is_compressed) = (BOTTOMLESS, None, false);
    };
    let burst = Load::Run { count: 2600, len: 5, pause: Duration::ZERO };
    notices(&[Invariant::ShortPolls], Mode::Untimed, burst, wide, |plan| plan.is_unconstrained = true);
}

#[test]
fn deadlines_that_are_not_the_documented_ones() {
    let scales: [(&[Invariant], fn(&mut Plan)); 3] = [
        (&[Invariant::SteadyPeer], |plan| plan.sides[0].settings.deadlines = Deadlines::Scaled(1)),
        (&[Invariant::NotEarly], |plan| plan.sides[0].settings.deadlines = Deadlines::Scaled(95)),
        (&[Invariant::NotLate, Invariant::Heartbeats], |plan| {
            plan.sides[0].settings.deadlines = Deadlines::Scaled(105)
        }),
    ];
    for (expected, plant) in scales {
        notices(expected, Mode::Timed, LIGHT, |plan| plan.sides[0].settings.deadlines = Deadlines::Default, plant);
    }
}
