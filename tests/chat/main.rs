//! The `chat` and `tunnel` examples, run as their users run them.

#[path = "../support/programs.rs"]
mod programs;

#[cfg(all(feature = "deflate", feature = "json", feature = "redis"))]
mod browser;
#[cfg(all(feature = "deflate", feature = "json"))]
mod node;
mod tunnel;
