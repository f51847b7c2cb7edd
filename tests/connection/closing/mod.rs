//! The closing handshake, and the end of the transport.

mod deadlines;
mod lingering;
mod order;
mod shutdown;
mod sink;
