//! The server's side of the opening handshake: one set of checks for every way in which a request can arrive.

mod fields;
#[cfg(feature = "hixie")]
mod hixie;
mod origin;
pub(crate) mod parse;
pub(crate) mod proxy_header;
mod request;
pub(crate) mod response;
mod target;

use std::sync::Arc;

use http::header::{SEC_WEBSOCKET_EXTENSIONS, SEC_WEBSOCKET_PROTOCOL};
use http::{HeaderMap, HeaderValue, Request};
pub(crate) use origin::Origins;
use request::Kind;

use super::head;
use crate::config::{Config, Role};
use crate::error::HandshakeError;
use crate::handshake::Opened;

/// Which requests a server accepts.
#[derive(Clone, Debug, Default)]
pub(crate) struct Policy {
    pub(crate) origins: Origins,
    /// In order of preference.
    pub(crate) subprotocols: Vec<String>,
    #[cfg(feature = "hixie")]
    pub(crate) hixie: bool,
}

/// A request that has passed every check, and what has been chosen in answer to it.
pub(crate) struct Negotiation {
    request: Request<()>,
    kind: Kind,
    subprotocol: Option<Box<str>>,
}

impl Negotiation {
    /// Checks a request. One that fails is handed back, since it may be answered as plain HTTP.
    pub(crate) fn new(request: Request<()>, policy: &Policy) -> Result<Self, Box<(HandshakeError, Request<()>)>> {
        let kind = match request::check(&request, policy) {
            Ok(kind) => kind,
            Err(error) => return Err(Box::new((error, request))),
        };
        let mut this = Self { request, kind, subprotocol: None };
        this.choose_subprotocol(policy);
        Ok(this)
    }

    /// Checks the origin and chooses the subprotocol, for a request that was extracted before its `Server` was known.
    #[cfg(feature = "axum")]
    pub(crate) fn apply_policy(&mut self, policy: &Policy) -> Result<(), HandshakeError> {
        policy.origins.check(self.request.headers(), fields::authority(&self.request)?)?;
        if self.subprotocol.is_none() {
            self.choose_subprotocol(policy);
        }
        Ok(())
    }

    pub(crate) fn request(&self) -> &Request<()> {
        &self.request
    }

    pub(crate) fn into_request(self) -> Request<()> {
        self.request
    }

    pub(crate) fn offered_subprotocols(&self) -> impl Iterator<Item = &str> {
        let headers = self.request.headers();
        let names = head::list(headers, SEC_WEBSOCKET_PROTOCOL);
        #[cfg(feature = "hixie")]
        let names = names.chain(hixie::subprotocol(headers).filter(|_| self.kind == Kind::Hixie));
        names.filter_map(|name| str::from_utf8(name).ok())
    }

    pub(crate) fn subprotocol(&self) -> Option<&str> {
        self.subprotocol.as_deref()
    }

    pub(crate) fn set_subprotocol(&mut self, name: &str) -> Result<(), HandshakeError> {
        if !self.offers(name) {
            return Err(HandshakeError::SubprotocolNotOffered);
        }
        self.subprotocol = Some(name.into());
        Ok(())
    }

    fn choose_subprotocol(&mut self, policy: &Policy) {
        self.subprotocol = policy.subprotocols.iter().find(|name| self.offers(name)).map(|name| name.as_str().into());
    }

    fn offers(&self, name: &str) -> bool {
        self.offered_subprotocols().any(|offered| offered == name)
    }

    /// Settles the connection's parameters, and gives the `Sec-WebSocket-Extensions` value that announces them.
    fn negotiate_parameters(&self, config: &Arc<Config>) -> (Opened, Option<HeaderValue>) {
        let mut opened = Opened::new(Role::Server, config.clone());
        opened.subprotocol = self.subprotocol.clone();
        #[cfg(feature = "hixie")]
        if self.kind == Kind::Hixie {
            opened.wire = crate::WireProtocol::Hixie;
            return (opened, None);
        }
        #[cfg(feature = "deflate")]
        if let Some(settings) = &config.deflate
            && let Some((agreed, value)) = crate::deflate::negotiate::answer(settings, self.request.headers())
        {
            opened.deflate = Some(agreed);
            return (opened, Some(value));
        }
        (opened, None)
    }
}

/// The parameters of a connection whose 101 response was sent by someone else.
pub(crate) fn adopt(config: &Arc<Config>, response: &HeaderMap) -> Result<Opened, HandshakeError> {
    let mut opened = Opened::new(Role::Server, config.clone());
    let mut names = head::list(response, SEC_WEBSOCKET_PROTOCOL);
    opened.subprotocol = match (names.next(), names.next()) {
        (None, _) => None,
        (Some(name), None) => Some(fields::subprotocol_name(name)?.into()),
        _ => return Err(HandshakeError::InvalidSubprotocol),
    };
    if head::list(response, SEC_WEBSOCKET_EXTENSIONS).next().is_none() {
        return Ok(opened);
    }
    #[cfg(feature = "deflate")]
    {
        let agreed = crate::deflate::negotiate::adopt(config.deflate.as_ref(), Role::Server, response);
        opened.deflate = agreed.map_err(HandshakeError::Extension)?;
        Ok(opened)
    }
    #[cfg(not(feature = "deflate"))]
    Err(HandshakeError::Extension(crate::error::ExtensionError::NotOffered))
}
