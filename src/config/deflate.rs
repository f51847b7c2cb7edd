//! Compression settings.

use crate::error::ConfigError;

/// Settings for permessage-deflate (RFC 7692). "Send" and "receive" are as seen from this endpoint.
///
/// ```
/// use halyard_ws::{Deflate, Server};
///
/// let server = Server::builder().deflate(Deflate::new().min_size(256)).build()?;
/// # Ok::<(), halyard_ws::Error>(())
/// ```
///
/// Large messages are compressed and decompressed in slices, and the task yields between them.
///
/// A message that compression would make longer is sent uncompressed, with two exceptions. One that fits in the
/// [`history`](Self::history) grows by a few bytes, so that the next message can refer to it. One that is streamed, or
/// is longer than 64 KiB, is marked as compressed before all of it has been seen, and grows by at most 15 bytes for
/// each chunk or 64 KiB slice.
#[derive(Clone, Debug)]
#[must_use]
pub struct Deflate {
    pub(crate) level: u8,
    pub(crate) min_size: usize,
    pub(crate) history: usize,
    pub(crate) send_window_bits: u8,
    pub(crate) receive_window_bits: Option<u8>,
    pub(crate) send_takeover: bool,
    pub(crate) receive_takeover: bool,
    pub(crate) offers_client_window: bool,
    pub(crate) required: bool,
    pub(crate) fallback: Option<Box<Deflate>>,
}

impl Deflate {
    /// A server's default for `receive_window_bits`.
    pub(crate) const SERVER_RECEIVE_WINDOW_BITS: u8 = 12;

    /// The default settings.
    pub fn new() -> Self {
        Self {
            level: 2,
            min_size: 64,
            history: 1 << 10,
            send_window_bits: 15,
            receive_window_bits: None,
            send_takeover: true,
            receive_takeover: true,
            offers_client_window: true,
            required: false,
            fallback: None,
        }
    }

    /// The compression level, from 1 (fastest) to 9 (smallest). Default: 2.
    ///
    /// Level 1 sends many more bytes for messages of a few KiB, and levels above 2 save little for much more time.
    ///
    /// At levels 1 and 2, a message of up to 4 KiB is compressed by the library's own encoder, which is quicker than
    /// zlib and usually comes out within a few percent of its size. From level 3 up, zlib compresses every message. A
    /// broadcast is compressed once for all connections with one window size, at the level of the first to send it.
    pub fn level(mut self, level: u8) -> Self {
        self.level = level;
        self
    }

    /// Messages shorter than this are sent uncompressed. Default: 64 bytes, because below that the saving is less than
    /// the packet's own headers.
    pub fn min_size(mut self, bytes: usize) -> Self {
        self.min_size = bytes;
        self
    }

    /// How much of the earlier messages each connection keeps to compress the next one against, within the agreed
    /// window. More compresses better, and costs that much memory and some time for each message. Default: 1 KiB.
    ///
    /// The default makes short JSON messages much smaller, and a longer history saves little more. Raise it if your
    /// messages are large, and repeat earlier messages more than they repeat their own content.
    pub fn history(mut self, bytes: usize) -> Self {
        self.history = bytes;
        self
    }

    /// The largest window to compress with, as a power of two from 8 to 15. Default: 15.
    ///
    /// zlib has no window of 8 bits, so if you or the peer choose that, messages are sent uncompressed.
    pub fn send_window_bits(mut self, bits: u8) -> Self {
        self.send_window_bits = bits;
        self
    }

    /// The largest window that the peer is asked to compress with, as a power of two from 8 to 15. Each connection
    /// keeps up to that many received bytes.
    ///
    /// A server can ask this only of a client that offers it the choice, as Chromium does; its default is 12. By
    /// default a client asks nothing, since a server may decline compression rather than comply.
    pub fn receive_window_bits(mut self, bits: u8) -> Self {
        self.receive_window_bits = Some(bits);
        self
    }

    /// Compresses each message on its own, so that its size tells nothing about earlier ones.
    pub fn no_send_context_takeover(mut self) -> Self {
        self.send_takeover = false;
        self
    }

    /// Asks the peer to compress each message on its own, so that nothing received is kept between messages.
    /// Some Safari versions ignore the request, and their connections then fail.
    pub fn no_receive_context_takeover(mut self) -> Self {
        self.receive_takeover = false;
        self
    }

    /// For a client: leaves `client_max_window_bits` out of the offer, for servers that hang up when they see it.
    /// The offer is then a bare `permessage-deflate`, unless you also set `receive_window_bits` or turn off context
    /// takeover, which add parameters of their own. If the server answers with `client_max_window_bits` all the same,
    /// `connect` fails, as the RFC requires.
    ///
    /// The server can then no longer ask for a smaller window. [`send_window_bits`](Self::send_window_bits) still
    /// applies, without being announced.
    pub fn no_client_max_window_bits(mut self) -> Self {
        self.offers_client_window = false;
        self
    }

    /// For a client: closes with code 1010 and fails the opening if the server does not agree to compression.
    pub fn required(mut self) -> Self {
        self.required = true;
        self
    }

    /// For a client: adds a further offer, for servers that decline the ones before it.
    pub fn or(mut self, fallback: Deflate) -> Self {
        self.fallback = Some(Box::new(match self.fallback.take() {
            Some(earlier) => earlier.or(fallback),
            None => fallback,
        }));
        self
    }

    /// These settings and their fallbacks, in order of preference.
    pub(crate) fn offers(&self) -> impl Iterator<Item = &Deflate> {
        std::iter::successors(Some(self), |offer| offer.fallback.as_deref())
    }

    pub(crate) fn validate(&self) -> Result<(), ConfigError> {
        for offer in self.offers() {
            if !(1..=9).contains(&offer.level) {
                return Err(ConfigError::new("level", "must be from 1 to 9"));
            }
            let windows = [
                ("send_window_bits", Some(offer.send_window_bits)),
                ("receive_window_bits", offer.receive_window_bits),
            ];
            for (setting, bits) in windows {
                if bits.is_some_and(|bits| !(8..=15).contains(&bits)) {
                    return Err(ConfigError::new(setting, "must be from 8 to 15"));
                }
            }
        }
        Ok(())
    }
}

impl Default for Deflate {
    fn default() -> Self {
        Self::new()
    }
}
