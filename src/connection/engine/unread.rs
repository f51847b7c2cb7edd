//! Input that has been read and not decoded, because the application has not asked for it yet.

#[derive(Default)]
pub(super) struct Unread {
    bytes: Box<[u8]>,
    from: usize,
}

impl Unread {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    pub(super) fn memory(&self) -> usize {
        self.bytes.len()
    }

    /// Lets `decode` consume some of it. The memory is freed with the last byte.
    #[inline(always)]
    pub(super) fn decode<T>(&mut self, decode: impl FnOnce(&mut &[u8]) -> T) -> T {
        let mut input = &self.bytes[self.from..];
        let decoded = decode(&mut input);
        if input.is_empty() {
            *self = Self::default()
        } else {
            self.from = self.bytes.len() - input.len()
        }
        decoded
    }
}

impl From<&[u8]> for Unread {
    #[inline]
    fn from(input: &[u8]) -> Self {
        Self { bytes: input.into(), from: 0 }
    }
}
