//! Acts out a script, and keeps a record. It polls only when it is woken, so a lost wake-up is a hang.

use std::cell::{Cell, RefCell};
use std::future::{pending, poll_fn};
use std::pin::pin;
use std::rc::Rc;
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::Poll;
use std::time::Duration;

use futures_util::StreamExt;
use halyard_ws::broadcast::Hub;
use halyard_ws::{Error, Message, WebSocket};
use rand::prelude::*;
use tokio::task::{JoinError, JoinHandle, coop, spawn_local, yield_now};
use tokio::time::{Instant, sleep, sleep_until, timeout_at};

use crate::Random;
use crate::clock::{Clock, lock, secs};
use crate::handles::{Input, Output, Piece};
use crate::link::{End, Fault, SharedPipe};
use crate::payloads::LABEL_LEN;
use crate::plan::Plan;
use crate::record::{Promise, Promised, Queued, Received, Record, Sent};
use crate::script::{Action, Closing, Ending, Script, Step, Style, Way};
use crate::tasks::{Flag, spend, within};

const TOPIC: &str = "all";

thread_local! {
    /// Connections that are dropped when the thread ends.
    pub static KEPT: RefCell<Vec<WebSocket<End>>> = const { RefCell::new(Vec::new()) };
}

/// What the two applications of a schedule share.
pub struct Stage {
    pub plan: Arc<Plan>,
    pub clock: Arc<Clock>,
    pub records: [Arc<Mutex<Record>>; 2],
    pub pipes: [SharedPipe; 2],
    /// Makes a side drop everything.
    pub quits: [Flag; 2],
}

pub struct Application {
    stage: Rc<Stage>,
    side: usize,
    rng: RefCell<Random>,
    hub: Hub,
    polls: Cell<usize>,
    farewells_heard: Cell<usize>,
    /// There is no more to wait for from the peer.
    heard_all: Flag,
    /// The index of a sent message that is still in the slot of futures' sink.
    in_slot: Cell<Option<usize>>,
    /// The kind and start of a message that is being read in chunks.
    partial: Cell<Option<(bool, Vec<u8>)>>,
}

impl Application {
    pub fn new(rng: &mut Random, stage: Rc<Stage>, side: usize) -> Rc<Self> {
        Rc::new(Self {
            stage,
            side,
            rng: Random::from_rng(rng).into(),
            hub: Hub::new(),
            polls: 0.into(),
            farewells_heard: 0.into(),
            heard_all: Flag::default(),
            in_slot: None.into(),
            partial: None.into(),
        })
    }

    pub async fn run(self: Rc<Self>, mut ws: WebSocket<End>) -> Result<(), JoinError> {
        let _subscription = ws.subscribe(&self.hub, TOPIC);
        let publishing = spawn_local(self.clone().publish_all());
        let mut tasks = match self.script().style {
            Style::Halves => self.spawn_halves(ws.split()),
            Style::FuturesHalves => self.spawn_halves(StreamExt::split(ws)),
            Style::Bytes => {
                let (input, output) = tokio::io::split(ws.into_byte_stream());
                self.spawn_halves((output, input))
            }
            Style::Spawned => self.spawn_halves(ws.spawn()),
            Style::Events => {
                let events = Rc::new(RefCell::new(ws.into_events()));
                self.spawn_halves((events.clone(), events))
            }
            Style::Sequential => vec![self.spawn(self.clone().run_sequential(ws))],
            Style::FuturesSequential => vec![self.spawn(self.clone().run_futures_sequential(ws))],
            Style::Impatient => vec![self.spawn(self.clone().run_impatient(ws))],
        };
        tasks.push(publishing);
        futures_util::future::try_join_all(tasks).await.map(drop)
    }

    fn spawn_halves(
        self: &Rc<Self>,
        (mut output, mut input): (impl Output + 'static, impl Input + 'static),
    ) -> Vec<JoinHandle<()>> {
        let (writer, reader) = (self.clone(), self.clone());
        let writing = async move {
            let Some(closing) = writer.send_all(&mut output).await else { return writer.quit() };
            if writer.waits_for_the_peer() {
                poll_fn(|cx| writer.heard_all.poll(cx)).await;
            }
            writer.close(&mut output, closing).await;
        };
        let reading = async move {
            let patience = reader.script().drop_reader_after.unwrap_or(usize::MAX);
            let receiving = within(patience, reader.receive_all(&mut input));
            let outcome = tokio::select! {
                biased;
                outcome = receiving => outcome,
                () = reader.give_up_a_half_close() => None,
            };
            if outcome.is_none() {
                reader.record().has_dropped = true;
                reader.heard_all.raise();
            }
        };
        vec![self.spawn(writing), self.spawn(reading)]
    }

