//! Reading the hixie framing.

use super::{Decoder, Received};
use crate::config::Role;
use crate::error::Error;
use crate::hixie::Token;
use crate::message::MessageBuffer;
use crate::protocol::framing::Framing;

impl Decoder {
    pub(super) fn decode_hixie(&mut self, input: &mut &[u8], framing: &mut Framing) -> Result<Received, Error> {
        let limit = self.want.limit(&framing.config);
        while let Some(token) = self.scanner.next(input)? {
            framing.work.received_frame();
            let (bytes, last) = match token {
                Token::Text { bytes, last } => (bytes, last),
                Token::Discarded(len) if len > limit as u64 => return Err(Error::MessageTooBig { limit }),
                Token::Discarded(_) => continue,
            };
            let message = self.message.get_or_insert_with(|| MessageBuffer::new(true));
            // The draft tells clients to repair text, and leaves servers free to refuse it.
            match framing.role {
                Role::Client => message.append_lossy(bytes, last, limit),
                Role::Server => {
                    message.reserve(bytes.len(), None, limit);
                    message.append(|text| text.extend_from_slice(bytes))?;
                }
            }
            if message.len() > limit {
                return Err(Error::MessageTooBig { limit });
            }
            if last {
                return self.finish_message();
            }
        }
        Ok(Received::NeedInput)
    }
}
