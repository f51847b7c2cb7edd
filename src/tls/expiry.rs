//! How long a store of TLS sessions may be used.

use std::sync::Mutex;

use rustls::pki_types::UnixTime;

use crate::lock::lock;

/// When the first of the certificates behind a store's sessions expires.
///
/// rustls verifies nothing when it resumes a session, and does not tell a store which peer a session belongs to. So the
/// whole store is dropped at that time, which costs every other peer one full handshake.
#[derive(Debug, Default)]
pub(super) struct SessionExpiry(Mutex<Option<UnixTime>>);

impl SessionExpiry {
    pub(super) fn limit_to(&self, time: UnixTime) {
        let mut first = lock(&self.0);
        *first = Some(first.map_or(time, |first| first.min(time)));
    }

    pub(super) fn has_passed(&self) -> bool {
        lock(&self.0).is_some_and(|first| UnixTime::now() > first)
    }

    pub(super) fn reset(&self) {
        *lock(&self.0) = None;
    }
}
