//! Runs a script in one form, and notes all that the application and the peer can see.

use std::cell::Cell;
use std::fmt;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use halyard_ws::broadcast::{Hub, Subscription};
use halyard_ws::http::HeaderMap;
use halyard_ws::{Error, Message, Server};
use rand::prelude::*;
use tokio::sync::oneshot;
use tokio::task::{LocalSet, spawn_local};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::handles::{Form, Handles, TOPIC};
use super::peer::{Peer, TICK};
use super::script::{Call, Ending, Script, label};
use crate::Random;
use crate::clock::{Clock, lock, millis};
use crate::link::{self, End, Log, SharedPipe, link};
use crate::settings::agreement;
use crate::tasks::spend;
use crate::wire::{CLOSE, PING, Wire};

/// The application's timers end this long after a tick, where neither an act nor a deadline falls.
const PHASE: Duration = millis(25);

/// Far beyond any script.
const MOST_TICKS: u32 = 30_000;

pub struct Seen {
    pub form: Form,
    /// One for each call.
    pub answers: Vec<Answer>,
    pub closing: Option<Answer>,
    /// The reads after the close, up to the first that gave no message.
    pub rest: Vec<Answer>,
    pub frames: Vec<Frame>,
    pub log: Log,
    /// When the peer's input ended, by a Close or otherwise.
    pub peer_ended_at: Option<Duration>,
    pub peer_last_wrote_at: Duration,
    pub breakdown: Option<String>,
}

#[derive(Clone, Debug)]
pub struct Answer {
    pub outcome: Outcome,
    pub began_at: Duration,
    pub at: Duration,
    pub has_yielded: bool,
    /// The transport was written to during the call, or had refused the write before it.
    pub was_writing: bool,
}

#[derive(Clone, PartialEq)]
pub enum Outcome {
    Done,
    Got(Message),
    Cancelled,
    End,
    Failed(String),
}

/// A message or a control frame that the transport took whole.
#[derive(Clone, Debug, PartialEq)]
pub struct Frame {
    pub content: Content,
    pub len: usize,
    pub at: Duration,
}

#[derive(Clone, PartialEq)]
pub enum Content {
    Message(Message),
    Ping,
    Pong(Vec<u8>),
    Close(u16),
}

struct Application {
    clock: Arc<Clock>,
    pipe: SharedPipe,
    hub: Hub,
    server: Option<Server>,
    subscription: Option<Subscription>,
}

/// What the application hands back. The handles are there if the runtime is to end. The subscription outlives
/// them, since its broadcasts would end with it.
type Report = (Vec<Answer>, Option<Answer>, Vec<Answer>, Option<Handles>, Option<Subscription>);

pub fn run(script: &Script, form: Form) -> Seen {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
    let (report, peer, pipe, breakdown) = LocalSet::new().block_on(&runtime, async {
        let (start, clock) = (Instant::now(), Arc::new(Clock::start()));
        let [near, far] = link(&mut Random::seed_from_u64(script.seed), &clock, script.links.clone());
        let (pipe, mut peer, (done, mut finished)) =
            (near.outgoing.clone(), Peer::new(script, far), oneshot::channel());
        spawn_local(perform(script.clone(), form, near, clock.clone(), done));
        let (mut report, mut breakdown) = (None, Some("the script hangs".to_owned()));
        for tick in 0..MOST_TICKS {
            peer.tick(tick);
            let mut next = pin!(sleep_until(start + TICK * (tick + 1)));
            if report.is_none() {
                tokio::select! {
                    biased;
                    () = &mut next => continue,
                    outcome = &mut finished => report = Some(outcome.ok()),
                }
            }
            if matches!(script.ending, Ending::RuntimeEnds { .. }) || lock(&pipe).log.dropped_at.is_some() {
                breakdown = report.as_ref().unwrap().is_none().then(|| "a call panicked".to_owned());
                break;
            }
            next.await;
        }
        clock.stop();
        (report.flatten(), peer, pipe, breakdown)
    });
    let (answers, closing, rest, mut handles, _subscription) = report.unwrap_or_default();
    drop(handles.take_if(|_| script.ending == Ending::RuntimeEnds { drops_first: true }));
    drop(runtime);
    drop(handles);
    let log = std::mem::take(&mut lock(&pipe).log);
    let wire = Wire::decode(&log.bytes, &script.settings, script.is_compressed);
    Seen {
        form,
        answers,
        closing,
        rest,
        breakdown: breakdown.or(wire.as_ref().err().cloned()),
        frames: frames(wire.unwrap_or_default(), &log),
        log,
        peer_ended_at: peer.ended_at.map(|tick| TICK * tick),
        peer_last_wrote_at: TICK * peer.last_wrote_at,
    }
}

