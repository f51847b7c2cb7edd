//! Runs of small, plain messages, which take the fast paths, against the same calls on the general path.

use rand::prelude::*;

use super::compare::{compare, keeps_the_rules, messages, same};
use super::differences::is_comparable;
use super::handles::Form;
use super::peer::Act;
use super::run::{Seen, run};
use super::script::{Call, Script};
use super::sweep;
use crate::payloads::{Content, Payloads};
use crate::settings::Deadlines;
use crate::{Random, seeds};

/// What comes up in the middle of a run.
#[derive(Clone, Copy, PartialEq)]
enum Due {
    Nothing,
    Broadcast,
    Shutdown,
    Deadline,
    Ping,
    SpentBudget,
}

#[test]
fn with_nothing_due() {
    agree(Due::Nothing);
}

#[test]
fn with_a_broadcast_due() {
    agree(Due::Broadcast);
}

#[test]
fn with_a_shutdown_due() {
    agree(Due::Shutdown);
}

#[test]
fn with_a_deadline_due() {
    agree(Due::Deadline);
}

#[test]
fn with_a_ping_due() {
    agree(Due::Ping);
}

#[test]
fn with_the_budget_spent() {
    agree(Due::SpentBudget);
}

fn agree(due: Due) {
    sweep(seeds(if due == Due::SpentBudget { 6 } else { 25 }).map(|seed| script(seed, due)), |script| {
        let general = run(script, Form::WholePrepared);
        let judge = |form: Form| {
            let seen = run(script, form);
            keeps_the_rules(script, &seen)?;
            if is_comparable(script, &general, &seen) {
                compare(script, &general, &seen)?;
            }
            yields_alike(script, &general, &seen)
        };
        let forms = [Form::WholeUncompressed, Form::Whole, Form::WholeByTraits, Form::Halves, Form::Spawned];
        let findings = forms.map(|form| judge(form).map_err(|finding| format!("{form:?}: {finding}")));
        findings.into_iter().chain([broadcasts_are_messages(script, &general)]).filter_map(Result::err).collect()
    });
}

/// A task whose budget is spent gets no further on a fast path.
fn yields_alike(script: &Script, general: &Seen, seen: &Seen) -> Result<(), String> {
    let Some(spent) = script.calls.iter().position(|call| matches!(call, Call::Spend)) else { return Ok(()) };
    let streak = |seen: &Seen| seen.answers[spent + 1..].iter().take_while(|answer| !answer.has_yielded).count();
    let (expected, found) = (streak(general), streak(seen));
    ensure!(expected < script.calls.len() - spent - 1, "the general path never yielded");
    // The task of a spawned connection pays for the decoding.
    let most = if seen.form.is_spawned() { 2 * expected } else { expected };
    ensure!(found <= most, "{found} calls passed with no budget, for {expected}");
    Ok(())
}

/// A plain broadcast is on the wire what a prepared message would be in its place.
fn broadcasts_are_messages(script: &Script, published: &Seen) -> Result<(), String> {
    let feed = |call: &Call| if let Call::Publish(message) = call { Call::Feed(message.clone()) } else { call.clone() };
    let fed = run(&Script { calls: script.calls.iter().map(feed).collect(), ..script.clone() }, Form::WholePrepared);
    same("with broadcasts, message", &messages(published), &messages(&fed))?;
    same("with broadcasts, the count of bytes", &[published.log.bytes.len()], &[fed.log.bytes.len()])
}

/// The application works through a burst that has arrived, or writes one, or both.
fn script(seed: u64, due: Due) -> Script {
    let (rng, mut script) = (&mut Random::seed_from_u64(!seed), Script::calm(seed));
    let mut payloads = Payloads::new(b'a', true);
    let mut message = |rng: &mut Random| {
        let (content, len) = (Content::choose(rng), *[3, 5, 20, 20, 20, 125, 126, 1023, 1024].choose(rng).unwrap());
        payloads.next(rng, content, if due == Due::SpentBudget { 5 } else { len })
    };
    let rounds = if due == Due::SpentBudget { 600 } else { 40 };
    let moment = rng.random_range(1..30);
    let (reads, writes) = *[(true, false), (true, true), (false, true)].choose(rng).unwrap();
    let flushes = rng.random_bool(0.3);
    let ticks = match due {
        Due::Broadcast => 1,
        Due::Deadline => 9,
        Due::SpentBudget => 0,
        _ => rng.random_range(0..2),
    };
    // This leaves the rest of the burst at hand, also for an application that then only writes.
    script.calls.extend(rng.random_bool(0.5).then_some(Call::Recv { ticks: 1 }));
    script.peer.acts.push((0, Act::Message(message(rng))));
    for round in 0..rounds {
        if round == moment {
            match due {
                Due::Broadcast => script.calls.extend((0..rng.random_range(1..9)).map(|_| Call::Publish(message(rng)))),
                Due::Shutdown => script.calls.push(Call::Shutdown),
                Due::Ping => script.peer.acts.push((0, Act::Ping(0))),
                Due::SpentBudget => script.calls.push(Call::Spend),
                Due::Nothing | Due::Deadline => {}
            }
        }
        script.peer.acts.push((0, Act::Message(message(rng))));
        script.calls.extend(reads.then_some(Call::Recv { ticks: 1 }));
        script.calls.extend(writes.then(|| if flushes { Call::Send(message(rng)) } else { Call::Feed(message(rng)) }));
        script.calls.extend((ticks > 0).then_some(Call::Away { ticks }));
    }
    match due {
        Due::Shutdown => script.settings.role = halyard_ws::Role::Server,
        Due::Deadline => script.settings.deadlines = Deadlines::Default,
        _ => {}
    }
    script
}
