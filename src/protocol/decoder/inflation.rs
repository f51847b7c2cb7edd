//! Receiving a compressed message, in bounded steps.

use crate::deflate::{Context, Inflater};
use crate::error::Violation;
use crate::frame::{Parser, mask};
use crate::message::MessageBuffer;
use crate::pool::Scratch;
use crate::protocol::failure::Failure;
use crate::protocol::shared::Shared;

/// How much input is unmasked ahead of the inflater, which may take only a little of it.
const UNMASK_AHEAD: usize = 8 << 10;

pub(super) struct Inflation(Inflater);

impl Inflation {
    pub(super) fn new(context: &Context) -> Result<Self, Violation> {
        Inflater::new(&context.received).map(Self)
    }

    /// Inflates one step of the open frame into `message`. Returns whether all of it that has arrived is done.
    pub(super) fn take_payload(
        &mut self,
        parser: &mut Parser,
        input: &mut &[u8],
        message: &mut MessageBuffer,
        limit: usize,
        shared: &mut Shared,
    ) -> Result<bool, Failure> {
        // DEFLATE's worst encodings of a message within the limit stay under this.
        let plausible = limit.saturating_add(limit / 4).saturating_add(1 << 10);
        if parser.current().is_some_and(|frame| frame.len > plausible as u64) {
            return Err(Failure::TooBig(limit));
        }
        let (payload, key) = parser.payload(input);
        if payload.is_empty() && !self.0.has_pending_output() {
            return Ok(true);
        }
        let context = shared.deflate.as_mut().ok_or(Violation::ReservedBits)?;
        let (mut unmasked, mut inflated) = (Scratch::empty(), Scratch::empty());
        mask::append(&mut unmasked, &payload[..payload.len().min(UNMASK_AHEAD)], key);
        let consumed = self.0.inflate(&unmasked, &mut inflated, &mut context.received)?;
        parser.consume(input, consumed);
        shared.work.inflated(inflated.len());
        if inflated.len() > limit.saturating_sub(message.len()) {
            return Err(Failure::TooBig(limit));
        }
        let done = consumed == payload.len() && !self.0.has_pending_output();
        let ends_message = done && parser.current().is_some_and(|frame| frame.fin && frame.len == 0);
        message.reserve(inflated.len(), ends_message.then_some(0));
        message.append(|bytes| bytes.extend_from_slice(&inflated))?;
        Ok(done)
    }

    pub(super) fn finish(self, shared: &mut Shared) -> Result<(), Violation> {
        if let Some(context) = shared.deflate.as_mut().filter(|context| !context.agreed.receive_takeover) {
            context.received.clear();
        }
        self.0.finish()
    }
}
