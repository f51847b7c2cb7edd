//! Accepting a connection whose frames the application handles itself.

use tokio::io::{AsyncRead, AsyncWrite};
use tokio_util::codec::Framed;

use super::Incoming;
use crate::frame::Codec;
use crate::{Error, RawStream};

impl<S: AsyncRead + AsyncWrite + Unpin + 'static> Incoming<S> {
    /// Completes the handshake as [`accept`](Self::accept) does, and gives the connection's single frames. Choose
    /// `accept` unless you need to see or shape frames: the [`frame`](crate::frame) module says what is left to you.
    ///
    /// Frames that arrived with the request are kept. The connection counts under the server's caps on connections
    /// until it is dropped, and the statistics count its end as a drop. Rate limits and the memory budget do not apply.
    /// A shutdown waits for it, but cannot close it.
    ///
    /// # Errors
    ///
    /// As for `accept`. A hixie request is refused, since that protocol has other frames.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future drops the transport.
    pub async fn accept_framed(self) -> Result<Framed<RawStream<S>, Codec>, Error> {
        // Of the requests that pass the checks, only hixie's have no key.
        #[cfg(feature = "hixie")]
        if !self.request().headers().contains_key(http::header::SEC_WEBSOCKET_KEY) {
            let error = crate::error::HandshakeError::HixieDisabled;
            let response = crate::handshake::server::response::refusal(&error, Some(self.request()));
            return self.refuse(response).await.and(Err(error.into()));
        }
        let (attempt, transport, opened) = Box::pin(self.answer()).await?;
        Ok(RawStream::framed(transport, &opened, Some(attempt.into_membership())))
    }
}