    /// A half-closed byte stream has no deadline, so it is for the application to give up a silent peer.
    async fn give_up_a_half_close(&self) {
        let peer = &self.stage.plan.sides[1 - self.side];
        if self.script().style != Style::Bytes || !matches!(peer.link.fault, Fault::Silence { .. }) {
            return pending().await;
        }
        sleep(secs(5000)).await;
        assert!(self.record().closing_at.is_some(), "an open byte stream outlasted a silent peer");
    }

    async fn run_sequential(self: Rc<Self>, mut ws: WebSocket<End>) {
        let Some(closing) = self.send_all(&mut ws).await else {
            if self.script().ending == Ending::DropWithTheThread {
                KEPT.with_borrow_mut(|kept| kept.push(ws));
                self.stage.quits[1 - self.side].raise();
            }
            return self.quit();
        };
        self.wait_for_the_peer(&mut ws).await;
        let is_discarding = closing == Closing::Close && self.record().end.is_none();
        self.record().has_discarded = is_discarding;
        let is_closed = self.close(&mut ws, closing).await;
        if is_discarding {
            let record = &mut *self.record();
            record.end = Some(if is_closed { Ok(()) } else { Err(record.write_errors.pop().unwrap()) });
        }
        self.come_back();
        self.receive_all(&mut ws).await;
    }

    async fn run_futures_sequential(self: Rc<Self>, ws: WebSocket<End>) {
        let (mut sink, mut stream) = StreamExt::split(ws);
        let Some(closing) = self.send_all(&mut sink).await else { return self.quit() };
        self.wait_for_the_peer(&mut stream).await;
        self.close(&mut sink, closing).await;
        self.come_back();
        self.receive_all(&mut stream).await;
    }

    async fn run_impatient(self: Rc<Self>, mut ws: WebSocket<End>) {
        for step in &self.script().steps.0 {
            if let Action::Pause(pause) = step.action {
                let until = Instant::now() + pause;
                while Instant::now() < until && self.record().end.is_none() {
                    if let Ok(next) = timeout_at(until, ws.next_piece(self.random(), 0)).await {
                        self.digest(next).await;
                    }
                }
                sleep_until(until).await;
            } else {
                self.perform(&mut ws, step).await;
                self.receive(&mut ws, 0).await;
                yield_now().await;
            }
        }
        if self.script().ending == Ending::Drop {
            return self.quit();
        }
        let farewell = Step { action: Action::Message(self.script().farewells[0].clone(), Way::Feed), patience: 0 };
        let mut has_said_farewell = false;
        let is_done =
            |has_said_farewell| has_said_farewell && (!self.waits_for_the_peer() || self.heard_all.is_raised());
        while !is_done(has_said_farewell) {
            // Reading comes first because it also writes, and so may make the room that `feed` waits for.
            let mut has_progressed = self.receive(&mut ws, 0).await == Some(true);
            if !has_said_farewell && self.perform(&mut ws, &farewell).await.is_some() {
                (has_said_farewell, has_progressed) = (true, true);
            }
            if !has_progressed && !is_done(has_said_farewell) {
                within(1, pending::<()>()).await;
            }
        }
        self.try_close(&mut ws, Closing::StartClose, 0).await;
        self.receive_all(&mut ws).await;
    }

    /// Runs `future` as a task that is dropped, wherever it stands, when the side quits.
    fn spawn(self: &Rc<Self>, future: impl Future<Output = ()> + 'static) -> JoinHandle<()> {
        let app = self.clone();
        let task = async move {
            let mut future = pin!(future);
            poll_fn(|cx| {
                app.stage.clock.begin_poll();
                let polls = app.polls.replace(app.polls.get() + 1);
                if app.stage.quits[app.side].poll(cx).is_ready() || app.script().drop_after == Some(polls) {
                    app.quit();
                    return Poll::Ready(());
                }
                future.as_mut().poll(cx)
            })
            .await;
        };
        if self.stage.plan.is_unconstrained { spawn_local(coop::unconstrained(task)) } else { spawn_local(task) }
    }

