//! What the tests of an open connection share. None of it uses the crate's framing.
//!
//! A test chooses what is at the far end of its connection:
//!
//! | Made by | The far end | For |
//! | --- | --- | --- |
//! | [`pipe`] | a [`Peer`] that the test awaits | transcripts of frames |
//! | [`wire`] | a [`Peer`] that blocks, fails and records at the test's word | exact bounds, deadlines and wake-ups |
//! | [`Probe`] | a script that holds no memory and need never end | floods, and counting the heap |
//! | [`pair`], [`join`] | another connection of this crate | whole programs |

mod allocator;
pub mod clock;
mod forms;
#[path = "../frames.rs"]
mod frames;
mod pairs;
mod payloads;
mod peer;
pub mod pipe;
mod probe;
mod reading;
mod task;
pub mod wire;

pub use allocator::*;
pub use clock::{assert_elapsed, millis, secs};
pub use forms::*;
pub use frames::*;
pub use pairs::*;
pub use payloads::*;
pub use peer::*;
pub use pipe::ROOMY;
pub use probe::*;
pub use reading::*;
pub use task::*;
pub use wire::{Wire, addresses};
