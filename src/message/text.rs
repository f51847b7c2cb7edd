//! Text that is checked once. Every way to make a `Text` is in this file, which is what makes `as_str` sound.
#![allow(unsafe_code)]

use std::borrow::Borrow;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::ops::Deref;
use std::str::Utf8Error;

use bytes::Bytes;

use super::Message;
use crate::error::Violation;

/// The payload of a text message. It derefs to `str`, and cloning it does not copy.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
#[doc(alias = "Utf8Bytes")]
pub struct Text(Bytes);

impl Text {
    /// Wraps a constant without copying it.
    pub const fn from_static(text: &'static str) -> Self {
        Self(Bytes::from_static(text.as_bytes()))
    }

    /// The text.
    #[inline]
    pub fn as_str(&self) -> &str {
        // SAFETY: each constructor in this file takes a `str` or validates the bytes, and `Bytes` is immutable.
        unsafe { std::str::from_utf8_unchecked(&self.0) }
    }

    /// The same as [`as_str`](Self::as_str). `Text` is `AsRef<[u8]>` too, and this keeps `text.as_ref()` from being
    /// ambiguous. For the bytes, call `as_bytes`.
    #[expect(clippy::should_implement_trait, reason = "it chooses between two implementations of that trait")]
    pub fn as_ref(&self) -> &str {
        self
    }

    /// Makes a whole message of either kind, or `None` for text that is not UTF-8. The `Bytes` is made after the check,
    /// so that it can stay in registers.
    #[inline(always)]
    pub(crate) fn message(payload: Box<[u8]>, is_text: bool) -> Option<Message> {
        if is_text && simdutf8::basic::from_utf8(&payload).is_err() {
            return None;
        }
        let bytes = Bytes::from(payload);
        Some(if is_text { Message::Text(Self(bytes)) } else { Message::Binary(bytes) })
    }
}

impl Deref for Text {
    type Target = str;

    #[inline]
    fn deref(&self) -> &str {
        self.as_str()
    }
}

impl AsRef<str> for Text {
    fn as_ref(&self) -> &str {
        self
    }
}

impl AsRef<[u8]> for Text {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Borrow<str> for Text {
    fn borrow(&self) -> &str {
        self
    }
}

impl Hash for Text {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.as_str().hash(state);
    }
}

impl From<String> for Text {
    fn from(text: String) -> Self {
        Self(text.into())
    }
}

impl From<&str> for Text {
    fn from(text: &str) -> Self {
        Self(Bytes::copy_from_slice(text.as_bytes()))
    }
}

impl From<&String> for Text {
    fn from(text: &String) -> Self {
        text.as_str().into()
    }
}

impl TryFrom<Bytes> for Text {
    type Error = Utf8Error;

    fn try_from(bytes: Bytes) -> Result<Self, Utf8Error> {
        // The slower validator runs only to describe a failure.
        if simdutf8::basic::from_utf8(&bytes).is_err() {
            std::str::from_utf8(&bytes)?;
        }
        Ok(Self(bytes))
    }
}

impl From<Text> for Bytes {
    #[inline]
    fn from(text: Text) -> Self {
        text.0
    }
}

impl From<Text> for String {
    fn from(text: Text) -> Self {
        text.as_str().into()
    }
}

macro_rules! text_equals {
    ($($other:ty),*) => {$(
        impl PartialEq<$other> for Text {
            fn eq(&self, other: &$other) -> bool {
                self.as_str() == &other[..]
            }
        }
    )*};
}
text_equals!(str, &str, String);

impl fmt::Display for Text {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_str().fmt(f)
    }
}

impl fmt::Debug for Text {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_str().fmt(f)
    }
}

/// A message that is still arriving. Text is validated as it comes, so the first bad byte is found at once.
pub(crate) struct MessageBuffer {
    bytes: Vec<u8>,
    /// For text, the length of the prefix that is valid UTF-8 and ends between characters.
    checked: Option<usize>,
    has_own_pages: bool,
}

impl MessageBuffer {
    pub(crate) fn new(text: bool) -> Self {
        Self { bytes: Vec::new(), checked: text.then_some(0), has_own_pages: false }
    }

    pub(crate) fn len(&self) -> usize {
        self.bytes.len()
    }

    pub(crate) fn room(&self) -> usize {
        self.bytes.capacity() - self.bytes.len()
    }

