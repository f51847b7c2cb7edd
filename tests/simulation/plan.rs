//! All that a seed chooses before a schedule runs.

use std::time::Duration;

use halyard_ws::Role;
use rand::prelude::*;

use crate::Random;
use crate::clock::{millis, secs};
use crate::link::{BOTTOMLESS, Fault, Shape};
use crate::script::{Closing, Ending, Load, Script, Style};
use crate::settings::{Deadlines, Settings};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mode {
    /// Every deadline is out of reach, so a lost wake-up is a hang.
    Untimed,
    /// The default deadlines, with peers that are slow but steady, or dead.
    Timed,
}

#[derive(Clone, Debug)]
pub struct Plan {
    pub seed: u64,
    pub mode: Mode,
    pub is_compressed: bool,
    /// Takes the tasks' cooperative budget away, to show that the checks notice.
    pub is_unconstrained: bool,
    /// The client and the server.
    pub sides: [Side; 2],
}

#[derive(Clone, Debug)]
pub struct Side {
    pub settings: Settings,
    pub script: Script,
    /// The direction that it writes to.
    pub link: Shape,
}

impl Plan {
    pub fn new(seed: u64, mode: Mode) -> Self {
        Self::with_loads(seed, mode, None)
    }

    pub fn with_loads(seed: u64, mode: Mode, loads: Option<[Load; 2]>) -> Self {
        let rng = &mut Random::seed_from_u64(2 * seed + mode as u64);
        let mut styles = [(); 2].map(|()| Style::choose(rng));
        // Two peers that both write before they read block each other, as on any socket.
        if styles.iter().all(|style| style.is_sequential()) {
            styles[rng.random_range(0..2)] = Style::Halves;
        }
        let loads = loads.unwrap_or_else(|| [(); 2].map(|()| Load::choose(rng, mode == Mode::Timed)));
        let mut client = Side::choose(rng, mode, Role::Client, styles[0], loads[0]);
        let mut server = Side::choose(rng, mode, Role::Server, styles[1], loads[1]);
        client.suit(rng, mode, &server);
        server.suit(rng, mode, &client);
        // A server waits for a subscriber that reads briskly, so here nobody may be closed as lagging.
        let client_keeps_up = client.script.always_reads() && client.script.reading_pause.is_zero();
        if client_keeps_up && server.script.style != Style::Bytes && rng.random_bool(0.3) {
            server.script.relays = true;
            server.settings.fragment_size = server.settings.fragment_size.max(client.volume() / 600);
            server.link = Shape::choose(rng, client.volume() + server.volume(), &[]);
            client.settings.max_message_size = client.settings.max_message_size.max(client.longest());
        }
        let mut sides = [client, server];
        let is_dying = mode == Mode::Timed && rng.random_bool(0.3);
        for side in &mut sides {
            let after = rng.random_range(0..side.volume()) >> rng.random_range(0..4);
            if is_dying && rng.random_bool(0.8) {
                side.link.fault = Fault::Silence { after };
            } else if rng.random_bool(0.07) {
                side.link.fault = Fault::Cut { after, reset: rng.random() };
            }
        }
        Self { seed, mode, is_compressed: rng.random() && cfg!(feature = "deflate"), is_unconstrained: false, sides }
    }

    /// The same plan in halves that read briskly and send all of their script, on a link that stays whole.
    pub fn undisturbed(mut self) -> Self {
        for Side { script, link, settings } in &mut self.sides {
            (script.style, script.ending) = (Style::Halves, Ending::AfterThePeer(Closing::Close));
            (script.drop_after, script.drop_reader_after, script.relays) = (None, None, false);
            (script.reading_pause, link.fault) = (Duration::ZERO, Fault::None);
            script.steps.0.iter_mut().for_each(|step| step.patience = usize::MAX);
            settings.max_message_size = usize::MAX;
        }
        self
    }

    /// The same plan in the hixie protocol, which has no compression and no byte stream.
    #[cfg(feature = "hixie")]
    pub fn over_hixie(mut self) -> Self {
        self.is_compressed = false;
        for Side { script, settings, .. } in &mut self.sides {
            settings.is_hixie = true;
            script.keep_to_text();
            if script.style == Style::Bytes {
                script.style = Style::Halves;
            }
        }
        self
    }

    /// The same plan on a link that never makes a task wait.
    pub fn on_wide_links(mut self) -> Self {
        for Side { link, .. } in &mut self.sides {
            (link.capacity, link.largest_move, link.hiccups, link.pace) = (BOTTOMLESS, BOTTOMLESS, 0.0, None);
        }
        self
    }
}

impl Side {
    pub fn longest(&self) -> usize {
        self.script.lengths().max().unwrap()
    }

    fn choose(rng: &mut Random, mode: Mode, role: Role, style: Style, load: Load) -> Self {
        let may_beat = style != Style::Bytes && !style.is_sequential();
        let (deadlines, paces) = match mode {
            Mode::Untimed => (Deadlines::OutOfReach, [0, 0, 1]),
            Mode::Timed if may_beat && rng.random_bool(0.1) => (Deadlines::Heartbeat, [0, 50, 1000]),
            Mode::Timed => (Deadlines::Default, [0, 50, 1000]),
        };
        let settings = Settings::choose(rng, role, deadlines, load.longest());
        let script = Script::choose(rng, style, load, &settings);
        let link = Shape::choose(rng, volume(&script, &settings), &paces.map(millis));
        Self { settings, script, link }
    }

    /// Makes the choices that depend on the peer.
    fn suit(&mut self, rng: &mut Random, mode: Mode, peer: &Self) {
        if !peer.script.always_reads() {
            self.script.drop_reader_after = None;
        }
        if rng.random_bool(0.3) {
            self.settings.max_message_size = peer.longest();
        }
        self.script.read_size = (1 + peer.volume() / 100) << rng.random_range(0..8);
        let mut reads = peer.script.lengths().count();
        if self.script.style == Style::Bytes {
            reads += peer.volume() / self.script.read_size.min(peer.settings.fragment_size).min(peer.link.capacity);
            reads += 2 * peer.volume() / peer.link.largest_move;
        }
        // A steady reader is behind by far more than keepalive's wait, but never leaves a full link unread for long.
        let longest_backlog = if peer.link.capacity == BOTTOMLESS { secs(300) } else { secs(30) };
        let pauses = if mode == Mode::Timed { [0, 0, 60, 1000, 3000] } else { [0, 0, 0, 0, 1] };
        let pause = millis(*pauses.choose(rng).unwrap()).min(longest_backlog / reads as u32);
        self.script.reading_pause = Duration::from_millis(pause.as_millis() as u64);
    }

    fn volume(&self) -> usize {
        volume(&self.script, &self.settings)
    }
}

/// About how many bytes a script puts on the wire without compression.
fn volume(script: &Script, settings: &Settings) -> usize {
    script.lengths().map(|len| len + 6 * (1 + len / settings.fragment_size)).sum()
}
