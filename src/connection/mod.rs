//! An open connection over any transport.

mod transport;

pub(crate) use transport::{Transport, as_tcp};