    /// Makes room for `more` bytes. `total` is the message's declared length, if it is known. Room grows with what has
    /// arrived, so that a declared length alone reserves nothing. Spare room stops at `limit`.
    pub(crate) fn reserve(&mut self, more: usize, total: Option<usize>, limit: usize) {
        let needed = self.bytes.len() + more;
        if needed > self.bytes.capacity() {
            // Reallocating is costly, so the whole length is reserved once 1/32 of it has arrived.
            let room = total.filter(|total| needed >= total / 32).unwrap_or(2 * self.bytes.len());
            self.bytes.reserve_exact(room.min(limit).max(needed) - self.bytes.len());
        }
    }

    /// Moves a large message to pages of its own, which go back to the system when it is freed. In glibc's heap it
    /// would leave a hole that stays resident.
    pub(crate) fn move_to_own_pages(&mut self) {
        /// glibc uses `mmap` for a block of this size, however far its dynamic threshold has risen.
        const ALWAYS_MAPPED: usize = 32 << 20;
        const LARGE: usize = ALWAYS_MAPPED / 32;
        let is_glibc = cfg!(all(target_os = "linux", target_env = "gnu", target_pointer_width = "64"));
        if is_glibc && !self.has_own_pages && self.bytes.len() >= LARGE && self.bytes.capacity() < ALWAYS_MAPPED {
            self.has_own_pages = true;
            // A new block is used because growing the old one would copy its unused room too. If there is no address
            // space for it, the message stays where it is.
            let mut mapped = Vec::new();
            if mapped.try_reserve_exact(ALWAYS_MAPPED).is_ok() {
                // The block stays mapped at any size. Unused room would exhaust a limited address space.
                mapped.shrink_to(self.bytes.capacity());
                mapped.extend_from_slice(&self.bytes);
                self.bytes = mapped;
            }
        }
    }

    /// Lets `write` add bytes at the end. It must leave the earlier ones as they are.
    pub(crate) fn append(&mut self, write: impl FnOnce(&mut Vec<u8>)) -> Result<(), Violation> {
        write(&mut self.bytes);
        if let Some(checked) = &mut self.checked {
            *checked += whole_characters(&self.bytes[*checked..]).ok_or(Violation::InvalidUtf8)?;
        }
        Ok(())
    }

    /// Adds text, with U+FFFD in place of each invalid sequence.
    #[cfg(feature = "hixie")]
    pub(crate) fn append_lossy(&mut self, bytes: &[u8], last: bool, limit: usize) {
        let Some(checked) = self.checked else { return self.bytes.extend_from_slice(bytes) };
        let unchecked = [&self.bytes[checked..], bytes].concat();
        let (body, tail) = unchecked.split_at(if last { unchecked.len() } else { last_boundary(&unchecked) });
        let repaired = String::from_utf8_lossy(body);
        self.bytes.truncate(checked);
        self.reserve(repaired.len() + tail.len(), None, limit);
        self.bytes.extend_from_slice(repaired.as_bytes());
        self.checked = Some(self.bytes.len());
        self.bytes.extend_from_slice(tail);
    }

    /// Takes what has arrived, up to the last whole character.
    pub(crate) fn take_part(&mut self) -> Option<Message> {
        let ready = self.checked.unwrap_or(self.bytes.len());
        if ready == 0 {
            return None;
        }
        let rest = Self { bytes: self.bytes.split_off(ready), ..Self::new(self.checked.is_some()) };
        std::mem::replace(self, rest).finish().ok()
    }

    pub(crate) fn finish(mut self) -> Result<Message, Violation> {
        // Spare room stays allocated while the application keeps the message. It is freed only if it is more than half,
        // because trimming a little off every buffer fragments the heap.
        if self.bytes.capacity() / 2 > self.bytes.len() {
            self.bytes.shrink_to_fit();
        }
        let bytes = Bytes::from(self.bytes);
        match self.checked {
            None => Ok(Message::Binary(bytes)),
            Some(checked) if checked == bytes.len() => Ok(Message::Text(Text(bytes))),
            Some(_) => Err(Violation::InvalidUtf8),
        }
    }
}

/// Validates text in parts that may be cut anywhere, keeping only an unfinished character.
#[derive(Clone, Default)]
pub(crate) struct Utf8Stream {
    unfinished: Vec<u8>,
}

