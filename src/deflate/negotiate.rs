//! Agreeing on permessage-deflate parameters.

/// What one endpoint must do on one connection, after negotiation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Agreed {
    pub(crate) level: u8,
    pub(crate) min_size: usize,
    pub(crate) history: usize,
    /// 8 to 15. At 8 every message is sent uncompressed, since zlib has no window that small.
    pub(crate) send_window_bits: u8,
    pub(crate) receive_window_bits: u8,
    pub(crate) send_takeover: bool,
    pub(crate) receive_takeover: bool,
}
