//! `Ok` means that it happened, and nothing is dropped in silence.

mod dropping;
mod failures;
mod leaving;
mod writer_alone;
