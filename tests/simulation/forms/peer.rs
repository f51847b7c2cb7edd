//! A peer that acts only on the ticks of a clock, and before any task that wakes at the same instant. What it does
//! therefore cannot depend on how often a form yields.

use std::collections::VecDeque;
use std::fmt;
use std::time::Duration;

use futures_util::FutureExt;
use halyard_ws::{Message, Role};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::task::coop;

use super::script::{Script, label};
use crate::clock::millis;
use crate::link::End;
use crate::wire::{CLOSE, PING, PONG, Wire};

/// No deadline is a multiple of it, so none falls on the tick of an act.
pub const TICK: Duration = millis(170);

#[derive(Clone, Debug)]
pub struct Conduct {
    /// Each with its tick, in order.
    pub acts: Vec<(u32, Act)>,
    pub ticks_between_reads: u32,
    /// In ticks, from when it has read our Close.
    pub answers_close_after: Option<u32>,
    /// It keeps the transport open after the closing handshake.
    pub stays_after_closing: bool,
}

#[derive(Clone)]
pub enum Act {
    Message(Message),
    /// Some bytes of a message's frame, and then no more.
    StartOf(Message, u16),
    Ping(u8),
    Close(u16),
    /// It also ends its output, so that nobody lingers for it.
    BreakProtocol,
    /// It goes on reading.
    EndOutput,
    HangUp,
    /// It reads nothing for this long.
    Stall {
        ticks: u32,
    },
}

pub struct Peer<'a> {
    script: &'a Script,
    end: Option<End>,
    acts: VecDeque<(u32, Act)>,
    read: Vec<u8>,
    controls_read: usize,
    next_read: u32,
    /// When it read our Close, and the payload.
    our_close: Option<(u32, Vec<u8>)>,
    has_said_all: bool,
    /// The tick of its Close, its fault or the end of its output.
    pub ended_at: Option<u32>,
    pub last_wrote_at: u32,
}

impl Conduct {
    pub fn does(&self, is_it: impl Fn(&Act) -> bool) -> bool {
        self.acts.iter().any(|(_, act)| is_it(act))
    }

    pub fn messages(&self) -> impl Iterator<Item = &Message> {
        self.acts.iter().filter_map(|(_, act)| if let Act::Message(message) = act { Some(message) } else { None })
    }
}

impl Default for Conduct {
    fn default() -> Self {
        Self { acts: Vec::new(), ticks_between_reads: 1, answers_close_after: Some(0), stays_after_closing: false }
    }
}

impl<'a> Peer<'a> {
    pub fn new(script: &'a Script, end: End) -> Self {
        Self {
            script,
            end: Some(end),
            acts: script.peer.acts.iter().cloned().collect(),
            read: Vec::new(),
            controls_read: 0,
            next_read: 0,
            our_close: None,
            has_said_all: false,
            ended_at: None,
            last_wrote_at: 0,
        }
    }

    pub fn tick(&mut self, tick: u32) {
        while self.acts.front().is_some_and(|(at, _)| *at <= tick) {
            let (_, act) = self.acts.pop_front().unwrap();
            self.act(tick, act);
        }
        if tick >= self.next_read {
            self.next_read = tick + self.script.peer.ticks_between_reads;
            self.read(tick);
        }
        let Some((read_at, payload)) = self.our_close.clone() else { return };
        if self.script.peer.answers_close_after.is_some_and(|ticks| tick >= read_at + ticks) {
            self.write_last(tick, &self.frame(CLOSE, &payload));
        }
        if self.has_said_all && !self.script.peer.stays_after_closing {
            self.end = None;
        }
    }

    fn act(&mut self, tick: u32, act: Act) {
        match act {
            Act::Message(message) => self.write(tick, &self.data_frame(&message)),
            Act::StartOf(message, len) => {
                let frame = self.data_frame(&message);
                self.write(tick, &frame[..usize::from(len) % frame.len()]);
                self.has_said_all = true;
            }
            Act::Ping(payload) => self.write(tick, &self.frame(PING, &[payload])),
            Act::Close(code) => self.write_last(tick, &self.frame(CLOSE, &code.to_be_bytes())),
            Act::BreakProtocol => {
                self.write(tick, &self.frame(3, &[]));
                self.act(tick, Act::EndOutput);
            }
            Act::EndOutput => {
                self.write_last(tick, &[]);
                self.end.as_mut().and_then(|end| at_once(end.shutdown()));
            }
            Act::HangUp => {
                self.ended_at.get_or_insert(tick);
                self.end = None;
            }
            Act::Stall { ticks } => self.next_read = tick + ticks,
        }
    }

    fn read(&mut self, tick: u32) {
        let (Some(end), before) = (&mut self.end, self.read.len()) else { return };
        while matches!(at_once(end.read_buf(&mut self.read)), Some(Ok(1..))) {}
        if self.read.len() == before {
            return;
        }
        let wire = Wire::decode(&self.read, &self.script.settings, self.script.is_compressed).unwrap_or_default();
        for control in wire.controls.into_iter().skip(self.controls_read) {
            self.controls_read += 1;
            match control.opcode {
                PING => self.write(tick, &self.frame(PONG, &control.payload)),
                CLOSE => self.our_close = Some((tick, control.payload)),
                _ => {}
            }
        }
    }

    fn write(&mut self, tick: u32, bytes: &[u8]) {
        if let Some(end) = self.end.as_mut().filter(|_| !self.has_said_all) {
            // It fails only if the connection has let go of the transport.
            let _ = at_once(end.write_all(bytes)).expect("the peer's direction has no bound");
            self.last_wrote_at = tick;
        }
    }

    fn write_last(&mut self, tick: u32, bytes: &[u8]) {
        self.write(tick, bytes);
        self.has_said_all = true;
        self.ended_at.get_or_insert(tick);
    }

    fn data_frame(&self, message: &Message) -> Vec<u8> {
        self.frame(if message.as_text().is_some() { 1 } else { 2 }, message.as_bytes())
    }

    fn frame(&self, opcode: u8, payload: &[u8]) -> Vec<u8> {
        let key: &[u8] = if self.script.settings.role == Role::Server { &[1, 2, 3, 4] } else { &[] };
        let mut frame = vec![128 | opcode, payload.len().min(126) as u8 | if key.is_empty() { 0 } else { 128 }];
        if payload.len() >= 126 {
            frame.extend(u16::try_from(payload.len()).unwrap().to_be_bytes());
        }
        frame.extend(key);
        frame.extend(payload.iter().enumerate().map(|(index, byte)| byte ^ key.get(index % 4).unwrap_or(&0)));
        frame
    }
}

fn at_once<F: Future>(call: F) -> Option<F::Output> {
    coop::unconstrained(call).now_or_never()
}

impl fmt::Debug for Act {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Message(message) => f.write_str(&label(message)),
            Self::StartOf(message, _) => write!(f, "StartOf {}", label(message)),
            Self::Ping(_) => f.write_str("Ping"),
            Self::Close(code) => write!(f, "Close {code}"),
            Self::BreakProtocol => f.write_str("BreakProtocol"),
            Self::EndOutput => f.write_str("EndOutput"),
            Self::HangUp => f.write_str("HangUp"),
            Self::Stall { ticks } => write!(f, "Stall for {ticks}"),
        }
    }
}
