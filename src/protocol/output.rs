//! The state machine's outgoing side: what the application queues, and what the transport takes.

use bytes::Bytes;

use super::sender::{Job, Packing, Sender, opcode_of};
use super::{Clock, Failure, Outbox, Phase, Prepared, Protocol};
use crate::error::{Error, Misuse};
use crate::frame::{MAX_CONTROL_PAYLOAD, OpCode};
use crate::message::Message;

impl Protocol {
    #[inline]
    pub(crate) fn is_sending(&self) -> bool {
        matches!(self.phase, Phase::Open | Phase::PeerClosed)
    }

    pub(crate) fn is_streaming(&self) -> bool {
        self.streaming
    }

    #[inline]
    pub(crate) fn has_room(&self) -> bool {
        self.sender.as_ref().is_none_or(|sender| sender.has_room(&self.shared))
    }

    /// Whether something that the application queued is still unwritten.
    #[inline]
    pub(crate) fn is_unflushed(&self) -> bool {
        self.unflushed
    }

    #[inline]
    pub(crate) fn is_urgent(&self) -> bool {
        self.urgent
    }

    #[inline]
    pub(crate) fn is_stalled(&self) -> bool {
        self.liveness.is_stalled()
    }

    #[inline]
    pub(crate) fn has_output(&self) -> bool {
        self.sender.is_some()
    }

    /// Queues a small plain message, if there is room. Otherwise it is for [`send`](Self::send).
    #[inline(always)]
    pub(crate) fn send_simple(&mut self, message: &Message) -> bool {
        let plain = self.shared.is_rfc6455() && !self.shared.is_compressed();
        if self.phase != Phase::Open || self.streaming || !plain {
            return false;
        }
        let sender = self.sender.get_or_insert_with(Sender::borrow);
        let queued = sender.push_small(opcode_of(message), message.as_bytes(), &self.shared);
        self.unflushed |= queued;
        queued
    }

    #[inline]
    pub(crate) fn send(&mut self, message: Message, clock: &impl Clock) -> Result<(), Error> {
        #[cfg(feature = "deflate")]
        if self.shared.compresses(Some(message.as_bytes().len())) {
            self.check_new_message(clock)?;
            let (opcode, payload) = (opcode_of(&message), message.into_bytes());
            return self.queue(Job { opcode, payload, last: true, packing: Packing::Compressed });
        }
        self.send_uncompressed(message, clock)
    }

    #[inline]
    pub(crate) fn send_uncompressed(&mut self, message: Message, clock: &impl Clock) -> Result<(), Error> {
        self.check_new_message(clock)?;
        let (opcode, payload) = (opcode_of(&message), message.into_bytes());
        if !self.shared.is_rfc6455() {
            return self.queue(Job { opcode, payload, last: true, packing: Packing::Plain });
        }
        self.sender.get_or_insert_with(Sender::borrow).push_plain(opcode, payload, &mut self.shared);
        self.unflushed = true;
        Ok(())
    }

    pub(crate) fn send_prepared(&mut self, prepared: &Prepared, clock: &impl Clock) -> Result<(), Error> {
        self.check_new_message(clock)?;
        self.relay(prepared)?;
        self.unflushed = true;
        Ok(())
    }

    /// Queues a broadcast message, which no flush of the application waits for.
    #[inline]
    pub(crate) fn relay(&mut self, prepared: &Prepared) -> Result<(), Misuse> {
        let sender = self.sender.get_or_insert_with(Sender::borrow);
        #[cfg(feature = "hixie")]
        if !self.shared.is_rfc6455() {
            return sender.push_hixie(opcode_of(prepared.message()), prepared.message().clone().into_bytes(), true);
        }
        sender.push_prepared(prepared, &mut self.shared);
        Ok(())
    }

    /// Queues part of a streamed message: `opcode` is `Continuation` for all but the first.
    pub(crate) fn send_part(
        &mut self,
        opcode: OpCode,
        payload: Bytes,
        last: bool,
        clock: &impl Clock,
    ) -> Result<(), Error> {
        if opcode == OpCode::Continuation { self.check_sending() } else { self.check_new_message(clock) }?;
        #[cfg(feature = "deflate")]
        let packing = if self.shared.compresses(None) { Packing::Compressed } else { Packing::Plain };
        #[cfg(not(feature = "deflate"))]
        let packing = Packing::Plain;
        self.queue(Job { opcode, payload, last, packing })?;
        self.streaming = !last;
        Ok(())
    }

