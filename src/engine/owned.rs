//! An engine as a connection owns it, with the type of the user's stream.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use tokio::io::{AsyncRead, AsyncWrite};

use super::{Alarm, Engine, Throttle, Transport, Unread, Wakers, transport};
use crate::config::Role;
use crate::handshake::Opened;
use crate::limits::{Membership, RateLimiter};
use crate::protocol::{Framing, Protocol};

/// It derefs to the one [`Engine`], and abandons that when it is dropped.
pub(crate) struct OwnedEngine<S> {
    engine: Engine<Transport<S>>,
    // These turn the transport into a trait object. That needs bounds on `S`, which `new` has and the public types lack.
    erase: fn(&Engine<Transport<S>>) -> &Engine,
    erase_mut: fn(&mut Engine<Transport<S>>) -> &mut Engine,
}

impl<S> OwnedEngine<S> {
    /// A `membership` puts the connection under a server's orders and limits.
    pub(crate) fn new(transport: Transport<S>, opened: Opened, membership: Option<Membership>) -> Self
    where
        S: AsyncRead + AsyncWrite + Unpin + 'static,
    {
        let mailbox = membership.as_ref().map_or_else(Arc::default, Membership::mailbox);
        let rules = membership.as_ref().map(Membership::rules);
        // Bytes that came with the handshake must not take the fast path before a timer has been armed.
        mailbox.set_due();
        let engine = Engine {
            unread: Unread::from(&opened.leftover[..]),
            protocol: Protocol::new(Framing::new(opened)),
            has_reported_end: false,
            has_application_closed: false,
            is_split: false,
            is_shut_down: false,
            is_released: false,
            inbox: None,
            throttle: rules.and_then(|rules| RateLimiter::new(rules.rate)).map(Throttle::with_rate),
            account: rules.and_then(|rules| Some(rules.budget.as_ref()?.open_account(Arc::clone(&mailbox)))),
            linger: None,
            alarm: Alarm::new(),
            wakers: Wakers::new(&mailbox),
            mailbox,
            membership,
            addresses: None,
            detach: transport::detach_if_known,
            transport,
        };
        let mut owned = Self { engine, erase: |engine| engine, erase_mut: |engine| engine };
        // A socket forgets its peer once it is reset. A server has the address from accepting it.
        if owned.protocol.framing.role == Role::Client {
            owned.remember_addresses();
        }
        owned
    }

    /// Lets the transport linger in a task of its own, whatever its type.
    pub(crate) fn allow_detaching(&mut self)
    where
        S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    {
        self.detach = transport::detach::<S>;
    }

    pub(crate) fn stream(&self) -> Option<&S> {
        self.engine.transport.get_ref()
    }
}

impl<S> Deref for OwnedEngine<S> {
    type Target = Engine;

    fn deref(&self) -> &Engine {
        (self.erase)(&self.engine)
    }
}

impl<S> DerefMut for OwnedEngine<S> {
    fn deref_mut(&mut self) -> &mut Engine {
        (self.erase_mut)(&mut self.engine)
    }
}

impl<S> Drop for OwnedEngine<S> {
    fn drop(&mut self) {
        self.abandon();
    }
}
