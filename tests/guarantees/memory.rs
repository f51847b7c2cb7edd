//! What a connection and its thread's pools keep on the heap.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use halyard_ws::{Bytes, Client, Server};

use crate::task::*;
use crate::wire::*;

thread_local! {
    /// How many bytes this thread has ever allocated, and how many it has freed.
    static TOTALS: [Cell<usize>; 2] = const { [Cell::new(0), Cell::new(0)] };
}

struct Totalling;

#[global_allocator]
static TOTALLING: Totalling = Totalling;

#[allow(unsafe_code, reason = "the trait is unsafe")]
// SAFETY: the system's allocator does all the work.
unsafe impl GlobalAlloc for Totalling {
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        TOTALS.with(|[_, freed]| freed.update(|total| total + layout.size()));
        // SAFETY: `block` came from `System`, with this layout.
        unsafe { System.dealloc(block, layout) }
    }

    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        TOTALS.with(|[allocated, _]| allocated.update(|total| total + layout.size()));
        // SAFETY: the caller has promised that the size is not zero.
        unsafe { System.alloc(layout) }
    }
}

/// The bytes that `work` allocates, and those that it frees.
pub fn measure(work: impl FnOnce()) -> [usize; 2] {
    let totals = || TOTALS.with(|totals| totals.each_ref().map(Cell::get));
    let before = totals();
    work();
    [0, 1].map(|index| totals()[index] - before[index])
}

/// By how much `work` leaves the heap larger.
pub fn growth(work: impl FnOnce()) -> usize {
    let [allocated, freed] = measure(work);
    allocated.saturating_sub(freed)
}

#[tokio::test(start_paused = true)]
async fn a_warm_thread_queues_a_batch_without_allocating() {
    let ((mut ws, _peer), task) = (server(), Task::default());
    let (small, large) = (Bytes::from_static(&[0; 900]), Bytes::from_static(&[0; 1100]));
    let mut batch = || {
        let feed = || (0..100).for_each(|index| _ = task.poll(ws.feed([&small, &large][index % 2].clone())));
        let [allocated, _] = measure(feed);
        at_once(ws.flush()).unwrap();
        allocated
    };
    assert!(batch() > 0);
    assert_eq!(batch(), 0);
}

#[tokio::test(start_paused = true)]
async fn the_pool_does_not_keep_what_a_very_long_queue_grew_to() {
    // The payloads are copied, referred to, and left waiting behind one that is encoded in slices.
    for (first, len, count) in [(0, 1000, 600), (0, 1024, 8200), (200_000, 0, 8200)] {
        let (mut ws, peer) = server_with(Server::builder().write_queue_size(usize::MAX).fragment_size(70_000));
        let (zeros, task) = (Bytes::from(vec![0; 200_000]), Task::default());
        let kept = growth(|| {
            at_once(ws.feed(zeros.slice(..first))).unwrap();
            (0..count).for_each(|_| assert!(task.poll(ws.feed(zeros.slice(..len))).is_ready()));
            at_once(ws.flush()).unwrap();
            *peer.state() = State::default();
        });
        assert!(kept < 100_000, "{kept} bytes after {count} messages of {len}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_client_masks_little_of_a_message_ahead_of_the_transport() {
    for fragment_size in [usize::MAX, 1000] {
        let (mut ws, peer) = client_with(Client::builder().fragment_size(fragment_size));
        let message = Bytes::from(vec![0; 1 << 20]);
        at_once(ws.feed(message.clone())).unwrap();
        let held = growth(|| {
            for _ in 0..20 {
                peer.take_only(30_000);
                waits(ws.flush());
                *peer.state() = State::default();
            }
        });
        assert!(held < 400_000, "{held} bytes");
    }
}

#[tokio::test(start_paused = true)]
async fn a_queue_that_never_empties_does_not_keep_what_has_left() {
    let (mut ws, peer) = server_with(Server::builder().write_queue_size(4000));
    peer.block();
    let held = growth(|| {
        for _ in 0..300 {
            while is_ready(ws.feed(vec![0; 500])) {}
            *peer.state() = State::default();
            peer.take_only(504);
        }
    });
    assert!(held < 20_000, "{held} bytes");
}

#[tokio::test(start_paused = true)]
async fn a_blocked_connection_gives_up_a_buffer_that_is_mostly_written() {
    let (mut ws, peer) = server();
    peer.take_only(50_000);
    (0..50).for_each(|_| at_once(ws.feed(vec![0; 1000])).unwrap());
    waits(ws.flush());
    let [_, held] = measure(|| drop(ws));
    assert!(held < 2000, "{held} bytes");
}

#[tokio::test(start_paused = true)]
async fn reading_in_chunks_reserves_no_room_for_the_rest_of_the_frame() {
    let (mut ws, peer) = client();
    waits(ws.recv());
    peer.write([peer.header(BINARY, 1 << 20), vec![0; 50_000]].concat());
    let [allocated, _] = measure(|| _ = at_once(ws.recv_chunk()));
    assert!(allocated < 200_000, "{allocated} bytes");
}

#[cfg(all(target_os = "linux", target_env = "gnu", target_pointer_width = "64"))]
#[tokio::test(start_paused = true)]
async fn under_a_budget_a_large_message_moves_to_a_block_that_glibc_maps() {
    let (mut ws, peer) = server_with(Server::builder().memory_budget(4 << 20));
    peer.write([peer.header(BINARY, 2 << 20), vec![0; 1 << 20]].concat());
    let [allocated, freed] = measure(|| waits(ws.recv()));
    assert!(allocated > 32 << 20, "{allocated} bytes");
    assert!(allocated - freed < 3 << 20, "it keeps {} bytes of address space", allocated - freed);

    peer.write(vec![0; 1000]);
    assert!(measure(|| waits(ws.recv()))[0] < 1 << 20, "it moved again");
}
