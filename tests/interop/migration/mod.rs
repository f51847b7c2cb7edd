//! What docs/migrating.md says. tests/manual.rs checks that the guide's code is the code in this folder.

mod borrowing;
mod differences;
mod lend;
mod ours;
mod theirs;
