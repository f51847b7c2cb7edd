//! Opening a connection whose frames the application handles itself.

use http::Response;
use tokio_util::codec::Framed;

use super::opening::Opening;
use super::{Client, IntoTarget};
use crate::frame::Codec;
use crate::{Error, RawStream};

impl Client {
    /// Opens a connection as [`connect`](Self::connect) does, and gives its single frames and the server's response.
    /// Choose `connect` unless you need to see or shape frames: the [`frame`](crate::frame) module says what is left
    /// to you, and has an example.
    ///
    /// Frames that arrived with the response are kept. To open over a stream of your own, give the client a
    /// [`connector`](super::ClientBuilder::connector).
    ///
    /// # Errors
    ///
    /// As for `connect`, and [`Error::Config`] if the client speaks hixie, which has other frames.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future abandons the attempt and closes its socket.
    pub async fn connect_framed<K>(
        &self,
        target: impl IntoTarget<K>,
    ) -> Result<(Framed<RawStream, Codec>, Response<()>), Error> {
        #[cfg(feature = "hixie")]
        if self.0.dialect == super::offer::Dialect::Hixie {
            return Err(crate::error::ConfigError::new("hixie", "cannot be used with `connect_framed`").into());
        }
        let (transport, opened) = Box::pin(Opening::new(&self.0, target.into_target())?.dial_transport()).await?;
        let frames = RawStream::framed(transport, &opened, None);
        Ok((frames, opened.response.expect("a client's handshake ends with a response")))
    }
}
