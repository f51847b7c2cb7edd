//! A message that is encoded once for many connections.

use std::fmt;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;

use crate::config::Role;
use crate::frame::{Codec, Header, OpCode};
use crate::message::Message;

/// How much of a message is masked or compressed at a time.
pub(super) const SLICE: usize = 64 << 10;

/// A message to send to many connections. It is framed once, and compressed once for each window size in use, by the
/// first connection that needs it so. Cloning it is cheap.
///
/// Servers write the shared bytes by reference, or copy them into a batch where they are under 1 KiB. Clients must
/// mask, so they share only the compression. On a connection with context takeover it mixes freely with ordinary
/// messages.
///
/// Choose this when one task holds all the connections. When each has its own, choose a [`Hub`](crate::broadcast::Hub).
///
/// ```
/// use halyard_ws::{Error, Prepared, WebSocket};
///
/// async fn announce(everyone: &mut [WebSocket]) -> Result<(), Error> {
///     let news = Prepared::from("the market has closed");
///     for ws in everyone {
///         ws.send_prepared(&news).await?;
///     }
///     Ok(())
/// }
/// ```
#[derive(Clone)]
pub struct Prepared(Arc<Encodings>);

struct Encodings {
    message: Message,
    plain: OnceLock<Encoded>,
    /// For each window of 9 to 15 bits, a frame for each slice of the message.
    #[cfg(feature = "deflate")]
    compressed: [OnceLock<Box<[OnceLock<Encoded>]>>; 7],
}

/// A frame as a server sends it.
pub(super) struct Encoded {
    pub(super) header: Header,
    pub(super) frame: Bytes,
}

impl Prepared {
    /// The message.
    pub fn message(&self) -> &Message {
        &self.0.message
    }

    /// The length of its payload.
    pub(crate) fn len(&self) -> usize {
        self.message().as_bytes().len()
    }

    /// The uncompressed frame, unless the message is so large that its header is not worth a copy of it.
    pub(super) fn plain(&self) -> Option<&Encoded> {
        let (opcode, payload) = (OpCode::of(self.message()), self.message().as_bytes());
        (payload.len() <= SLICE).then(|| self.0.plain.get_or_init(|| Encoded::new(opcode, 0, true, payload)))
    }

    /// Slice `index`, compressed without history so that any peer can inflate it. Adds to `work` if that was not
    /// done yet.
    #[cfg(feature = "deflate")]
    pub(super) fn compressed(
        &self,
        agreed: &crate::deflate::negotiate::Agreed,
        index: usize,
        work: &mut super::work::Work,
    ) -> &Encoded {
        use crate::deflate::{Piece, compress};

        let payload = self.message().as_bytes();
        let slices = self.0.compressed[usize::from(15 - agreed.send_window_bits)]
            .get_or_init(|| (0..payload.len().div_ceil(SLICE).max(1)).map(|_| OnceLock::new()).collect());
        slices[index].get_or_init(|| {
            let bytes = &payload[index * SLICE..payload.len().min((index + 1) * SLICE)];
            let last = index + 1 == slices.len();
            let (opcode, reserved) =
                if index == 0 { (OpCode::of(self.message()), crate::frame::RSV1) } else { (OpCode::Continuation, 0) };
            work.compressed(bytes.len());
            Encoded::new(opcode, reserved, last, &compress(agreed, &Piece { history: [&[]; 2], bytes, last }))
        })
    }
}

impl<M: Into<Message>> From<M> for Prepared {
    fn from(message: M) -> Self {
        Self(Arc::new(Encodings {
            message: message.into(),
            plain: OnceLock::new(),
            #[cfg(feature = "deflate")]
            compressed: Default::default(),
        }))
    }
}

impl fmt::Debug for Prepared {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Prepared").field(self.message()).finish()
    }
}

impl Encoded {
    fn new(opcode: OpCode, reserved: u8, fin: bool, payload: &[u8]) -> Self {
        let header = Header { fin, reserved, opcode, mask: None, len: payload.len() as u64 };
        let mut frame = Vec::with_capacity(Header::MAX_LEN + payload.len());
        Codec::new(Role::Server).write_header(header, payload.len(), |bytes| frame.extend_from_slice(bytes));
        frame.extend_from_slice(payload);
        Self { header, frame: frame.into() }
    }

    pub(super) fn payload(&self) -> &[u8] {
        &self.frame[self.frame.len() - self.header.len as usize..]
    }
}

#[cfg(all(test, feature = "deflate"))]
mod tests {
    use super::*;
    use crate::deflate::negotiate::Agreed;
    use crate::protocol::work::Work;

    #[test]
    fn each_encoding_is_made_once() {
        let prepared = Prepared::from("again and ".repeat(500));
        let agreed = |send_window_bits, send_takeover| Agreed {
            level: 2,
            min_size: 0,
            history: 0,
            send_window_bits,
            receive_window_bits: 15,
            send_takeover,
            receive_takeover: true,
        };
        let address = |agreed| prepared.clone().compressed(&agreed, 0, &mut Work::default()).frame.as_ptr();
        assert_eq!(address(agreed(15, true)), address(agreed(15, false)));
        assert_ne!(address(agreed(15, true)), address(agreed(9, true)));
        assert_eq!(prepared.plain().unwrap().frame.as_ptr(), prepared.clone().plain().unwrap().frame.as_ptr());
    }
}
