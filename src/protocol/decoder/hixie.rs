//! Reading the hixie framing.

use super::assembly::{Assembly, Decoded, Want};
use crate::config::Role;
use crate::hixie::{Scanner, Token};
use crate::message::MessageBuffer;
use crate::protocol::failure::Failure;
use crate::protocol::framing::Framing;

pub(super) fn decode(
    scanner: &mut Scanner,
    input: &mut &[u8],
    assembly: &mut Assembly,
    want: Want,
    framing: &mut Framing,
) -> Result<Decoded, Failure> {
    let limit = want.limit(&framing.config);
    while let Some(token) = scanner.next(input)? {
        framing.work.received_frame();
        let (bytes, last) = match token {
            Token::Text { bytes, last } => (bytes, last),
            Token::Discarded(len) if len > limit as u64 => return Err(Failure::TooBig(limit)),
            Token::Discarded(_) => continue,
        };
        let message = assembly.0.get_or_insert_with(|| MessageBuffer::new(true));
        // The draft tells clients to repair text, and leaves servers free to refuse it.
        match framing.role {
            Role::Client => message.append_lossy(bytes, last, limit),
            Role::Server => {
                message.reserve(bytes.len(), None, limit);
                message.append(|text| text.extend_from_slice(bytes))?;
            }
        }
        if message.len() > limit {
            return Err(Failure::TooBig(limit));
        }
        if last {
            return Ok(assembly.finish()?);
        }
    }
    Ok(assembly.part_or(Decoded::NeedInput, want))
}
