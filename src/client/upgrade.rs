//! From a transport that reaches the server to an open connection: TLS, then the opening handshake.

use std::any::Any;

use http::header::SEC_WEBSOCKET_EXTENSIONS;
use http::{HeaderMap, Response, StatusCode};
use tokio::io::{AsyncRead, AsyncWrite};

use super::builder::{Dialect, Settings};
use super::exchange::{READ_SIZE, exchange, refused};
use super::opening::Opening;
use crate::connection::{Transport, as_tcp};
use crate::error::{ConnectCause, ExtensionError, Stage};
use crate::handshake::Opened;
use crate::handshake::client::{request, response};
use crate::handshake::{head, key};
use crate::{Role, WebSocket};

impl Opening<'_> {
    pub(super) async fn upgrade<S>(&mut self, io: S) -> Result<WebSocket<S>, ConnectCause>
    where
        S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    {
        self.settings.tune(&io);
        let transport = if self.endpoint.is_secure() { self.secure(io).await? } else { Transport::Plain(io) };
        self.progress.enter(Stage::Upgrade, &self.endpoint.authority);
        let (transport, opened) = match self.settings.dialect {
            Dialect::Http1 => self.http1(transport).await?,
            #[cfg(feature = "hyper")]
            Dialect::Http2 => Box::pin(self.http2(transport)).await?,
            #[cfg(feature = "hixie")]
            Dialect::Hixie => self.hixie(transport).await?,
        };
        #[cfg(feature = "deflate")]
        if lacks_required_compression(&opened) {
            self.progress.verdict = Some(ConnectCause::CompressionDeclined);
            let mut ws = WebSocket::new(transport, opened);
            // The opening has failed whether or not the server answers this.
            let _ = ws.close_with(crate::CloseCode::MANDATORY_EXTENSION, "permessage-deflate").await;
            return Err(ConnectCause::CompressionDeclined);
        }
        Ok(WebSocket::new(transport, opened))
    }

    #[cfg(feature = "tls")]
    async fn secure<S: AsyncRead + AsyncWrite + Unpin>(&mut self, io: S) -> Result<Transport<S>, ConnectCause> {
        use rustls::pki_types::ServerName;

        let server = &self.endpoint.authority;
        self.progress.enter(Stage::Tls, server);
        let name = match server.ip() {
            Some(ip) => ServerName::from(ip),
            None => ServerName::try_from(server.host.to_string()).map_err(|_| ConnectCause::InvalidHost)?,
        };
        let connector = tokio_rustls::TlsConnector::from(self.settings.tls.config().await?);
        // Boxed, so that a ws:// opening neither allocates nor moves room for it.
        let stream = Box::pin(connector.connect(name, io)).await?;
        #[cfg(feature = "hyper")]
        if self.settings.dialect == Dialect::Http2 && stream.get_ref().1.alpn_protocol().is_none() {
            return Err(ConnectCause::Http2Unsupported);
        }
        Ok(Transport::Tls(Box::new(stream.into())))
    }

    #[cfg(not(feature = "tls"))]
    async fn secure<S>(&mut self, _: S) -> Result<Transport<S>, ConnectCause> {
        Err(ConnectCause::TlsDisabled)
    }

    async fn http1<T: AsyncRead + AsyncWrite + Unpin>(&mut self, mut io: T) -> Result<(T, Opened), ConnectCause> {
        let key = key::generate();
        let request = request::upgrade(&self.endpoint, &key, &self.settings.offer, &self.headers);
        let mut reader = response::HeadReader::new(&self.settings.config);
        let (response, leftover) = exchange(&mut io, &request, READ_SIZE, |received| reader.read(received)).await?;
        if response.status() != StatusCode::SWITCHING_PROTOCOLS {
            return Err(refused(&mut io, response, &leftover, &mut self.progress).await);
        }
        response::check_upgrade(response.headers(), &key)?;
        let mut opened = self.settings.agreed(response)?;
        opened.leftover = leftover;
        Ok((io, opened))
    }

    #[cfg(feature = "hixie")]
    async fn hixie<T: AsyncRead + AsyncWrite + Unpin>(&mut self, mut io: T) -> Result<(T, Opened), ConnectCause> {
        use crate::handshake::client::hixie::Handshake;

        let (config, protocol) = (&self.settings.config, self.settings.subprotocols.first().map(String::as_str));
        let mut handshake = Handshake::new(&self.endpoint, &self.headers, protocol, config);
        let request = handshake.request();
        let (response, leftover) = exchange(&mut io, &request, READ_SIZE, |received| handshake.read(received)).await?;
        if response.status() != StatusCode::SWITCHING_PROTOCOLS {
            return Err(refused(&mut io, response, &leftover, &mut self.progress).await);
        }
        let mut opened = Opened::new(Role::Client, config.clone());
        opened.wire = crate::WireProtocol::Hixie;
        opened.subprotocol = protocol.map(Into::into);
        opened.response = Some(response);
        opened.leftover = leftover;
        Ok((io, opened))
    }
}

impl Settings {
    /// Checks a response's subprotocol and extensions against this client's offer.
    pub(super) fn agreed(&self, response: Response<()>) -> Result<Opened, ConnectCause> {
        let mut opened = Opened::new(Role::Client, self.config.clone());
        let headers = response.headers();
        opened.subprotocol = match response::subprotocol(headers)? {
            Some(name) if !self.subprotocols.iter().any(|offered| offered == name) => {
                return Err(ConnectCause::WrongSubprotocol);
            }
            name => name.map(Into::into),
        };
        #[cfg(feature = "deflate")]
        if let Some(deflate) = &self.config.deflate {
            opened.deflate = crate::deflate::negotiate::confirm(deflate, headers).map_err(ConnectCause::Extension)?;
        }
        if !self.offer.contains_key(SEC_WEBSOCKET_EXTENSIONS) {
            no_extensions(headers)?;
        }
        opened.response = Some(response);
        Ok(opened)
    }

    /// Reads the subprotocol and extensions of a response to someone else's offer.
    pub(super) fn adopted(&self, response: Response<()>) -> Result<Opened, ConnectCause> {
        let mut opened = Opened::new(Role::Client, self.config.clone());
        let headers = response.headers();
        opened.subprotocol = response::subprotocol(headers)?.map(Into::into);
        #[cfg(feature = "deflate")]
        {
            opened.deflate = crate::deflate::negotiate::adopt(self.config.deflate.as_ref(), Role::Client, headers)
                .map_err(ConnectCause::Extension)?;
            if lacks_required_compression(&opened) {
                return Err(ConnectCause::CompressionDeclined);
            }
        }
        #[cfg(not(feature = "deflate"))]
        no_extensions(headers)?;
        opened.response = Some(response);
        Ok(opened)
    }

    pub(super) fn tune(&self, io: &dyn Any) {
        if let Some(tcp) = as_tcp(io).filter(|_| self.config.nodelay) {
            // This fails only on a socket that is already dead, which the next write reports better.
            let _ = tcp.set_nodelay(true);
        }
    }
}

fn no_extensions(headers: &HeaderMap) -> Result<(), ConnectCause> {
    match head::list(headers, SEC_WEBSOCKET_EXTENSIONS).next() {
        Some(_) => Err(ConnectCause::Extension(ExtensionError::NotOffered)),
        None => Ok(()),
    }
}

#[cfg(feature = "deflate")]
fn lacks_required_compression(opened: &Opened) -> bool {
    opened.deflate.is_none() && opened.config.deflate.as_ref().is_some_and(|deflate| deflate.required)
}
