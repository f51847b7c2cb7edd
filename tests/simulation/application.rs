//! What each endpoint does, and its record of it. No timer drives it, so a lost wake-up is a hang.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::task::Poll;

use halyard_ws::broadcast::Hub;
use halyard_ws::{Error, Message, WebSocket};
use rand::prelude::*;
use tokio::sync::Notify;

use crate::link::End;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Style {
    /// A task for each half.
    Halves,
    /// One task that sends everything and then reads. The peer must be reading meanwhile.
    Sequential,
    /// One task that cancels each read and each write the moment it has to wait.
    Impatient,
}

#[derive(Default)]
pub struct Record {
    /// Each message, and whether it is certain to have been queued.
    pub sent: Vec<(Message, bool)>,
    pub published: Vec<Message>,
    pub received: Vec<Message>,
    pub abandoned: bool,
    /// `close` threw away what was still on its way.
    pub discarded: bool,
    pub end: Option<Result<(), Error>>,
    /// The kind and start of a message that is being read in chunks.
    partial: Option<(bool, Vec<u8>)>,
}

#[derive(Clone)]
pub struct Application {
    pub record: Arc<Mutex<Record>>,
    heard_all: Arc<Notify>,
    rng: Arc<Mutex<StdRng>>,
    style: Style,
    longest: usize,
    closes_early: bool,
}

/// The first byte of each payload says where it came from.
pub const DIRECT: char = 'd';
pub const BROADCAST: char = 'b';
const FAREWELLS: [&str; 2] = ["d!", "b!"];

/// Gives `None` if the future had to wait more often than `patience`.
async fn within<F: Future>(mut patience: usize, future: F) -> Option<F::Output> {
    let mut future = pin!(future);
    poll_fn(|cx| match future.as_mut().poll(cx) {
        Poll::Pending if patience > 0 => {
            patience -= 1;
            Poll::Pending
        }
        Poll::Pending => Poll::Ready(None),
        Poll::Ready(output) => Poll::Ready(Some(output)),
    })
    .await
}

/// Sends one random thing. Gives whether sending can go on.
macro_rules! send_something {
    ($app:expr, $writer:expr) => {{
        let (message, patience) = ($app.message(DIRECT), $app.patience());
        let outcome = match $app.pick(0..if $app.style == Style::Impatient { 7 } else { 9 }) {
            0 | 1 => within(patience, $writer.feed(message.clone())).await.map(|fed| $app.sent(message, Some(fed))),
            2 => within(patience, $writer.feed_prepared(&message.clone().into()))
                .await
                .map(|fed| $app.sent(message, Some(fed))),
            3 => Some($app.sent(message.clone(), within(patience, $writer.send(message)).await)),
            4 => Some($app.sent(message.clone(), within(patience, $writer.send_uncompressed(message)).await)),
            5 => within(patience, $writer.ping("ping")).await.map(|sent| sent.is_ok()),
            6 => within(patience, $writer.flush()).await.map(|flushed| flushed.is_ok()),
            _ => {
                let mut streamed =
                    if message.as_text().is_some() { $writer.stream_text() } else { $writer.stream_binary() };
                let patience = if $app.pick(0..12) == 0 { patience } else { usize::MAX };
                let streaming = async {
                    for part in message
                        .as_bytes()
                        .chunks(1 + $app.pick(0..message.as_bytes().len()).max(message.as_bytes().len() / 9))
                    {
                        streamed.write(part.to_vec()).await?;
                    }
                    streamed.finish().await
                };
                let outcome = within(patience, streaming).await;
                $app.record.lock().unwrap().abandoned |= outcome.is_none();
                Some($app.sent(message, outcome))
            }
        };
        outcome.unwrap_or(true)
    }};
}

/// Reads once, in a random way. Gives `None` if it ran out of patience, or else whether reading can go on.
macro_rules! receive_something {
    ($app:expr, $reader:expr, $patience:expr) => {{
        let next = match $app.pick(0..3) {
            0 => within($patience, $reader.recv_chunk())
                .await
                .map(|next| next.map(|chunk| chunk.map(|chunk| (chunk.is_last(), chunk.into_data())))),
            _ => within($patience, $reader.recv())
                .await
                .map(|next| next.map(|message| message.map(|message| (true, message)))),
        };
        next.map(|next| $app.received(next))
    }};
}

macro_rules! send_all_and_close {
    ($app:expr, $writer:expr, $wait_for_peer:expr) => {{
        for _ in 0..$app.pick(0..12) {
            if !send_something!($app, $writer) {
                break;
            }
        }
        $app.sent(FAREWELLS[0].into(), Some($writer.send(FAREWELLS[0]).await));
        if !$app.closes_early {
            $wait_for_peer
        }
        while within($app.patience(), $writer.start_close(1000, "")).await.is_none() {}
    }};
}

impl Application {
    pub fn new(rng: &mut StdRng, style: Style, longest: usize) -> Self {
        let (closes_early, rng) = (rng.random_bool(0.15), Arc::new(Mutex::new(StdRng::from_rng(rng))));
        Self { record: Arc::default(), heard_all: Arc::default(), rng, style, longest, closes_early }
    }

