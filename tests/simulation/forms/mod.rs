//! One script of calls through every form of a connection, against a peer that is none of the library's code.
//!
//! A seed makes a [`script`]. Each form [`run`]s it through its [`handles`] against the same [`peer`], and [`compare`]
//! holds what came of it against what came of it on a whole connection, apart from the allowed [`differences`].

mod compare;
mod differences;
mod fast_paths;
mod handles;
mod peer;
mod run;
mod script;

use compare::{compare, keeps_the_rules};
use differences::is_comparable;
use handles::Form;
use run::{Outcome, run};
use script::{Call, Ending, Script};

use crate::seeds;

#[test]
fn every_form_gives_the_same() {
    let (mut runs, mut compared) = (0, [0; Form::ALL.len()]);
    sweep(seeds(150).map(Script::new), |script| {
        let (whole, mut findings) = (run(script, Form::Whole), Vec::new());
        runs += 1;
        for (form, compared) in Form::ALL.into_iter().zip(&mut compared) {
            let seen = run(script, form);
            let mut verdict = keeps_the_rules(script, &seen);
            if verdict.is_ok() && is_comparable(script, &whole, &seen) {
                *compared += 1;
                verdict = compare(script, &whole, &seen);
            }
            findings.extend(verdict.err().map(|finding| format!("{form:?}: {finding}")));
        }
        findings
    });
    // The allowed differences must not become a way around the comparison.
    let counts: Vec<_> = Form::ALL.into_iter().zip(compared).collect();
    assert!(runs < 100 || compared.iter().all(|count| *count > runs / 8), "of {runs} scripts: {counts:?}");
}

#[test]
fn a_form_that_differs_is_noticed() {
    let mut script = Script::calm(0);
    script.calls = vec![Call::Publish(vec![1; 5].into()), Call::Send(vec![2; 5].into()), Call::Recv { ticks: 1 }];
    script.ending = Ending::Close(1000);
    let whole = run(&script, Form::Whole);
    let plants: [fn(&mut run::Seen); 5] = [
        |seen| seen.answers[1].outcome = Outcome::Failed("planted".into()),
        |seen| seen.answers[2].at *= 2,
        |seen| seen.frames.swap(0, 1),
        |seen| drop(seen.frames.pop()),
        |seen| seen.closing.as_mut().unwrap().at += peer::TICK * 100,
    ];
    for form in Form::ALL {
        assert_eq!(compare(&script, &whole, &run(&script, form)), Ok(()), "{form:?}");
        for (index, plant) in plants.iter().enumerate() {
            let mut seen = run(&script, form);
            plant(&mut seen);
            assert!(compare(&script, &whole, &seen).is_err(), "{form:?}: fault {index} went unnoticed");
        }
    }
}

/// Stops at the first script with findings, and shows it. With `KEEP_GOING` set, it lists the findings of all.
fn sweep(scripts: impl Iterator<Item = Script>, mut judge: impl FnMut(&Script) -> Vec<String>) {
    let (keeps_going, mut failures) = (std::env::var_os("KEEP_GOING").is_some(), 0);
    for script in scripts {
        let findings = judge(&script);
        assert!(keeps_going || findings.is_empty(), "seed {}: {findings:#?}\n{script:?}", script.seed);
        findings.iter().for_each(|finding| println!("seed {}: {finding}", script.seed));
        failures += usize::from(!findings.is_empty());
    }
    assert_eq!(failures, 0, "scripts with findings");
}