    /// The caller drops its handle next, and the side's other task follows.
    fn quit(&self) {
        self.record().has_dropped = true;
        self.stage.quits[self.side].raise();
        spend(self.script().spend_before_drop);
    }

    async fn publish_all(self: Rc<Self>) {
        for action in &self.script().broadcasts.0 {
            match action {
                Action::Message(message, _) => self.publish(message),
                Action::Pause(pause) if !pause.is_zero() => sleep(*pause).await,
                _ => {
                    for _ in 0..self.random() % 20 {
                        yield_now().await;
                    }
                }
            }
        }
        self.publish(&self.script().farewells[1]);
    }

    fn publish(&self, message: &Message) {
        if self.hub.publish(TOPIC, message.clone()) == 1 {
            self.record().published.push((message.clone(), self.now()));
        }
    }

    /// Gives the way to close, unless the script ends with a drop.
    async fn send_all(&self, output: &mut impl Output) -> Option<Closing> {
        for step in &self.script().steps.0 {
            if self.perform(output, step).await == Some(false) {
                break;
            }
        }
        let (Ending::AfterThePeer(closing) | Ending::AtOnce(closing)) = self.script().ending else { return None };
        // Whatever is only fed here, the close has to write.
        let way = if self.waits_for_the_peer() { Way::Send } else { Way::Feed };
        let action = Action::Message(self.script().farewells[0].clone(), way);
        self.perform(output, &Step { action, patience: usize::MAX }).await;
        Some(closing)
    }

    /// Gives `None` if the step was cancelled, or else whether it succeeded.
    async fn perform<O: Output>(&self, output: &mut O, Step { action, patience }: &Step) -> Option<bool> {
        let control = match action {
            Action::Message(message, way) => {
                let (message, queued) = (O::as_sent(message), Queued::Perhaps);
                let follows = self.record().published.len()..=usize::MAX;
                self.record().sent.push(Sent { message, way: *way, queued, offered_at: self.now(), poll: 0, follows });
                None
            }
            Action::Ping(payload) | Action::Pong(payload) => Some(Promised::Control(payload.clone())),
            Action::Flush => None,
            Action::Pause(pause) => {
                sleep(*pause).await;
                return Some(true);
            }
            Action::Spend(units) => {
                spend(*units);
                return Some(true);
            }
        };
        let succeeded = self.call(*patience, output.perform(action)).await;
        if let Action::Message(_, way) = action {
            self.note_sent(*way, succeeded, O::HAS_SLOT);
        }
        if succeeded == Some(true) && !matches!(action, Action::Message(_, way) if !way.flushes()) {
            self.note_promise(control);
        }
        succeeded
    }

    /// Gives whether it succeeded.
    async fn close(&self, output: &mut impl Output, closing: Closing) -> bool {
        loop {
            if let Some(succeeded) = self.try_close(output, closing, self.patience().max(1)).await {
                return succeeded;
            }
        }
    }

    async fn try_close(&self, output: &mut impl Output, closing: Closing, patience: usize) -> Option<bool> {
        if lock(&self.stage.pipes[self.side]).log.dropped_at.is_none() {
            self.record().closing_at.get_or_insert(self.now());
        }
        let succeeded = self.call(patience, output.finish(closing)).await;
        if succeeded == Some(true) {
            self.note_promise(Some(Promised::Close));
        }
        succeeded
    }

    /// Makes any call of the writing side.
    async fn call(&self, patience: usize, call: impl Future<Output = Result<(), Error>>) -> Option<bool> {
        if let Some(index) = self.in_slot.get() {
            self.record().sent[index].offered_at = self.now();
        }
        let outcome = within(patience, call).await?;
        if let (Some(index), Ok(())) = (self.in_slot.take(), &outcome) {
            self.record().sent[index].queued = Queued::Yes;
        }
        Some(outcome.map_err(|error| self.record().write_errors.push(error)).is_ok())
    }

