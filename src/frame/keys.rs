//! Unpredictable masking keys (RFC 6455 section 10.3).

use rand::Rng;

use super::mask::Key;
use crate::config::Role;
use crate::random;

/// A fresh key from a cryptographic generator for a client, and none for a server.
#[inline]
pub(crate) fn key_for(sender: Role) -> Option<Key> {
    (sender == Role::Client).then(|| random::with(Rng::next_u32).to_le_bytes().into())
}
