//! A connection that opens itself again.

use std::fmt;
use std::pin::Pin;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::backoff::{self, Backoff};
use super::{Client, Target};
use crate::{CloseCode, CloseFrame, Error, Message, WebSocket};

type Boxed<T> = Pin<Box<dyn Future<Output = Result<T, Error>> + Send>>;

/// A connection that opens itself again after passing failures, with exponential backoff and jitter. Made by
/// [`Client::reconnecting`].
///
/// Every interruption and every new connection is reported, in order with the messages. Nothing is sent again by
/// itself: what was in flight at an interruption, in either direction, may be lost.
///
/// ```no_run
/// use halyard_ws::Client;
/// use halyard_ws::client::Update;
///
/// # async fn example() -> Result<(), halyard_ws::Error> {
/// let mut feed = Client::default().reconnecting("wss://example.com/feed");
/// while let Some(update) = feed.recv().await {
///     match update? {
///         Update::Connected { gap, .. } => {
///             println!("connected; missed {gap:?}");
///             if let Some(ws) = feed.connection() {
///                 // If this fails, the next update says why.
///                 let _ = ws.send("subscribe prices").await;
///             }
///         }
///         Update::Message(message) => println!("{message:?}"),
///         Update::Interrupted { cause, retry_in, .. } => eprintln!("{cause}; again in {retry_in:?}"),
///     }
/// }
/// # Ok(())
/// # }
/// ```
#[must_use = "nothing happens until `recv` is called"]
pub struct Reconnecting {
    client: Client,
    target: Target,
    prepare: Option<Box<dyn FnMut(Target) -> Boxed<Target> + Send>>,
    backoff: Backoff,
    state: State,
    /// When the last connection ended.
    lost_at: Option<Instant>,
}

enum State {
    Waiting { since: Instant, wait: Duration },
    Opening(Boxed<WebSocket>),
    Open { ws: Box<WebSocket>, since: Instant },
    Ended(Option<Box<WebSocket>>),
}

/// What [`Reconnecting::recv`] reports.
#[derive(Debug)]
pub enum Update {
    /// A connection has opened: the time to subscribe, or to do so again.
    #[non_exhaustive]
    Connected {
        /// The time since the end of the last connection was noticed, or `None` for the first connection. Messages
        /// may be missing from that time, and from before it if the link died silently.
        gap: Option<Duration>,
    },
    /// A message arrived.
    Message(Message),
    /// The connection ended, or an attempt to open it failed, in a way that may pass.
    #[non_exhaustive]
    Interrupted {
        /// What happened.
        cause: Interruption,
        /// The wait before the next attempt, which includes any that `Retry-After` asked for.
        retry_in: Duration,
    },
}

/// Why a [`Reconnecting`] is without a connection for now.
#[derive(Debug)]
#[non_exhaustive]
pub enum Interruption {
    /// The connection closed with code 1001 or 1011 to 1014, or ended without a Close (1006).
    Closed(CloseFrame),
    /// The network failed, a deadline passed, the answer was 408, 425, 429 or a 5xx other than 501 and 505, or the
    /// server closed with a code that may not be sent, such as 1005 or 1006.
    Failed(Error),
}

impl Reconnecting {
    /// Calls `prepare` before each attempt, the first included, to fetch a fresh token or choose another URL. It is
    /// given the original target and returns the one to use.
    ///
    /// Its errors are judged like an attempt's: return [`Error::Io`] to be called again after a wait.
    ///
    /// ```no_run
    /// # async fn fetch_token() -> std::io::Result<String> { Ok(String::new()) }
    /// let feed = halyard_ws::Client::default().reconnecting("wss://example.com/feed").before_attempt(|target| async {
    ///     Ok(target.header("Authorization", fetch_token().await?))
    /// });
    /// ```
    pub fn before_attempt<F>(mut self, mut prepare: impl FnMut(Target) -> F + Send + 'static) -> Self
    where
        F: Future<Output = Result<Target, Error>> + Send + 'static,
    {
        self.prepare = Some(Box::new(move |target| Box::pin(prepare(target))));
        self
    }

    /// The next update, waiting and connecting as needed.
    ///
    /// A final failure, such as a 401 or a refused certificate, is one `Err`, then `None`. A close with any code
    /// that is not an [`Interruption`] is `None`. Passing failures are retried without limit; to give up, drop this.
    ///
    /// # Cancel safety
    ///
    /// Cancel safe. No update is lost, and a wait or an attempt that is under way goes on at the next call.
    pub async fn recv(&mut self) -> Option<Result<Update, Error>> {
        let cause = loop {
            match &mut self.state {
                State::Waiting { since, wait } => {
                    sleep(wait.saturating_sub(since.elapsed())).await;
                    self.state = State::Opening(self.attempt());
                }
                State::Opening(attempt) => match attempt.await {
                    Ok(ws) => {
                        self.state = State::Open { ws: Box::new(ws), since: Instant::now() };
                        return Some(Ok(Update::Connected { gap: self.lost_at.map(|lost_at| lost_at.elapsed()) }));
                    }
                    Err(error) => break Interruption::Failed(error),
                },
                State::Open { ws, .. } => match ws.recv().await {
                    Some(Ok(message)) => return Some(Ok(Update::Message(message))),
                    Some(Err(error)) => break Interruption::Failed(error),
                    None => {
                        let frame = ws.close_frame().cloned();
                        break Interruption::Closed(frame.unwrap_or(CloseFrame::bare(CloseCode::ABNORMAL)));
                    }
                },
                State::Ended(_) => return None,
            }
        };
        self.end();
        let is_wanted = !matches!(&self.state, State::Ended(Some(ws)) if ws.was_told_to_close());
        let asked = match cause {
            Interruption::Failed(error) if !is_wanted || !backoff::is_passing(&error) => return Some(Err(error)),
            Interruption::Closed(frame) if !is_wanted || !backoff::invites_return(frame.code()) => return None,
            Interruption::Failed(ref error) => backoff::retry_after(error),
            Interruption::Closed(_) => None,
        };
        let retry_in = self.wait(asked.unwrap_or_default());
        tracing::debug!(?retry_in, "reconnecting");
        Some(Ok(Update::Interrupted { cause, retry_in }))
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

    pub(super) fn new(client: Client, target: Target) -> Self {
        let state = State::Waiting { since: Instant::now(), wait: Duration::ZERO };
        Self { backoff: client.0.backoff.clone(), client, target, prepare: None, state, lost_at: None }
    }

    fn attempt(&mut self) -> Boxed<WebSocket> {
        let (client, target) = (self.client.clone(), self.target.clone());
        let prepared = match &mut self.prepare {
            Some(prepare) => prepare(target),
            None => Box::pin(std::future::ready(Ok(target))),
        };
        Box::pin(async move { client.connect(prepared.await?).await })
    }

    fn end(&mut self) {
        if let State::Open { ws, since } = std::mem::replace(&mut self.state, State::Ended(None)) {
            self.backoff.connection_lasted(since.elapsed());
            self.lost_at = Some(Instant::now());
            self.state = State::Ended(Some(ws));
        }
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

impl fmt::Display for Interruption {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Closed(frame) => write!(f, "the connection closed with code {}", frame.code()),
            Self::Failed(error) => error.fmt(f),
        }
    }
}
