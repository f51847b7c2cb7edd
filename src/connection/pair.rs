//! Two connections joined in memory.

use std::sync::Arc;

use tokio::io::{DuplexStream, duplex};

use super::transport::{Io, Transport};
use super::websocket::WebSocket;
use crate::config::Role;
use crate::handshake::Opened;

/// About what two sockets on one machine hold, so that a test can send before its other end reads.
const CAPACITY: usize = 4 << 20;

impl Io for DuplexStream {}

impl WebSocket {
    /// A client and a server that are joined in memory, with the default settings. Use it to test a handler with no
    /// socket, under Tokio's paused clock if you like.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), halyard_ws::Error> {
    /// let (mut client, mut server) = halyard_ws::WebSocket::pair();
    /// client.send("hello").await?;
    /// assert_eq!(server.recv().await.transpose()?, Some("hello".into()));
    /// # Ok(())
    /// # }
    /// ```
    ///
    /// Each direction holds 4 MiB, and a send of more waits for the other end to read.
    pub fn pair() -> (Self, Self) {
        let ((near, far), config) = (duplex(CAPACITY), Arc::default());
        let end = |io, role| Self::new(Transport::boxed(io), Opened::new(role, Arc::clone(&config)));
        (end(near, Role::Client), end(far, Role::Server))
    }
}