impl Utf8Stream {
    /// The state after `part`, or `None` if it is invalid here.
    pub(crate) fn after(&self, mut part: &[u8]) -> Option<Self> {
        let mut unfinished = self.unfinished.clone();
        while !unfinished.is_empty() {
            let Some(byte) = part.split_off_first() else { return Some(Self { unfinished }) };
            unfinished.push(*byte);
            if whole_characters(&unfinished)? > 0 {
                unfinished.clear();
            }
        }
        Some(Self { unfinished: part[whole_characters(part)?..].to_vec() })
    }

    pub(crate) fn is_complete(&self) -> bool {
        self.unfinished.is_empty()
    }
}

/// The length of the valid prefix, if what follows it can still become a character.
fn whole_characters(bytes: &[u8]) -> Option<usize> {
    let (body, tail) = bytes.split_at(last_boundary(bytes));
    let can_continue = std::str::from_utf8(tail).err().is_none_or(|error| error.error_len().is_none());
    (can_continue && simdutf8::basic::from_utf8(body).is_ok()).then_some(body.len())
}

/// Where a last character starts that lacks some of its bytes; otherwise the end.
fn last_boundary(bytes: &[u8]) -> usize {
    let lead = bytes.iter().rev().take(3).enumerate().find(|(_, byte)| byte.leading_ones() != 1);
    match lead {
        Some((after, byte)) if byte.leading_ones() as usize > after + 1 => bytes.len() - after - 1,
        _ => bytes.len(),
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    fn nearly_text(rng: &mut StdRng) -> Vec<u8> {
        let mut bytes: Vec<u8> = (0..rng.random_range(0..60))
            .flat_map(|_| ["a", "é", "数", "🙂", "\u{10FFFF}", "\u{D7FF}"].choose(rng).unwrap().bytes())
            .collect();
        if rng.random() && !bytes.is_empty() {
            let at = rng.random_range(0..bytes.len());
            bytes[at] = *[0x80, 0x90, 0xA0, 0xC0, 0xC2, 0xE0, 0xED, 0xF0, 0xF4, 0xF5, 0xFF, b'x'].choose(rng).unwrap();
        }
        bytes
    }

    #[test]
    fn validation_in_parts_fails_exactly_where_the_standard_library_does() {
        let mut rng = StdRng::seed_from_u64(1);
        'cases: for _ in 0..5000 {
            let bytes = nearly_text(&mut rng);
            let (mut buffer, mut stream, mut taken, mut seen) =
                (MessageBuffer::new(true), Utf8Stream::default(), Vec::new(), 0);
            for part in bytes.chunks(*[1, 2, 3, 7, 70].choose(&mut rng).unwrap()) {
                seen += part.len();
                let hopeless = std::str::from_utf8(&bytes[..seen]).is_err_and(|error| error.error_len().is_some());
                assert_eq!(buffer.append(|bytes| bytes.extend(part)).is_err(), hopeless, "{bytes:x?}");
                assert_eq!(stream.after(part).is_none(), hopeless, "{bytes:x?}");
                let Some(next) = stream.after(part) else { continue 'cases };
                stream = next;
                if let Some(part) = rng.random::<bool>().then(|| buffer.take_part()).flatten() {
                    assert_eq!(std::str::from_utf8(part.as_bytes()).ok(), part.as_text());
                    taken.extend(part.as_bytes());
                }
            }
            let valid = std::str::from_utf8(&bytes).is_ok();
            assert_eq!(stream.is_complete(), valid);
            assert_eq!(Text::try_from(Bytes::from(bytes.clone())).is_ok(), valid);
            let whole = buffer.finish().ok().map(|rest| [&taken, rest.as_bytes()].concat());
            assert_eq!(whole, valid.then_some(bytes));
        }
    }

    #[cfg(feature = "hixie")]
    #[test]
    fn lossy_reading_in_parts_matches_the_standard_library() {
        let mut rng = StdRng::seed_from_u64(2);
        for _ in 0..5000 {
            let (bytes, mut buffer) = (nearly_text(&mut rng), MessageBuffer::new(true));
            bytes.chunks(rng.random_range(1..6)).for_each(|part| buffer.append_lossy(part, false, usize::MAX));
            buffer.append_lossy(&[], true, usize::MAX);
            assert_eq!(buffer.finish().unwrap().as_bytes(), String::from_utf8_lossy(&bytes).as_bytes());
        }
    }

    #[test]
    fn room_follows_what_arrived() {
        let mut buffer = MessageBuffer::new(false);
        buffer.reserve(10, Some(64 << 20), usize::MAX);
        assert_eq!(buffer.bytes.capacity(), 10);
    }
}