    pub async fn run(self, mut ws: WebSocket<End>) {
        let hub = Hub::new();
        let _subscription = ws.subscribe(&hub, "all");
        let publishing = tokio::spawn(self.clone().publish(hub));
        match self.style {
            Style::Halves => self.run_halves(ws).await,
            Style::Sequential => self.run_sequential(ws).await,
            Style::Impatient => self.run_impatient(ws).await,
        }
        publishing.await.unwrap();
    }

    async fn run_halves(&self, ws: WebSocket<End>) {
        let ((mut writer, mut reader), app) = (ws.split(), self.clone());
        let writing = tokio::spawn(async move { send_all_and_close!(app, writer, app.heard_all.notified().await) });
        while receive_something!(self, reader, self.patience()) != Some(false) {}
        writing.await.unwrap();
    }

    async fn run_sequential(&self, mut ws: WebSocket<End>) {
        send_all_and_close!(
            self,
            ws,
            while !self.has_heard_all() {
                receive_something!(self, ws, self.patience());
            }
        );
        if self.record.lock().unwrap().end.is_none() && self.pick(0..3) == 0 {
            let end = loop {
                if let Some(end) = within(self.patience(), ws.close()).await {
                    break end;
                }
            };
            let mut record = self.record.lock().unwrap();
            (record.end, record.discarded) = (Some(end), true);
        }
        while receive_something!(self, ws, self.patience()) != Some(false) {}
    }

    async fn run_impatient(&self, mut ws: WebSocket<End>) {
        for _ in 0..self.pick(0..20) {
            send_something!(self, ws);
            receive_something!(self, ws, 0);
            tokio::task::yield_now().await;
        }
        let mut said_farewell = false;
        while !(said_farewell && (self.closes_early || self.has_heard_all())) {
            // Reading comes first because it also writes, and so may make the room that `feed` waits for.
            let mut progress = receive_something!(self, ws, 0) == Some(true);
            if !said_farewell && let Some(fed) = within(0, ws.feed(FAREWELLS[0])).await {
                self.sent(FAREWELLS[0].into(), Some(fed));
                (said_farewell, progress) = (true, true);
            }
            if !(progress || said_farewell && self.has_heard_all()) {
                within(1, std::future::pending::<()>()).await;
            }
        }
        within(0, ws.start_close(1000, "")).await;
        while receive_something!(self, ws, self.pick(1..3)) != Some(false) {}
    }

    async fn publish(self, hub: Hub) {
        let messages: Vec<_> = (0..self.pick(0..5)).map(|_| self.message(BROADCAST)).collect();
        for message in messages.into_iter().chain([FAREWELLS[1].into()]) {
            for _ in 0..self.pick(0..20) {
                tokio::task::yield_now().await;
            }
            if hub.publish("all", message.clone()) == 1 {
                self.record.lock().unwrap().published.push(message);
            }
        }
    }

    fn pick(&self, range: std::ops::Range<usize>) -> usize {
        self.rng.lock().unwrap().random_range(range)
    }

    fn patience(&self) -> usize {
        match self.style {
            Style::Impatient => 0,
            _ => [1, 2, self.pick(3..40), usize::MAX, usize::MAX][self.pick(0..5)],
        }
    }

    fn message(&self, origin: char) -> Message {
        let len = self.pick(0..[8, 8, 200, self.longest][self.pick(0..4)].min(self.longest));
        let rng = &mut *self.rng.lock().unwrap();
        let mut text = format!("{origin}{:x}", rng.next_u32());
        if rng.random_bool(0.3) {
            return text.bytes().chain(rng.random_iter().take(len)).collect::<Vec<u8>>().into();
        }
        while text.len() < len {
            text += ["plain words ", "größer ", "数据帧 ", "🙂"].choose(rng).unwrap();
        }
        text.into()
    }

    /// A send that failed or was cancelled may still have been queued.
    fn sent(&self, message: Message, outcome: Option<Result<(), Error>>) -> bool {
        self.record.lock().unwrap().sent.push((message, matches!(outcome, Some(Ok(())))));
        !matches!(outcome, Some(Err(_)))
    }

    fn received(&self, next: Option<Result<(bool, Message), Error>>) -> bool {
        let mut record = self.record.lock().unwrap();
        let more = next.is_some();
        match next {
            Some(next) if record.end.is_some() => panic!("{next:?} came after the end"),
            Some(Ok((last, part))) => {
                let (text, mut bytes) = record.partial.take().unwrap_or((part.as_text().is_some(), Vec::new()));
                assert_eq!(text, part.as_text().is_some());
                bytes.extend(part.as_bytes());
                match (last, text) {
                    (false, _) => record.partial = Some((text, bytes)),
                    (true, true) => record.received.push(String::from_utf8(bytes).unwrap().into()),
                    (true, false) => record.received.push(bytes.into()),
                }
            }
            Some(Err(error)) => record.end = Some(Err(error)),
            None => _ = record.end.get_or_insert(Ok(())),
        }
        drop(record);
        if self.has_heard_all() {
            self.heard_all.notify_one();
        }
        more
    }

    fn has_heard_all(&self) -> bool {
        let record = self.record.lock().unwrap();
        record.end.is_some() || FAREWELLS.iter().all(|farewell| record.received.contains(&(*farewell).into()))
    }
}
