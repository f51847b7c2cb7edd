//! A request that waits for the application's decision.

use std::fmt;
use std::net::SocketAddr;

use bytes::Bytes;
use http::{HeaderMap, Method, Request, Response};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;

use super::attempt::Attempt;
use super::opening::AdmittedRequest;
use super::refuse::{self, Refused};
use crate::deadline::Deadline;
use crate::engine::{AnyTransport, Transport};
use crate::handshake::Opened;
use crate::{Error, WebSocket};

/// A valid WebSocket request from an allowed origin, not yet answered.
///
/// The application may await anything before it accepts or refuses, and that time does not count against
/// `open_timeout`. Dropping this closes the connection without an answer.
///
/// ```
/// use halyard_ws::http::{HeaderValue, Response, StatusCode};
/// use halyard_ws::{Error, server::Incoming};
///
/// async fn handle(mut incoming: Incoming) -> Result<(), Error> {
///     if incoming.request().uri().path() != "/feed" {
///         let mut response = Response::new("no such feed");
///         *response.status_mut() = StatusCode::NOT_FOUND;
///         return incoming.refuse(response).await;
///     }
///     incoming.response_headers_mut().append("set-cookie", HeaderValue::from_static("seen=1"));
///     let mut ws = incoming.accept().await?;
///     ws.send("welcome").await?;
///     ws.close().await
/// }
/// ```
#[must_use = "dropping it closes the connection without an answer"]
pub struct Incoming<S = TcpStream>(Box<Inner<S>>);

/// Boxed, because a handler's future keeps room for its `Incoming` for as long as it runs.
struct Inner<S> {
    attempt: Attempt,
    admitted: AdmittedRequest<S>,
    deadline: Deadline,
    response_headers: HeaderMap,
}

