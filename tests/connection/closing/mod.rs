//! The closing handshake, and the end of the transport.

mod deadlines;
mod giving_up;
mod lingering;
mod order;
mod shutdown;
mod sink;
