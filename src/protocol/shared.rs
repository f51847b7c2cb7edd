//! What the receiver and the sender both need.

use std::sync::Arc;

use super::receiver::Want;
use crate::config::{Config, Role, WireProtocol};
use crate::frame::Rules;

pub(crate) struct Shared {
    pub(crate) config: Arc<Config>,
    pub(crate) role: Role,
    pub(crate) wire: WireProtocol,
    #[cfg(feature = "deflate")]
    pub(crate) deflate: Option<Box<crate::deflate::Context>>,
    pub(crate) effort: Effort,
}

impl Shared {
    #[inline]
    pub(super) fn is_rfc6455(&self) -> bool {
        self.wire == WireProtocol::Rfc6455
    }

    #[inline]
    pub(super) fn rules(&self, reserved: u8) -> Rules {
        Rules { receiver: self.role, reserved }
    }

    pub(super) fn limit(&self, want: Want) -> usize {
        if want == Want::Whole { self.config.max_message_size } else { usize::MAX }
    }

    pub(super) fn extension_bits(&self) -> u8 {
        if self.is_compressed() { crate::frame::RSV1 } else { 0 }
    }

    #[inline]
    pub(crate) fn is_compressed(&self) -> bool {
        #[cfg(feature = "deflate")]
        return self.deflate.is_some();
        #[cfg(not(feature = "deflate"))]
        false
    }

    #[cfg(feature = "deflate")]
    #[inline]
    pub(super) fn compresses(&self, len: Option<usize>) -> bool {
        self.deflate.as_ref().is_some_and(|context| context.compresses(len))
    }
}

/// Processor time that has been used and not yet accounted for, in units of roughly 10 µs. The connection pays it
/// off from the task's budget, and so yields about once a millisecond however large the message.
#[derive(Default)]
pub(crate) struct Effort(u8);

impl Effort {
    #[inline]
    pub(crate) fn is_owed(&self) -> bool {
        self.0 > 0
    }

    #[inline]
    pub(crate) fn pay_one(&mut self) {
        self.0 -= 1;
    }

    #[inline]
    pub(super) fn copied(&mut self, bytes: usize) {
        self.add(bytes >> 15);
    }

    #[cfg(feature = "deflate")]
    pub(super) fn compressed(&mut self, bytes: usize) {
        self.add(bytes >> 10);
    }

    #[cfg(feature = "deflate")]
    pub(super) fn inflated(&mut self, bytes: usize) {
        self.add(1 + (bytes >> 12));
    }

    #[inline]
    pub(super) fn add(&mut self, units: usize) {
        self.0 = self.0.saturating_add(units.try_into().unwrap_or(u8::MAX));
    }
}
