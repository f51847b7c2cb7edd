//! A feed's settings, and its way from one connection to the next.

use std::fmt;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use futures_core::Stream;
use futures_sink::Sink;

use super::backoff::{self, Backoff};
use super::timers::Timers;
use super::{FeedSender, Interruption, Update, Updates};
use crate::client::Target;
use crate::config::Config;
use crate::error::{ConfigError, Timeout};
use crate::runtime::{BoxedFn, BoxedFuture, GOING_AWAY, Instant, MaybeSend, sleep};
use crate::{Client, CloseCode, CloseFrame, Error, Message, WebSocket};

/// One step of opening a connection.
type Step<T> = BoxedFuture<Result<T, Error>>;

/// A feed: a connection that opens itself again after transient failures, with exponential backoff and jitter. Made by
/// [`Client::reconnecting`].
///
/// Every interruption and every new connection is reported, in order with the messages. Nothing is sent again by
/// itself: what was in flight at an interruption, in either direction, may be lost.
///
/// It runs only while [`recv`](Self::recv) is waiting, which suits one loop that handles each update promptly. To send
/// from other tasks, or if you can be busy for long, call [`spawn`](Self::spawn).
///
/// ```no_run
/// use std::time::Duration;
///
/// use halyard_ws::client::Update;
/// use halyard_ws::{Client, WebSocket};
///
/// # async fn example() -> Result<(), halyard_ws::Error> {
/// let mut feed = Client::default()
///     .reconnecting("wss://example.com/feed")
///     .after_connect(|mut ws: WebSocket| async move {
///         ws.send("subscribe prices").await?;
///         Ok(ws)
///     })
///     .heartbeat(Duration::from_secs(10), "ping")
///     .idle_timeout(Duration::from_secs(35));
/// while let Some(update) = feed.recv().await {
///     match update? {
///         Update::Connected { gap, .. } => println!("connected; missed {gap:?}"),
///         Update::Message(message) => println!("{message:?}"),
///         Update::Interrupted { cause, retry_in, .. } => eprintln!("{cause}; again in {retry_in:?}"),
///     }
/// }
/// # Ok(())
/// # }
/// ```
#[must_use = "nothing happens until `recv` or `spawn` is called"]
pub struct Reconnecting {
    client: Client,
    target: Target,
    before_attempt: Option<BoxedFn<Target, Step<Target>>>,
    after_connect: Option<BoxedFn<WebSocket, Step<WebSocket>>>,
    hook_timeout: Duration,
    queue_size: usize,
    /// A setting that was given as zero.
    zero_setting: Option<&'static str>,
    backoff: Backoff,
    pub(super) timers: Timers,
    state: State,
    /// When the last connection ended.
    lost_at: Option<Instant>,
}

enum State {
    Waiting {
        since: Instant,
        wait: Duration,
    },
    Opening(Step<WebSocket>),
    /// `after_connect` has the connection.
    AfterConnect(Step<WebSocket>),
    Open {
        ws: Box<WebSocket>,
        since: Instant,
    },
    Ended(Option<Box<WebSocket>>),
}

