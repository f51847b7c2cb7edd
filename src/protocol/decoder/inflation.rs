//! Receiving a compressed message, in bounded steps.

use crate::deflate::{Context, Inflater, direct};
use crate::error::{Error, Violation};
use crate::frame::{Codec, mask};
use crate::message::MessageBuffer;
use crate::pool::Scratch;
use crate::protocol::framing::Framing;

/// How much input is unmasked ahead of the inflater, which may take only a little of it.
const UNMASK_AHEAD: usize = 8 << 10;

/// The most that is inflated without zlib. It bounds the work that is wasted on a message that turns out longer.
const MAX_DIRECT_OUTPUT: usize = 32 << 10;

/// The inflater is borrowed only once the message has payload that needs it.
#[derive(Default)]
pub(super) struct Inflation(Option<Inflater>);

impl Inflation {
    /// Inflates one step of the open frame into `message`. Returns whether all of it that has arrived is done.
    pub(super) fn take_payload(
        &mut self,
        codec: &mut Codec,
        input: &mut &[u8],
        message: &mut MessageBuffer,
        limit: usize,
        framing: &mut Framing,
    ) -> Result<bool, Error> {
        // DEFLATE's worst encodings of a message within the limit stay under this.
        let plausible = limit.saturating_add(limit / 4).saturating_add(1 << 10);
        if codec.open_frame().is_some_and(|frame| frame.len > plausible as u64) {
            return Err(Error::MessageTooBig { limit });
        }
        let (payload, key) = codec.payload(input);
        if payload.is_empty() && !self.has_pending_output() {
            return Ok(true);
        }
        let context = framing.deflate.as_mut().ok_or(Violation::ReservedBits)?;
        let is_rest_of_message = codec.open_frame().is_some_and(|frame| frame.fin && frame.len == payload.len() as u64);
        let mut unmasked = Scratch::empty();
        mask::append(&mut unmasked, &payload[..payload.len().min(UNMASK_AHEAD)], key);

        let may_skip_zlib = self.0.is_none() && is_rest_of_message && payload.len() <= direct::MAX_PAYLOAD;
        let whole = may_skip_zlib.then(|| inflate_directly(&unmasked, context)).flatten();
        let (consumed, (buffer, len)) = match whole {
            Some(output) => (payload.len(), output),
            None => self.inflate_step(&unmasked, context)?,
        };
        codec.consume(input, consumed);
        framing.work.inflated(len);
        if len > limit.saturating_sub(message.len()) {
            return Err(Error::MessageTooBig { limit });
        }
        let done = consumed == payload.len() && !self.has_pending_output();
        message.reserve(len, (done && is_rest_of_message).then_some(0), limit);
        message.append(|bytes| bytes.extend_from_slice(&buffer[..len]))?;
        Ok(done)
    }

    pub(super) fn finish(self, framing: &mut Framing) -> Result<(), Violation> {
        if let Some(context) = framing.deflate.as_mut().filter(|context| !context.agreed.receive_takeover) {
            context.received.clear();
        }
        self.0.map_or(Ok(()), Inflater::finish)
    }

    fn has_pending_output(&self) -> bool {
        self.0.as_ref().is_some_and(Inflater::has_pending_output)
    }

    /// Returns how much of `input` zlib took, and what it made of that.
    fn inflate_step(&mut self, input: &[u8], context: &mut Context) -> Result<(usize, Inflated), Violation> {
        let inflater = match &mut self.0 {
            Some(inflater) => inflater,
            None => self.0.insert(Inflater::new(&context.received)?),
        };
        let mut buffer = Scratch::empty();
        let consumed = inflater.inflate(input, &mut buffer, &mut context.received)?;
        let len = buffer.len();
        Ok((consumed, (buffer, len)))
    }
}

/// A buffer, and how many bytes at its start were inflated.
type Inflated = (Scratch, usize);

/// Inflates the whole payload of a message, or changes nothing.
fn inflate_directly(payload: &[u8], context: &mut Context) -> Option<Inflated> {
    let mut buffer = Scratch::filled();
    let len = direct::inflate(payload, context.received.parts(), &mut buffer[..MAX_DIRECT_OUTPUT])?;
    if context.agreed.receive_takeover {
        context.received.push(&buffer[..len]);
    }
    Some((buffer, len))
}
