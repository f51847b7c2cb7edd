//! The `chat` and `tunnel` examples, run as their users run them.

#[path = "../support/programs.rs"]
mod programs;

#[cfg(feature = "deflate")]
mod browser;
#[cfg(feature = "deflate")]
mod node;
mod tunnel;
