//! Two connections joined in memory.

use http::header::HOST;
use http::{HeaderValue, Request};
use tokio::io::{DuplexStream, duplex};

use crate::engine::{Io, Transport};
use crate::handshake::server::Negotiation;
use crate::{Client, Error, Server, WebSocket};

/// About what two sockets on one machine hold, so that a test can send before its other end reads.
const CAPACITY: usize = 4 << 20;

impl Io for DuplexStream {}

impl WebSocket {
    /// A client and a server that are joined in memory, with the default settings. Use it to test a handler with no
    /// socket, under Tokio's paused clock if you like.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), halyard_ws::Error> {
    /// let (mut client, mut server) = halyard_ws::WebSocket::pair();
    /// client.send("hello").await?;
    /// assert_eq!(server.recv().await.transpose()?, Some("hello".into()));
    /// # Ok(())
    /// # }
    /// ```
    ///
    /// Each direction holds 4 MiB, and a send of more waits for the other end to read.
    pub fn pair() -> (Self, Self) {
        Self::pair_with(&Client::default(), &Server::default()).expect("the default settings agree")
    }

    /// Like [`pair`](Self::pair), with these settings.
    ///
    /// The two agree on a subprotocol and on compression as they would over a network, and the connection counts as one
    /// of the server's. The request is for `ws://localhost/`. TLS, proxies, HTTP/2 and hixie play no part.
    ///
    /// # Errors
    ///
    /// [`Error::Handshake`] if the server refuses, and [`Error::Connect`] if the client cannot accept its answer.
    pub fn pair_with(client: &Client, server: &Server) -> Result<(Self, Self), Error> {
        let (handshake, mut request, mut attempt) = (client.handshake(), Request::new(()), server.attempt(None));
        *request.headers_mut() = handshake.headers();
        request.headers_mut().entry(HOST).or_insert(HeaderValue::from_static("localhost"));
        let negotiation = Negotiation::new(request, &server.settings.policy)
            .map_err(|refused| refused.0)
            .and_then(|negotiation| attempt.admit().map(|()| negotiation))
            .inspect_err(|error| attempt.refused(error))?;
        let (response, servers) = negotiation.accept_as_response(&server.settings.config);
        let (clients, (near, far)) = (handshake.finish(response)?, duplex(CAPACITY));
        Ok((Self::new(Transport::boxed(near), clients, None), attempt.open(Transport::boxed(far), servers)))
    }
}
