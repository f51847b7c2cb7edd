//! What the application can still read of the opening handshake.

use std::sync::Arc;

use crate::handshake::Opened;

/// Most connections of a server have nothing to keep.
#[derive(Clone)]
pub(super) struct Negotiated(Option<Arc<Details>>);

struct Details {
    subprotocol: Option<Box<str>>,
    response: Option<Box<http::Response<()>>>,
}

impl Negotiated {
    pub(super) fn take(opened: &mut Opened) -> Self {
        let (subprotocol, response) = (opened.subprotocol.take(), opened.response.take().map(Box::new));
        Self((subprotocol.is_some() || response.is_some()).then(|| Arc::new(Details { subprotocol, response })))
    }

    pub(super) fn subprotocol(&self) -> Option<&str> {
        self.0.as_ref()?.subprotocol.as_deref()
    }

    pub(super) fn response(&self) -> Option<&http::Response<()>> {
        self.0.as_ref()?.response.as_deref()
    }
}
