//! Unpredictable numbers, which a forked process does not share with its parent or its siblings.

use std::cell::RefCell;
use std::mem::ManuallyDrop;

use rand::SeedableRng;
use rand::rngs::{StdRng, SysRng};

// A connection that is dropped with its thread's locals still masks what it has queued, so this must have no
// destructor. It owns nothing that needs freeing.
thread_local! {
    static GENERATOR: ManuallyDrop<RefCell<Option<Generator>>> = const { ManuallyDrop::new(RefCell::new(None)) };
}

struct Generator {
    rng: StdRng,
    /// Asking it is one load, of a counter that a `pthread_atfork` handler raises in the child.
    forks: forkguard::Guard,
}

/// Lends the thread's cryptographic generator.
#[inline]
pub(crate) fn with<T>(mut draw: impl FnMut(&mut StdRng) -> T) -> T {
    let from_thread = GENERATOR.try_with(|generator| {
        let mut generator = generator.borrow_mut();
        let generator = generator.get_or_insert_with(Generator::seeded);
        if generator.forks.detected_fork() {
            *generator = Generator::seeded();
        }
        draw(&mut generator.rng)
    });
    // Some platforms destroy every local.
    from_thread.unwrap_or_else(|_| draw(&mut Generator::seeded().rng))
}

impl Generator {
    #[cold]
    fn seeded() -> Self {
        let rng = StdRng::try_from_rng(&mut SysRng).expect("the system has a source of randomness");
        Self { rng, forks: forkguard::new() }
    }
}