    fn note_sent(&self, way: Way, succeeded: Option<bool>, has_slot: bool) {
        let record = &mut *self.record();
        let index = record.sent.len() - 1;
        record.sent[index].poll = self.stage.clock.poll();
        if !has_slot {
            record.sent[index].follows = *record.sent[index].follows.start()..=record.published.len();
        }
        match (succeeded, way) {
            (Some(true), _) if has_slot && !way.flushes() => self.in_slot.set(Some(index)),
            (Some(true), _) => record.sent[index].queued = Queued::Yes,
            (None, Way::Stream { .. }) => record.abandoned_at = Some(self.now()),
            (None, _) if !way.flushes() => record.sent[index].queued = Queued::No,
            _ => {}
        }
    }

    fn note_promise(&self, also: Option<Promised>) {
        let (record, released) = (&mut *self.record(), lock(&self.stage.pipes[self.side]).log.released);
        record.promises.push(Promise { messages: record.sent.len(), also, released });
    }

    async fn wait_for_the_peer(&self, input: &mut impl Input) {
        self.come_back();
        while self.waits_for_the_peer() && !self.heard_all.is_raised() {
            self.receive(input, self.patience()).await;
        }
    }

    async fn receive_all(&self, input: &mut impl Input) {
        while self.receive(input, self.patience().max(1)).await != Some(false) {}
    }

    /// Reads once, in a random way. Gives `None` if it ran out of patience, or else whether reading can go on.
    async fn receive(&self, input: &mut impl Input, patience: usize) -> Option<bool> {
        let choice = self.random();
        // Only now and then, and not for a burst, which has to use up the budget by itself.
        if choice < 8 && self.record().received.len() < 30 {
            spend(128);
        }
        let next = within(patience, input.next_piece(choice, self.script().read_size)).await?;
        Some(self.digest(next).await)
    }

    /// Gives whether reading can go on.
    async fn digest(&self, next: Option<Result<Piece, Error>>) -> bool {
        assert!(next.is_none() || self.record().end.is_none(), "{next:?} came after the end");
        match next {
            Some(Ok(Piece::Control)) => return true,
            Some(Ok(Piece::Bytes(bytes))) => self.record().bytes.extend_from_slice(&bytes),
            Some(Ok(Piece::Part { data, is_last })) => match self.assemble(data, is_last) {
                Some(message) => self.note_received(message),
                None => return true,
            },
            end => {
                // A byte stream repeats its error, where a stream of messages ends after it.
                let is_over = end.is_none() || self.script().style == Style::Bytes;
                self.record().end.get_or_insert(end.transpose().map(drop));
                self.heard_all.raise();
                return !is_over;
            }
        }
        if !self.script().reading_pause.is_zero() {
            sleep(self.script().reading_pause).await;
            self.come_back();
        }
        true
    }

    fn assemble(&self, part: Message, is_last: bool) -> Option<Message> {
        let (is_text, mut bytes) = match self.partial.take() {
            None if is_last => return Some(part),
            None => (part.as_text().is_some(), Vec::new()),
            Some(partial) => partial,
        };
        assert_eq!(is_text, part.as_text().is_some(), "a message changed its kind");
        bytes.extend_from_slice(part.as_bytes());
        if !is_last {
            self.partial.set(Some((is_text, bytes)));
            return None;
        }
        Some(if is_text { String::from_utf8(bytes).unwrap().into() } else { bytes.into() })
    }

    fn note_received(&self, message: Message) {
        if self.script().relays && message.as_bytes().len() >= LABEL_LEN {
            self.publish(&message);
        }
        if self.stage.plan.sides[1 - self.side].script.farewells.contains(&message) {
            self.farewells_heard.set(self.farewells_heard.get() + 1);
            if self.farewells_heard.get() == 2 {
                self.heard_all.raise();
            }
        }
        self.record().received.push(Received { message, at: self.now(), poll: self.stage.clock.poll() });
    }

    fn come_back(&self) {
        self.record().away_until = self.now();
    }

    fn waits_for_the_peer(&self) -> bool {
        matches!(self.script().ending, Ending::AfterThePeer(_))
    }

    fn script(&self) -> &Script {
        &self.stage.plan.sides[self.side].script
    }

    fn record(&self) -> MutexGuard<'_, Record> {
        lock(&self.stage.records[self.side])
    }

    fn now(&self) -> Duration {
        self.stage.clock.now()
    }

    fn random(&self) -> u8 {
        self.rng.borrow_mut().random()
    }

    fn patience(&self) -> usize {
        self.script().style.choose_patience(&mut self.rng.borrow_mut())
    }
}