impl Reconnecting {
    /// Calls `prepare` before each attempt, the first included, to fetch a fresh token or choose another URL. It is
    /// given the original target and returns the one to use.
    ///
    /// Leave the token out of the original target, or both tokens are sent.
    ///
    /// Its errors are judged like an attempt's. After [`Error::Io`], even for a missing file, it is called again after
    /// a wait. If it takes longer than the client's `open_timeout`, it is cancelled, and that is an interruption.
    ///
    /// ```no_run
    /// # async fn fetch_token() -> std::io::Result<String> { Ok(String::new()) }
    /// let feed = halyard_ws::Client::default().reconnecting("wss://example.com/feed").before_attempt(|target| async {
    ///     Ok(target.header("Authorization", fetch_token().await?))
    /// });
    /// ```
    pub fn before_attempt<F>(mut self, mut prepare: impl FnMut(Target) -> F + MaybeSend + 'static) -> Self
    where
        F: Future<Output = Result<Target, Error>> + MaybeSend + 'static,
    {
        let limit = self.hook_timeout;
        self.before_attempt =
            Some(Box::new(move |target| Box::pin(run_hook(limit, Timeout::BeforeAttempt, prepare(target)))));
        self
    }

    /// Lends each new connection to `greet`, to log in and subscribe. No other message leaves, and
    /// [`Update::Connected`] is not reported, until it gives the connection back. Messages that it reads are not
    /// reported.
    ///
    /// Any error of its is an interruption, and so is taking longer than the client's `open_timeout`.
    pub fn after_connect<F>(mut self, mut greet: impl FnMut(WebSocket) -> F + MaybeSend + 'static) -> Self
    where
        F: Future<Output = Result<WebSocket, Error>> + MaybeSend + 'static,
    {
        let limit = self.hook_timeout;
        self.after_connect = Some(Box::new(move |ws| Box::pin(run_hook(limit, Timeout::AfterConnect, greet(ws)))));
        self
    }

    /// Sends `message` after each `interval` on an open connection, whatever else is sent or received. This is for
    /// services that want a heartbeat of their own in place of WebSocket pings. Default: none.
    ///
    /// An interval of zero ends the feed with [`Error::Config`].
    pub fn heartbeat(mut self, interval: Duration, message: impl Into<Message>) -> Self {
        self.timers.heartbeat = self.check_nonzero("heartbeat", interval).map(|interval| (interval, message.into()));
        self
    }

    /// Reconnects after waiting this long for a message, with [`Timeout::Idle`] as the cause. Pings and pongs do not
    /// count, since a gateway answers them even when the service behind it has stalled. Default: no limit.
    ///
    /// The old connection is closed with 1001, or 4001 in a browser. Time in which you were not reading, or by which a
    /// heartbeat left late, is not held against the server.
    ///
    /// A timeout of zero ends the feed with [`Error::Config`].
    pub fn idle_timeout(mut self, timeout: Duration) -> Self {
        self.timers.idle_timeout = self.check_nonzero("idle_timeout", timeout);
        self
    }

    /// Gives the feed a task of its own, which sends heartbeats and reconnects while you are busy with something else.
    ///
    /// ```no_run
    /// # async fn example() -> Result<(), halyard_ws::Error> {
    /// let (sender, mut updates) = halyard_ws::Client::default().reconnecting("wss://example.com/chat").spawn();
    /// sender.send("hello").await?; // leaves once there is a connection
    /// while let Some(update) = updates.recv().await {
    ///     println!("{:?}", update?);
    /// }
    /// # Ok(())
    /// # }
    /// ```
    ///
    /// Dropping the receiver and every sender closes the feed, as [`FeedSender::close`] does. If a panic dropped one of
    /// them, the close code is 1011.
    ///
    /// # Panics
    ///
    /// Outside a Tokio runtime, except in a browser.
    #[must_use = "dropping both handles closes the feed"]
    pub fn spawn(self) -> (FeedSender, Updates) {
        super::spawn::spawn(self.queue_size, self)
    }

    /// The next update, waiting and connecting as needed.
    ///
    /// A final failure, such as a 401 or a refused certificate, is one `Err`, then `None`. A close with any code that
    /// is not an [`Interruption`] is `None`. Transient failures are retried without limit; to give up, drop this.
    ///
    /// # Cancel safety
    ///
    /// Cancel safe. No update is lost, and a wait or an attempt that is under way goes on at the next call.
    pub async fn recv(&mut self) -> Option<Result<Update, Error>> {
        loop {
            match &mut self.state {
                State::Waiting { since, wait } => {
                    if !wait.is_zero() {
                        sleep(wait.saturating_sub(since.elapsed())).await;
                    }
                    self.state = State::Opening(self.attempt());
                }
                State::Opening(attempt) => match (attempt.await, &mut self.after_connect) {
                    (Ok(ws), Some(greet)) => self.state = State::AfterConnect(greet(ws)),
                    (Ok(ws), None) => return Some(Ok(self.open(ws))),
                    (Err(error), _) => {
                        self.state = State::Ended(None);
                        return self.retry_or_end(Interruption::Failed(error), true);
                    }
                },
                State::AfterConnect(hook) => match hook.await {
                    Ok(ws) => return Some(Ok(self.open(ws))),
                    Err(error) => return Some(Ok(self.retry(Interruption::Failed(error)))),
                },
                State::Open { ws, since } => {
                    let (since, timers) = (*since, &mut self.timers);
                    let cause = match poll_fn(|cx| poll_open(ws, timers, cx)).await {
                        Some(Ok(message)) => return Some(Ok(Update::Message(message))),
                        Some(Err(error)) => Interruption::Failed(error),
                        None => closed_with(ws.close_frame()),
                    };
                    let may_reconnect = !ws.has_application_closed();
                    if is_idle(&cause) {
                        poll_once(ws.close_with(GOING_AWAY, ""));
                    }
                    self.state = State::Ended(self.take_connection().map(|(ws, _)| ws));
                    return self.connection_ended(since, cause, may_reconnect);
                }
                State::Ended(_) => return None,
            }
        }
    }

    /// The present connection, to send on or to close; `None` during an interruption. After the end it is the last
    /// one, whose `close_frame` says why.
    ///
    /// Closing it ends the updates, whatever the code and however the server answers. To get a new connection
    /// instead, call [`resume`](Self::resume) once `recv` has given `None`.
    pub fn connection(&mut self) -> Option<&mut WebSocket> {
        match &mut self.state {
            State::Open { ws, .. } | State::Ended(Some(ws)) => Some(ws),
            _ => None,
        }
    }

    /// Goes on after the end, with the usual wait, where the application knows better: a 401 that a new token will
    /// cure, say, or a service's own close code. Does nothing before the end.
    pub fn resume(&mut self) {
        if matches!(self.state, State::Ended(_)) {
            self.wait(Duration::ZERO);
        }
    }

    pub(crate) fn new(client: Client, target: Target, config: &Config, backoff: Backoff) -> Self {
        Self {
            client,
            target,
            before_attempt: None,
            after_connect: None,
            hook_timeout: config.open_timeout,
            queue_size: config.write_queue_size,
            zero_setting: None,
            backoff,
            timers: Timers::default(),
            state: State::Waiting { since: Instant::now(), wait: Duration::ZERO },
            lost_at: None,
        }
    }

    pub(super) fn is_attempting(&self) -> bool {
        matches!(self.state, State::Opening(_) | State::AfterConnect(_))
    }

    /// Takes an open connection, with the time at which it opened. The feed counts as ended until
    /// [`connection_ended`](Self::connection_ended).
    pub(super) fn take_connection(&mut self) -> Option<(Box<WebSocket>, Instant)> {
        match std::mem::replace(&mut self.state, State::Ended(None)) {
            State::Open { ws, since } => Some((ws, since)),
            other => {
                self.state = other;
                None
            }
        }
    }

    /// Abandons any attempt.
    pub(super) fn end(&mut self) {
        self.state = State::Ended(None);
    }

    /// What to report of the end of a connection that opened at `since`.
    pub(super) fn connection_ended(
        &mut self,
        since: Instant,
        cause: Interruption,
        may_reconnect: bool,
    ) -> Option<Result<Update, Error>> {
        self.backoff.connection_lasted(since.elapsed());
        self.lost_at = Some(Instant::now());
        self.retry_or_end(cause, may_reconnect)
    }

    fn check_nonzero(&mut self, setting: &'static str, duration: Duration) -> Option<Duration> {
        if duration.is_zero() {
            self.zero_setting = Some(setting);
            return None;
        }
        Some(duration)
    }

    fn attempt(&mut self) -> Step<WebSocket> {
        let (client, target) = (self.client.clone(), self.target.clone());
        let prepared: Step<Target> = match (self.zero_setting, &mut self.before_attempt) {
            (Some(setting), _) => {
                Box::pin(async move { Err(ConfigError::new(setting, "must be more than zero").into()) })
            }
            (None, Some(prepare)) => prepare(target),
            (None, None) => Box::pin(std::future::ready(Ok(target))),
        };
        Box::pin(async move { client.connect(prepared.await?).await })
    }

    fn open(&mut self, ws: WebSocket) -> Update {
        self.state = State::Open { ws: Box::new(ws), since: Instant::now() };
        self.timers.restart();
        Update::Connected { gap: self.lost_at.map(|lost_at| lost_at.elapsed()) }
    }

    /// Takes an ended feed back to waiting if the cause is transient, and otherwise gives its last update.
    fn retry_or_end(&mut self, cause: Interruption, may_reconnect: bool) -> Option<Result<Update, Error>> {
        match cause {
            Interruption::Failed(error) if !may_reconnect || !backoff::is_transient(&error) => Some(Err(error)),
            Interruption::Closed(frame) if !may_reconnect || !backoff::is_transient_close(frame.code()) => None,
            cause => Some(Ok(self.retry(cause))),
        }
    }

    fn retry(&mut self, cause: Interruption) -> Update {
        let asked = if let Interruption::Failed(error) = &cause { backoff::retry_after(error) } else { None };
        let retry_in = self.wait(asked.unwrap_or_default());
        tracing::debug!(?retry_in, "reconnecting");
        Update::Interrupted { cause, retry_in }
    }

    /// The jitter comes on top of what the server asked for, or all its clients would return at the same instant.
    fn wait(&mut self, asked: Duration) -> Duration {
        let wait = asked.saturating_add(self.backoff.next_wait());
        self.state = State::Waiting { since: Instant::now(), wait };
        wait
    }
}

impl fmt::Debug for Reconnecting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let connected = matches!(self.state, State::Open { .. });
        f.debug_struct("Reconnecting").field("connected", &connected).finish_non_exhaustive()
    }
}

