//! The body of a refusal. It only explains an error, so a damaged or oversized one is cut short, not refused.

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{Response, StatusCode};

use crate::handshake::head;

pub(crate) const MAX_BODY: usize = 64 << 10;

pub(crate) struct BodyReader {
    state: State,
    body: Vec<u8>,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    /// A body with a declared length, or one that lasts until the transport closes.
    Plain {
        left: usize,
    },
    ChunkSize {
        size: usize,
    },
    /// Skipping to the end of the line that gave the size.
    ChunkExtension {
        size: usize,
    },
    ChunkData {
        left: usize,
    },
    /// Skipping the line end after a chunk.
    ChunkEnd,
    Done,
}

impl BodyReader {
    pub(crate) fn new(response: &Response<()>) -> Self {
        let headers = response.headers();
        let declared = head::list(headers, CONTENT_LENGTH).next().and_then(|n| str::from_utf8(n).ok()?.parse().ok());
        let state = if matches!(response.status(), StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED) {
            State::Done
        } else if head::has_token(headers, TRANSFER_ENCODING, "chunked") {
            State::ChunkSize { size: 0 }
        } else {
            State::Plain { left: declared.unwrap_or(usize::MAX) }
        };
        Self { state, body: Vec::new() }
    }

    pub(crate) fn is_done(&self) -> bool {
        matches!(self.state, State::Done | State::Plain { left: 0 }) || self.body.len() == MAX_BODY
    }

    pub(crate) fn push(&mut self, mut input: &[u8]) {
        while let Some(&byte) = input.first().filter(|_| !self.is_done()) {
            let mut used = 1;
            self.state = match self.state {
                State::Plain { left } => {
                    used = self.keep(input, left);
                    State::Plain { left: left - used }
                }
                State::ChunkData { left } => {
                    used = self.keep(input, left);
                    if used == left { State::ChunkEnd } else { State::ChunkData { left: left - used } }
                }
                State::ChunkSize { size: 0 } | State::ChunkExtension { size: 0 } if byte == b'\n' => State::Done,
                State::ChunkSize { size } | State::ChunkExtension { size } if byte == b'\n' => {
                    State::ChunkData { left: size }
                }
                State::ChunkSize { size } => match char::from(byte).to_digit(16) {
                    Some(digit) => State::ChunkSize { size: size.saturating_mul(16).saturating_add(digit as usize) },
                    None => State::ChunkExtension { size },
                },
                State::ChunkEnd if byte == b'\n' => State::ChunkSize { size: 0 },
                unchanged => unchanged,
            };
            input = &input[used..];
        }
    }

    pub(crate) fn finish(self) -> Bytes {
        self.body.into()
    }

    fn keep(&mut self, input: &[u8], left: usize) -> usize {
        let length = input.len().min(left).min(MAX_BODY - self.body.len());
        self.body.extend_from_slice(&input[..length]);
        length
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::handshake::client::parse::parse_response;

    #[test]
    fn bodies_end_where_http_says_wherever_reads_are_cut() {
        let chunked = "503 X\r\nContent-Length: 1\r\nTransfer-Encoding: Chunked";
        for (head, wire, body, done) in [
            ("401 X\r\nContent-Length: 4", "nope and more", "nope", true),
            ("401 X\r\nContent-Length: 0", "", "", true),
            ("401 X\r\nContent-Length: -1", "until closed", "until closed", false),
            ("204 X", "next", "", true),
            (chunked, "2;a=1\r\nab\r\n00A\n0123456789\n0\r\nTrailer: x\r\n\r\n", "ab0123456789", true),
            (chunked, "2\r\nab\r\nnonsense\r\nmore", "ab", true),
            (chunked, "ffffffffffffffffffffffff\r\nab", "ab", false),
        ] {
            let response = parse_response(format!("HTTP/1.1 {head}\r\n\r\n").as_bytes(), 8).unwrap();
            for step in 1..=wire.len().max(1) {
                let mut reader = BodyReader::new(&response);
                wire.as_bytes().chunks(step).for_each(|piece| reader.push(piece));
                assert_eq!((reader.is_done(), &*reader.finish()), (done, body.as_bytes()), "{wire:?} by {step}");
            }
        }
    }
}
