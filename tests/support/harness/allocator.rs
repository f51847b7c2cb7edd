//! Counts what each thread allocates and frees.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

thread_local! {
    /// How many bytes this thread has ever allocated, and how many it has freed.
    static TOTALS: [Cell<usize>; 2] = const { [Cell::new(0), Cell::new(0)] };
}

struct Counting;

#[allow(unsafe_code, reason = "the trait is unsafe")]
// SAFETY: the system's allocator does all the work.
unsafe impl GlobalAlloc for Counting {
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        TOTALS.with(|[_, freed]| freed.update(|total| total.wrapping_add(layout.size())));
        // SAFETY: `block` came from `System`, with this layout.
        unsafe { System.dealloc(block, layout) }
    }

    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        TOTALS.with(|[allocated, _]| allocated.update(|total| total.wrapping_add(layout.size())));
        // SAFETY: the caller has promised that the size is not zero.
        unsafe { System.alloc(layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// The bytes that `work` allocates, and those that it frees.
pub fn measure(work: impl FnOnce()) -> [usize; 2] {
    let totals = || TOTALS.with(|totals| totals.each_ref().map(Cell::get));
    let before = totals();
    work();
    [0, 1].map(|index| totals()[index].wrapping_sub(before[index]))
}

/// By how much `work` leaves the heap larger.
pub fn growth(work: impl FnOnce()) -> usize {
    let [allocated, freed] = measure(work);
    allocated.saturating_sub(freed)
}

/// What this thread has allocated, less what it has freed.
pub fn live_bytes() -> isize {
    TOTALS.with(|[allocated, freed]| allocated.get().wrapping_sub(freed.get()) as isize)
}

/// How much dropping `value` frees.
pub fn held<T>(value: T) -> isize {
    let before = live_bytes();
    drop(value);
    before - live_bytes()
}