/// Reads, and sends a heartbeat that is due. Reading never waits for the heartbeat to find room.
fn poll_open(ws: &mut WebSocket, timers: &mut Timers, cx: &mut Context<'_>) -> Poll<Option<Result<Message, Error>>> {
    let mut ws = Pin::new(ws);
    if let Poll::Ready(beat) = timers.poll_beat(cx)
        && let Poll::Ready(room) = ws.as_mut().poll_ready(cx)
    {
        timers.beat_sent();
        // Reading reports every other failure, after the messages that came before it.
        if let Err(error @ Error::Misuse(_)) = room.and_then(|()| ws.as_mut().start_send(beat)) {
            return Poll::Ready(Some(Err(error)));
        }
        let _ = ws.as_mut().poll_flush(cx);
    }
    poll_message(ws, timers, cx)
}

/// Reads under the idle timeout.
pub(super) fn poll_message(
    messages: Pin<&mut impl Stream<Item = Result<Message, Error>>>,
    timers: &mut Timers,
    cx: &mut Context<'_>,
) -> Poll<Option<Result<Message, Error>>> {
    let next = messages.poll_next(cx);
    if next.is_pending() {
        return timers.poll_idle(cx).map(|()| Some(Err(Timeout::Idle.into())));
    }
    timers.message_arrived();
    next
}

pub(super) fn closed_with(frame: Option<&CloseFrame>) -> Interruption {
    Interruption::Closed(frame.cloned().unwrap_or(CloseFrame::bare(CloseCode::ABNORMAL)))
}

pub(super) fn is_idle(cause: &Interruption) -> bool {
    matches!(cause, Interruption::Failed(Error::Timeout(Timeout::Idle)))
}

/// Polls once, which starts a close without waiting for a server that may never answer.
pub(super) fn poll_once(close: impl Future) {
    let _ = pin!(close).poll(&mut Context::from_waker(Waker::noop()));
}

async fn run_hook<T>(
    limit: Duration,
    timeout: Timeout,
    hook: impl Future<Output = Result<T, Error>>,
) -> Result<T, Error> {
    let (mut hook, mut deadline) = (pin!(hook), pin!(sleep(limit)));
    poll_fn(|cx| match hook.as_mut().poll(cx) {
        Poll::Pending => deadline.as_mut().poll(cx).map(|()| Err(timeout.into())),
        done => done,
    })
    .await
}
