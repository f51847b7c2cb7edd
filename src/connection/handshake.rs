//! What the application can still read of the opening handshake.

use crate::handshake::Opened;

pub(super) struct Handshake {
    pub(super) subprotocol: Option<Box<str>>,
    pub(super) response: Option<Box<http::Response<()>>>,
}

impl Handshake {
    /// Most connections of a server have nothing to keep.
    pub(super) fn take(opened: &mut Opened) -> Option<Box<Self>> {
        let (subprotocol, response) = (opened.subprotocol.take(), opened.response.take().map(Box::new));
        (subprotocol.is_some() || response.is_some()).then(|| Box::new(Self { subprotocol, response }))
    }
}
