//! Ending a connection with an HTTP response that the client can still read.

use std::io;
use std::time::Duration;

use bytes::{Buf, Bytes};
use http::{Method, Request, Response, StatusCode};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::time::timeout;
use tracing::Instrument;

use super::attempt::Attempt;
use super::opening_span;
use super::read::read_some;
use super::settings::{PlainHttp, Settings};
use crate::engine::Transport;
use crate::error::{Error, HandshakeError, Timeout};
use crate::handshake::server::response;

/// Closing a socket with unread input resets it, which can destroy the response on its way. So input is discarded
/// first: up to this much, and until it pauses for this long.
const DRAIN_BYTES: usize = 4 << 20;
const DRAIN_PAUSE: Duration = Duration::from_millis(500);

/// A connection that will not become a WebSocket, and whose client has not been answered yet.
pub(super) struct Refused<S> {
    transport: Transport<S>,
    error: HandshakeError,
    request: Option<Box<Request<()>>>,
    is_immediate: bool,
}

impl<S: AsyncRead + AsyncWrite + Unpin> Refused<S> {
    pub(super) fn new(transport: Transport<S>, error: HandshakeError, request: Option<Request<()>>) -> Self {
        Self { transport, error, request: request.map(Box::new), is_immediate: false }
    }

    /// A refusal that never waits for the client: there is no TLS handshake, and no input is drained.
    pub(super) fn immediate(io: S, error: HandshakeError) -> Self {
        Self { transport: Transport::Plain(io), error, request: None, is_immediate: true }
    }

    /// Tells the client and closes. Gives back the cause, which matters more than a failure to deliver it.
    pub(super) fn answer(self, attempt: &mut Attempt) -> impl Future<Output = HandshakeError> {
        if matches!(self.error, HandshakeError::NotWebSocket) && attempt.settings.plain_http.is_some() {
            attempt.mark_finished();
        } else {
            attempt.refused(&self.error);
        }
        let span = opening_span(attempt.peer);
        // Boxed, so that the future of a handshake that succeeds needs no room for a refusal.
        Box::pin(self.deliver(&attempt.settings).instrument(span))
    }

    async fn deliver(self, settings: &Settings) -> HandshakeError {
        let Self { mut transport, error, request, is_immediate } = self;
        let method = request.as_ref().map_or(Method::GET, |request| request.method().clone());
        let config = &settings.config;
        match (&error, request, &settings.plain_http) {
            #[cfg(feature = "tls")]
            (HandshakeError::Tls(_), ..) => {
                // The alert that rustls has sent is the answer.
                tracing::debug!(%error, "handshake failed");
                let _ = timeout(config.close_timeout, linger(transport)).await;
            }
            #[cfg(feature = "tls")]
            _ if is_immediate && settings.tls.is_some() => tracing::debug!(%error, "handshake failed"),
            _ if is_immediate => {
                let (head, body) =
                    response::encode_last_response(response::refusal(&error, None).map(Bytes::from), &method);
                let _ = timeout(config.close_timeout, send(&mut transport, &[&head[..], &body].concat()[..])).await;
            }
            (HandshakeError::NotWebSocket, Some(request), Some(plain_http)) => {
                let response = answer_plain(plain_http, *request, config.open_timeout).await;
                let _ = respond(transport, response, &method, config.open_timeout).await;
            }
            (_, request, _) => {
                let response = response::refusal(&error, request.as_deref()).map(Bytes::from);
                drop(request);
                let _ = respond(transport, response, &method, config.close_timeout).await;
            }
        }
        error
    }
}

/// Sends a last response and closes, all within `limit`.
pub(super) async fn respond(
    mut io: impl AsyncRead + AsyncWrite + Unpin,
    response: Response<Bytes>,
    method: &Method,
    limit: Duration,
) -> Result<(), Error> {
    let (head, body) = response::encode_last_response(response, method);
    let mut outcome = Err(Timeout::Closing.into());
    let _ = timeout(limit, async {
        outcome = send(&mut io, Buf::chain(head.as_slice(), body)).await.map_err(Error::Io);
        linger(io).await
    })
    .await;
    outcome
}

async fn answer_plain(plain_http: &PlainHttp, request: Request<()>, limit: Duration) -> Response<Bytes> {
    tracing::debug!(method = %request.method(), path = request.uri().path(), "plain HTTP request");
    timeout(limit, (plain_http.0)(request)).await.unwrap_or_else(|_| {
        let mut response = Response::default();
        *response.status_mut() = StatusCode::SERVICE_UNAVAILABLE;
        response
    })
}

async fn send(io: &mut (impl AsyncWrite + Unpin), mut bytes: impl Buf) -> io::Result<()> {
    io.write_all_buf(&mut bytes).await?;
    io.flush().await
}

/// Ends our side, and discards input so that no reset destroys the response. See [`DRAIN_BYTES`].
async fn linger(mut io: impl AsyncRead + AsyncWrite + Unpin) -> io::Result<()> {
    io.shutdown().await?;
    let mut discarded = 0;
    while discarded < DRAIN_BYTES {
        match timeout(DRAIN_PAUSE, read_some(&mut io, <[u8]>::len)).await?? {
            0 => break,
            count => discarded += count,
        }
    }
    Ok(())
}
