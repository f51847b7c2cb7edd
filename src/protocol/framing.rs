//! What the encoder and the decoder both need: the settings, what the handshake agreed, and the work that they do.

use std::sync::Arc;

use super::prepared::SLICE;
use super::progress::saturated;
use super::work::Work;
use crate::config::{Config, Role, WireProtocol};
use crate::frame::Codec;
use crate::handshake::Opened;

pub(crate) struct Framing {
    pub(crate) config: Arc<Config>,
    pub(crate) role: Role,
    pub(crate) wire: WireProtocol,
    #[cfg(feature = "deflate")]
    pub(super) deflate: Option<Box<crate::deflate::Context>>,
    pub(crate) work: Work,
    batch_size: u32,
}

impl Framing {
    pub(crate) fn new(opened: Opened) -> Self {
        Self {
            batch_size: saturated(opened.config.write_queue_size.max(SLICE)),
            config: opened.config,
            role: opened.role,
            wire: opened.wire,
            #[cfg(feature = "deflate")]
            deflate: opened.deflate.map(|agreed| Box::new(crate::deflate::Context::new(agreed))),
            work: Work::default(),
        }
    }

    /// How many bytes of broadcasts are taken and copied at a time.
    pub(crate) fn batch_size(&self) -> usize {
        self.batch_size as usize
    }

    pub(crate) fn limit_batches(&mut self, bytes: usize) {
        self.batch_size = saturated(bytes.clamp(1, self.config.write_queue_size.max(SLICE)));
    }

    /// Without Close, ping and pong there is no keepalive, and closing is ending the transport.
    pub(super) fn has_control_frames(&self) -> bool {
        self.wire == WireProtocol::Rfc6455
    }

    /// A codec that stands between messages. It has no state to keep there, so an idle connection holds none.
    pub(super) fn codec(&self) -> Codec {
        Codec::new(self.role)
    }

    pub(crate) fn is_compressed(&self) -> bool {
        #[cfg(feature = "deflate")]
        return self.deflate.is_some();
        #[cfg(not(feature = "deflate"))]
        false
    }

    /// Whether to compress a message of this length, or of an unknown one.
    #[cfg_attr(not(feature = "deflate"), allow(unused_variables))]
    pub(super) fn compresses(&self, len: Option<usize>) -> bool {
        #[cfg(feature = "deflate")]
        return self.deflate.as_ref().is_some_and(|context| context.compresses(len));
        #[cfg(not(feature = "deflate"))]
        false
    }

    /// Whether a message of this length leaves in ordinary frames, as it is.
    pub(super) fn is_plain(&self, len: usize) -> bool {
        self.has_control_frames() && !self.compresses(Some(len))
    }

    /// Frees what only further messages would need.
    pub(super) fn release(&mut self) {
        #[cfg(feature = "deflate")]
        if let Some(context) = &mut self.deflate {
            context.sent.clear();
            context.received.clear();
        }
    }
}
