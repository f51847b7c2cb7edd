//! Inflating one message with a borrowed inflater.

use flate2::{Decompress, FlushDecompress, Status};

use super::{FLUSH_MARKER, History};
use crate::error::Violation;
use crate::pool;

thread_local!(static INFLATERS: pool::Stock<Decompress> = const { pool::Stock::new() });

/// On loan from the first byte of a message to its last. One that met an error is dropped, not returned.
pub(crate) struct Inflater {
    state: Decompress,
    /// No input has been taken since the message began, or since a block with BFINAL ended.
    fresh: bool,
    /// The last call filled its output, so more may be waiting.
    filled_output: bool,
}

impl Inflater {
    pub(crate) fn new(history: &History) -> Result<Self, Violation> {
        let state = pool::take(&INFLATERS, |_| true).unwrap_or_else(|| Decompress::new(false));
        let mut inflater = Self { state, fresh: true, filled_output: false };
        inflater.restart(history)?;
        Ok(inflater)
    }

    /// Whether [`inflate`](Self::inflate) may give more output without more input.
    pub(crate) fn has_pending_output(&self) -> bool {
        self.filled_output
    }

    /// Inflates into the spare room of the empty `out`, and returns how much of `input` that took.
    pub(crate) fn inflate(
        &mut self,
        input: &[u8],
        out: &mut Vec<u8>,
        history: &mut History,
    ) -> Result<usize, Violation> {
        let (consumed, status) = self.run(input, out)?;
        history.push(out);
        self.fresh &= consumed == 0;
        self.filled_output = out.len() == out.capacity();
        if status == Status::StreamEnd {
            // More blocks may follow one with BFINAL, and may refer back past it (RFC 7692 section 7.2.3.4).
            self.restart(history)?;
        } else if consumed == 0 && out.is_empty() && !input.is_empty() {
            return Err(Violation::InvalidCompression);
        }
        Ok(consumed)
    }

    /// Checks that the message ended between blocks. Otherwise it was cut short, and its text may be too.
    pub(crate) fn finish(mut self) -> Result<(), Violation> {
        if !self.fresh {
            // After the marker that the sender left out, an empty final block must end the stream.
            let [a, b, c, d] = FLUSH_MARKER;
            let ending = [a, b, c, d, 0x01, a, b, c, d];
            let (before, mut stray) = (self.state.total_out(), [0]);
            let status = self.state.decompress(&ending, &mut stray, FlushDecompress::Sync);
            if !matches!(status, Ok(Status::StreamEnd)) || self.state.total_out() != before {
                return Err(Violation::InvalidCompression);
            }
        }
        pool::give(&INFLATERS, self.state);
        Ok(())
    }

    fn run(&mut self, input: &[u8], out: &mut Vec<u8>) -> Result<(usize, Status), Violation> {
        let before = self.state.total_in();
        let status = self.state.decompress_vec(input, out, FlushDecompress::Sync);
        Ok(((self.state.total_in() - before) as usize, status.map_err(|_| Violation::InvalidCompression)?))
    }

    fn restart(&mut self, history: &History) -> Result<(), Violation> {
        self.state.reset(false);
        (self.fresh, self.filled_output) = (true, false);
        for part in history.parts().into_iter().filter(|part| !part.is_empty()) {
            self.state.set_dictionary(part).map_err(|_| Violation::InvalidCompression)?;
        }
        Ok(())
    }
}