    /// A half-sent message can be neither finished nor taken back, so the connection must fail.
    pub(crate) fn abandon_message(&mut self, clock: &impl Clock) {
        if std::mem::take(&mut self.streaming) && self.is_sending() {
            self.fail(Failure::Abandoned, clock);
        }
    }

    pub(crate) fn send_control(&mut self, opcode: OpCode, payload: Bytes, clock: &impl Clock) -> Result<(), Error> {
        self.check_sending()?;
        if !self.shared.is_rfc6455() {
            return self.queue(Job { opcode, payload, last: true, packing: Packing::Plain });
        }
        if payload.len() > MAX_CONTROL_PAYLOAD {
            return Err(Misuse::ControlTooLong.into());
        }
        self.queue_control(opcode, payload, clock);
        self.unflushed = true;
        Ok(())
    }

    pub(super) fn queue_control(&mut self, opcode: OpCode, payload: Bytes, clock: &impl Clock) {
        if opcode == OpCode::Ping {
            self.pings.sent(payload.clone(), clock.now());
        }
        self.sender.get_or_insert_with(Sender::borrow).push_control(opcode, payload, &self.shared);
        self.urgent = true;
    }

    fn queue(&mut self, job: Job) -> Result<(), Error> {
        let sender = self.sender.get_or_insert_with(Sender::borrow);
        match self.shared.wire {
            crate::config::WireProtocol::Rfc6455 => sender.push(job, &mut self.shared),
            #[cfg(feature = "hixie")]
            crate::config::WireProtocol::Hixie => sender.push_hixie(job.opcode, job.payload, job.last)?,
        }
        self.unflushed = true;
        Ok(())
    }

    #[inline]
    pub(crate) fn check_sending(&self) -> Result<(), Error> {
        if self.is_sending() { Ok(()) } else { Err(self.refusal()) }
    }

    #[inline]
    fn check_new_message(&mut self, clock: &impl Clock) -> Result<(), Error> {
        // The writer of a streamed message normally abandons it when dropped, but it may have been leaked.
        if self.streaming {
            self.abandon_message(clock);
        }
        self.check_sending()
    }

    /// What to write next. It may be empty while [`has_unencoded`](Self::has_unencoded) holds.
    #[inline]
    pub(crate) fn output(&mut self) -> Option<&Outbox> {
        let sender = self.sender.as_mut()?;
        if sender.has_unencoded() {
            sender.refill(&mut self.shared);
        }
        Some(&sender.outbox).filter(|outbox| outbox.len() > 0)
    }

    #[inline]
    pub(crate) fn has_unencoded(&self) -> bool {
        self.sender.as_ref().is_some_and(|sender| sender.has_unencoded())
    }

    #[inline]
    pub(crate) fn wrote(&mut self, bytes: usize, clock: &impl Clock) {
        if let Some(sender) = &mut self.sender {
            sender.outbox.advance(bytes);
        }
        self.liveness.wrote(bytes, clock);
    }

    /// The task yielded with output left, so the next poll starts by writing.
    pub(crate) fn write_interrupted(&mut self) {
        self.urgent = self.sender.is_some();
    }

    /// The transport is full.
    pub(crate) fn write_stalled(&mut self, clock: &impl Clock) {
        self.liveness.stalled(clock);
        if let Some(sender) = self.sender.as_mut().filter(|sender| !sender.has_unencoded()) {
            sender.outbox.shrink();
        }
    }

    /// The transport has taken everything and flushed it.
    #[inline]
    pub(crate) fn flushed(&mut self, clock: &impl Clock) {
        if let Some(sender) = self.sender.take() {
            sender.give_back();
        }
        (self.unflushed, self.urgent) = (false, false);
        self.liveness.wrote(0, clock);
        if self.phase == Phase::Finishing {
            self.finished_writing(clock);
        }
    }
}
