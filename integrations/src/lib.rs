//! The glue that other libraries need, as `docs/migrating.md` shows it. The tests run it against real peers.

pub mod graphql;
pub mod mqtt;