impl<S: AsyncRead + AsyncWrite + Unpin + 'static> Incoming<S> {
    /// The client's request.
    ///
    /// Small devices often send a URL without escaping it, as in `GET /?name=A B` or `GET /?q={"a":1}`. The server
    /// percent-encodes a URL that it could not read otherwise, so you see `/?name=A%20B`. It does not guess where such
    /// a URL ends: if that has a control character, a `#`, a space at either end or a second `HTTP/`, the client gets a
    /// 400 that names the character.
    pub fn request(&self) -> &Request<()> {
        self.0.admitted.negotiation.request()
    }

    /// The client's address: the one in a PROXY protocol header, or the one given to
    /// [`Server::for_peer`](super::Server::for_peer), or else the socket's if the transport is a Tokio `TcpStream`.
    pub fn peer_addr(&self) -> Option<SocketAddr> {
        let transport: &dyn AnyTransport = &self.0.admitted.transport;
        self.0.attempt.peer.or_else(|| transport.with_socket(TcpStream::peer_addr)?.ok())
    }

    /// The name that the client asked for by SNI.
    #[cfg(feature = "tls")]
    pub fn server_name(&self) -> Option<&str> {
        match &self.0.admitted.tls {
            Some(info) => info.server_name.as_deref(),
            None => self.0.admitted.tls_session()?.server_name(),
        }
    }

    /// The verified certificate chain of the client, its own certificate first. Empty if it presented none.
    #[cfg(feature = "tls")]
    pub fn client_certificates(&self) -> &[rustls::pki_types::CertificateDer<'static>] {
        match &self.0.admitted.tls {
            Some(info) => &info.client_certificates,
            None => self.0.admitted.tls_session().and_then(|session| session.peer_certificates()).unwrap_or_default(),
        }
    }

    /// The subprotocols that the client offers, in its order of preference.
    pub fn offered_subprotocols(&self) -> impl Iterator<Item = &str> {
        self.0.admitted.negotiation.offered_subprotocols()
    }

    /// The subprotocol that [`accept`](Self::accept) will agree to. At first it is the one chosen from the server's
    /// [`subprotocols`](super::ServerBuilder::subprotocols).
    pub fn subprotocol(&self) -> Option<&str> {
        self.0.admitted.negotiation.subprotocol()
    }

    /// Chooses the subprotocol. Fails, and changes nothing, if the client did not offer it.
    pub fn set_subprotocol(&mut self, name: &str) -> Result<(), Error> {
        Ok(self.0.admitted.negotiation.set_subprotocol(name)?)
    }

    /// Headers to add to the acceptance, such as `Set-Cookie`. One that belongs to the handshake or describes a
    /// body makes [`accept`](Self::accept) answer 500 and fail.
    pub fn response_headers_mut(&mut self) -> &mut HeaderMap {
        &mut self.0.response_headers
    }

    /// Completes the handshake.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future drops the transport.
    pub fn accept(self) -> impl Future<Output = Result<WebSocket<S>, Error>> {
        // Boxed, or the caller's task would keep room for the handshake for as long as the connection lives.
        Box::pin(self.send_acceptance())
    }

    /// Answers with this response instead, and closes, within `close_timeout`.
    ///
    /// The library sets `Content-Length` and `Connection`. A 1xx status is no final answer, and is sent as 500.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future drops the transport, and the response may be cut short.
    pub fn refuse<B: Into<Bytes>>(self, response: Response<B>) -> impl Future<Output = Result<(), Error>> + use<S, B> {
        let (status, path) = (response.status().as_u16(), self.request().uri().path());
        tracing::debug!(status, path, peer = self.peer_addr().map(tracing::field::display), "handshake refused");
        let response = response.map(Into::into);
        Box::pin(async move {
            let Inner { mut attempt, admitted, .. } = *self.0;
            attempt.refused_by_application();
            refuse::respond(admitted.transport, response, &Method::GET, attempt.settings.config.close_timeout).await
        })
    }

    pub(super) fn new(attempt: Attempt, admitted: AdmittedRequest<S>, deadline: Deadline) -> Self {
        Self(Box::new(Inner { admitted, attempt, deadline, response_headers: HeaderMap::new() }))
    }

    pub(super) async fn send_acceptance(self) -> Result<WebSocket<S>, Error> {
        self.answer().await.map(|(attempt, transport, opened)| attempt.open(transport, opened))
    }

    /// Sends the 101, and gives the parts from which the connection is made.
    pub(super) async fn answer(mut self) -> Result<(Attempt, Transport<S>, Opened), Error> {
        let Inner { attempt, admitted, deadline, response_headers } = &mut *self.0;
        let acceptance =
            admitted.negotiation.accept_as_bytes(&attempt.settings.config, response_headers, admitted.is_encrypted());
        let (head, mut opened) = match acceptance {
            Ok(acceptance) => acceptance,
            Err(error) => {
                let transport = std::mem::replace(&mut admitted.transport, Transport::Released);
                return Err(Refused::new(transport, error, None).answer(attempt).await.into());
            }
        };
        let sending = async {
            admitted.transport.write_all(&head).await?;
            admitted.transport.flush().await
        };
        deadline.limit(sending).await.inspect_err(|error| attempt.failed(error))?;
        tracing::debug!(
            path = self.request().uri().path(),
            peer = self.peer_addr().map(tracing::field::display),
            protocol = ?opened.wire,
            "handshake accepted",
        );
        let Inner { admitted, attempt, .. } = *self.0;
        opened.leftover = admitted.leftover;
        Ok((attempt, admitted.transport, opened))
    }
}

/// Shows the path alone, since the query and the headers may hold credentials.
impl<S> fmt::Debug for Incoming<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let path = self.0.admitted.negotiation.request().uri().path();
        f.debug_struct("Incoming").field("path", &path).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Server;

    #[tokio::test]
    async fn sockets_of_the_accept_loop_follow_the_nodelay_setting() {
        let request = b"GET / HTTP/1.1\r\nHost: a\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n\
            Sec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\nSec-WebSocket-Version: 13\r\n\r\n";
        for enabled in [true, false] {
            let listener = Server::builder().tcp_nodelay(enabled).build().unwrap().bind("127.0.0.1:0").await.unwrap();
            let address = listener.local_addr();
            let (sender, mut requests) = tokio::sync::mpsc::unbounded_channel();
            tokio::spawn(listener.serve(move |incoming| std::future::ready(sender.send(incoming))));
            // The first connection shows whether the option is inherited, and the second relies on that.
            for _ in 0..2 {
                TcpStream::connect(address).await.unwrap().write_all(request).await.unwrap();
                let Transport::Plain(tcp) = requests.recv().await.unwrap().0.admitted.transport else { panic!() };
                assert_eq!(tcp.nodelay().unwrap(), enabled);
            }
        }
    }
}
