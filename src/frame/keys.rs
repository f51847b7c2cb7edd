//! Unpredictable masking keys (RFC 6455 section 10.3).

use std::cell::RefCell;

use rand::rngs::{StdRng, SysRng};
use rand::{Rng, SeedableRng};

use super::mask::Key;
use crate::config::Role;

// A connection that is dropped with its thread's locals still masks what it has queued. `rand`'s own generator has a
// destructor and may be gone by then; this one has none.
thread_local!(static GENERATOR: RefCell<Option<StdRng>> = const { RefCell::new(None) });

/// A fresh key from a cryptographic generator for a client, and none for a server.
#[inline]
pub(crate) fn key_for(sender: Role) -> Option<Key> {
    (sender == Role::Client).then(|| next().to_le_bytes().into())
}

#[inline]
fn next() -> u32 {
    let from_thread = GENERATOR.try_with(|generator| generator.borrow_mut().get_or_insert_with(seeded).next_u32());
    // Some platforms destroy every local.
    from_thread.unwrap_or_else(|_| seeded().next_u32())
}

#[cold]
fn seeded() -> StdRng {
    StdRng::try_from_rng(&mut SysRng).expect("the system has a source of randomness")
}