async fn perform(script: Script, form: Form, end: End, clock: Arc<Clock>, done: oneshot::Sender<Report>) {
    let settings = &script.settings;
    let headers = if script.is_compressed { agreement(settings, settings) } else { HeaderMap::new() };
    let (pipe, hub, (mut ws, server)) = (end.outgoing.clone(), Hub::new(), settings.adopt(end, &headers));
    let publishes = script.calls.iter().any(|call| matches!(call, Call::Publish(_)));
    let subscription = (publishes && !form.subscribes_late()).then(|| ws.subscribe(&hub, TOPIC));
    let mut app = Application { clock, pipe, hub, server, subscription };
    let mut handles = Handles::new(ws, form, &script);
    let (mut answers, mut closing, mut rest) = (Vec::new(), None, Vec::<Answer>::new());
    for call in &script.calls {
        if matches!(call, Call::Publish(_)) && app.subscription.is_none() {
            app.subscription = Some(handles.subscribe(&app.hub));
        }
        answers.push(app.note(app.call(&mut handles, call)).await);
    }
    if let Ending::Close(code) = script.ending {
        closing = Some(app.note(handles.close(code).map(Outcome::from)).await);
        while form.reads_after_closing() && rest.last().is_none_or(|last| matches!(last.outcome, Outcome::Got(_))) {
            rest.push(app.note(app.call(&mut handles, &Call::Recv { ticks: 1000 })).await);
        }
    }
    if matches!(script.ending, Ending::RuntimeEnds { .. }) {
        let _ = done.send((answers, closing, rest, Some(handles), app.subscription));
        return std::future::pending().await;
    }
    let _ = done.send((answers, closing, rest, None, app.subscription));
    if script.ending == Ending::Panic {
        // Unlike `panic!`, this prints nothing.
        std::panic::resume_unwind(Box::new(()));
    }
}

impl Application {
    async fn call(&self, handles: &mut Handles, call: &Call) -> Outcome {
        match call {
            Call::Send(message) => return handles.send(message.clone()).await.into(),
            Call::Feed(message) => return handles.feed(message.clone()).await.into(),
            Call::Flush => return handles.flush().await.into(),
            Call::Recv { ticks } => {
                return match timeout(self.time_for(*ticks), handles.recv()).await {
                    Ok(Some(Ok(message))) => Outcome::Got(message),
                    Ok(Some(Err(error))) => Err(error).into(),
                    Ok(None) => Outcome::End,
                    Err(_) => Outcome::Cancelled,
                };
            }
            Call::Publish(message) => drop(self.hub.publish(TOPIC, message.clone())),
            Call::Shutdown => drop(self.server.as_ref().unwrap().shutdown().now_or_never()),
            Call::Away { ticks } => sleep(self.time_for(*ticks)).await,
            Call::Spend => spend(128),
        }
        Outcome::Done
    }

    async fn note(&self, call: impl Future<Output = Outcome>) -> Answer {
        let (began_at, polls, mut call) = (self.clock.now(), Cell::new(0), pin!(call));
        let (writes, was_refused) = {
            let writes = &lock(&self.pipe).log.writes;
            (writes.len(), writes.last().is_some_and(|write| write.answer == link::Answer::Full))
        };
        let outcome = poll_fn(|cx| {
            self.clock.begin_poll();
            polls.set(polls.get() + 1);
            call.as_mut().poll(cx)
        })
        .await;
        let was_writing = was_refused || lock(&self.pipe).log.writes.len() > writes;
        Answer { outcome, began_at, at: self.clock.now(), has_yielded: polls.get() > 1, was_writing }
    }

    fn time_for(&self, ticks: u32) -> Duration {
        let now = self.clock.now();
        TICK * ((now.as_millis() / TICK.as_millis()) as u32 + ticks) + PHASE - now
    }
}

fn frames(wire: Wire, log: &Log) -> Vec<Frame> {
    let messages = wire.messages.into_iter().map(|written| (written.span, Content::Message(written.message)));
    let controls = wire.controls.into_iter().map(|control| {
        let content = match control.opcode {
            CLOSE => Content::Close(control.payload.first_chunk().map_or(1005, |code| u16::from_be_bytes(*code))),
            PING => Content::Ping,
            _ => Content::Pong(control.payload),
        };
        (control.span, content)
    });
    let mut frames: Vec<_> = messages.chain(controls).collect();
    frames.sort_by_key(|(span, _)| span.end);
    frames.into_iter().map(|(span, content)| Frame { content, len: span.len(), at: log.taken_at(span.end) }).collect()
}

impl From<Result<(), Error>> for Outcome {
    fn from(result: Result<(), Error>) -> Self {
        match result {
            Ok(()) => Self::Done,
            Err(Error::Io(error)) => Self::Failed(format!("{:?}", error.kind())),
            Err(error) => Self::Failed(format!("{error:?}")),
        }
    }
}

impl fmt::Debug for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Done => f.write_str("Ok"),
            Self::Got(message) => f.write_str(&label(message)),
            Self::Cancelled => f.write_str("nothing"),
            Self::End => f.write_str("None"),
            Self::Failed(error) => f.write_str(error),
        }
    }
}

impl fmt::Debug for Content {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Message(message) => f.write_str(&label(message)),
            Self::Ping => f.write_str("Ping"),
            Self::Pong(payload) => write!(f, "Pong {payload:?}"),
            Self::Close(code) => write!(f, "Close {code}"),
        }
    }
}
