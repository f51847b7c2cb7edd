//! What must hold after every schedule.

mod deadlines;
mod delivery;
mod endpoint;
mod turns;

use endpoint::Endpoint;

use crate::plan::Plan;
use crate::run::Outcome;
use crate::wire::Wire;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Invariant {
    /// Nothing hangs, spins or panics.
    Ends,
    /// The wire is well-formed, and carries what was sent.
    Wire,
    Order,
    Received,
    Promises,
    LastWords,
    Secrets,
    Errors,
    ApplicationsTurn,
    BroadcastsTurn,
    PongsTurn,
    ShortPolls,
    SteadyPeer,
    NotEarly,
    NotLate,
    Heartbeats,
}

/// Judges the first endpoint, whose peer is the second.
type Check = fn(&Endpoint, &Endpoint) -> Result<(), String>;

const CHECKS: [(Invariant, Check); 14] = [
    (Invariant::Order, delivery::order),
    (Invariant::Received, delivery::received),
    (Invariant::Promises, delivery::promises),
    (Invariant::LastWords, delivery::last_words),
    (Invariant::Secrets, delivery::secrets),
    (Invariant::Errors, delivery::errors),
    (Invariant::ApplicationsTurn, turns::application),
    (Invariant::BroadcastsTurn, turns::broadcasts),
    (Invariant::PongsTurn, turns::pongs),
    (Invariant::ShortPolls, turns::polls),
    (Invariant::SteadyPeer, deadlines::steady),
    (Invariant::NotEarly, deadlines::not_early),
    (Invariant::NotLate, deadlines::not_late),
    (Invariant::Heartbeats, deadlines::heartbeats),
];

/// Each invariant that is broken, and how.
pub fn check(plan: &Plan, outcome: &Outcome) -> Vec<(Invariant, String)> {
    if let Some(breakdown) = &outcome.breakdown {
        return vec![(Invariant::Ends, breakdown.clone())];
    }
    let endpoints = [0, 1].map(|index| {
        let (side, log) = (&plan.sides[index], &outcome.logs[index]);
        let wire = if side.settings.is_hixie {
            Wire::decode_hixie(&log.bytes, log.is_shut_down)
        } else {
            Wire::decode(&log.bytes, &side.settings, plan.is_compressed)
        };
        let endpoint = wire.and_then(|wire| Endpoint::new(side, &outcome.records[index], log, wire));
        endpoint.map_err(|finding| format!("{:?}: {finding}", side.settings.role))
    });
    let (client, server) = match endpoints {
        [Ok(client), Ok(server)] => (client, server),
        [Err(finding), _] | [_, Err(finding)] => return vec![(Invariant::Wire, finding)],
    };
    let mut findings = Vec::new();
    for (own, peer) in [(&client, &server), (&server, &client)] {
        for (invariant, check) in CHECKS {
            if let Err(finding) = check(own, peer) {
                findings
                    .push((invariant, format!("{:?}, {:?}: {finding}", own.side.settings.role, own.side.script.style)));
            }
        }
    }
    findings
}
