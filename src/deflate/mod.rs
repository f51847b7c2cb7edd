//! permessage-deflate (RFC 7692).
//!
//! A compressor and an inflater come to 380 KB, so connections borrow them from the thread's pool and keep only
//! their history. Each loan starts with a reset, so nothing passes from one connection to another. Short messages
//! need neither: see [`direct`].

mod compress;
pub(crate) mod direct;
mod history;
mod inflate;
pub(crate) mod negotiate;

pub(crate) use compress::{Piece, compress};
pub(crate) use history::History;
pub(crate) use inflate::Inflater;
use negotiate::Agreed;

/// What a flush ends with, and what each message leaves out (RFC 7692 section 7.2.1).
const FLUSH_MARKER: [u8; 4] = [0x00, 0x00, 0xFF, 0xFF];

/// zlib cannot compress with a smaller window than this. Asked for 8 bits, many versions silently use 9.
const MIN_ZLIB_WINDOW_BITS: u8 = 9;

/// All that one connection keeps between messages.
pub(crate) struct Context {
    pub(crate) agreed: Agreed,
    /// Always a suffix of the peer's window.
    pub(crate) sent: History,
    pub(crate) received: History,
}

impl Context {
    pub(crate) fn new(agreed: Agreed) -> Self {
        Self {
            sent: History::new(agreed.history.min(1 << agreed.send_window_bits)),
            received: History::new(1 << agreed.receive_window_bits.max(MIN_ZLIB_WINDOW_BITS)),
            agreed,
        }
    }

    /// Whether to compress a message of this length, or of an unknown one.
    #[inline]
    pub(crate) fn compresses(&self, len: Option<usize>) -> bool {
        self.agreed.send_window_bits >= MIN_ZLIB_WINDOW_BITS && len.is_none_or(|len| len >= self.agreed.min_size)
    }

    /// Whether a message this long stays in the history. If so, compressing it is worth a few bytes of growth, since
    /// the next message can then refer to it.
    pub(crate) fn keeps_whole(&self, len: usize) -> bool {
        self.agreed.send_takeover && len <= self.agreed.history
    }
}
