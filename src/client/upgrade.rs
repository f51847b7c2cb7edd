//! From a transport that reaches the server to an open connection: TLS, then the opening handshake.

use http::StatusCode;
use tokio::io::{AsyncRead, AsyncWrite};

use super::exchange::{READ_SIZE, exchange, refused};
use super::link::Link;
use super::offer::Dialect;
use super::opening::{Opening, Upgraded};
use crate::engine::Transport;
use crate::error::{ConnectCause, Stage};
use crate::handshake::client::{request, response};
use crate::handshake::{Opened, key};

impl Opening<'_> {
    pub(super) async fn upgrade_link(&mut self, link: Link) -> Result<Upgraded, ConnectCause> {
        match link {
            Link::Tcp(tcp) => self.upgrade(tcp).await,
            #[cfg(feature = "tls")]
            Link::Boxed(io) if self.endpoint.is_secure() => {
                let transport = Transport::boxed(Box::pin(self.secure(io)).await?);
                self.handshake(transport).await
            }
            Link::Boxed(io) => self.handshake(Transport::boxed(io)).await,
        }
    }

    pub(super) async fn upgrade<S>(&mut self, io: S) -> Result<Upgraded<S>, ConnectCause>
    where
        S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    {
        let transport = match self.endpoint.is_secure() {
            false => Transport::Plain(io),
            // The TLS future is large. Boxing it keeps it out of the future of a ws:// opening.
            #[cfg(feature = "tls")]
            true => Transport::Tls(Box::new(Box::pin(self.secure(io)).await?.into())),
            #[cfg(not(feature = "tls"))]
            true => return Err(ConnectCause::TlsDisabled),
        };
        self.handshake(transport).await
    }

    async fn handshake<S>(&mut self, transport: Transport<S>) -> Result<Upgraded<S>, ConnectCause>
    where
        S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    {
        self.progress.enter(Stage::Upgrade, &self.endpoint.authority);
        let (transport, opened) = match self.settings.dialect {
            Dialect::Http1 => self.http1(transport).await?,
            #[cfg(feature = "hyper")]
            Dialect::Http2 => Box::pin(self.http2(transport)).await?,
            #[cfg(feature = "hixie")]
            Dialect::Hixie => self.hixie(transport).await?,
        };
        #[cfg(feature = "deflate")]
        if super::offer::lacks_required_compression(&opened) {
            self.progress.known_cause = Some(ConnectCause::CompressionDeclined);
            let mut ws = crate::WebSocket::new(transport, opened, None);
            // The opening has failed whether or not the server answers this.
            let _ = ws.close_with(crate::CloseCode::MANDATORY_EXTENSION, "permessage-deflate").await;
            return Err(ConnectCause::CompressionDeclined);
        }
        Ok((transport, opened))
    }

    #[cfg(feature = "tls")]
    async fn secure<S>(&mut self, io: S) -> Result<tokio_rustls::client::TlsStream<S>, ConnectCause>
    where
        S: AsyncRead + AsyncWrite + Unpin,
    {
        self.progress.enter(Stage::Tls, &self.endpoint.authority);
        let stream = super::secure::secure(&self.settings.tls, &self.endpoint.authority, io).await?;
        #[cfg(feature = "hyper")]
        if self.settings.dialect == Dialect::Http2 && stream.get_ref().1.alpn_protocol().is_none() {
            return Err(ConnectCause::Http2Unsupported);
        }
        Ok(stream)
    }

    async fn http1<T: AsyncRead + AsyncWrite + Unpin>(&mut self, mut io: T) -> Result<(T, Opened), ConnectCause> {
        let key = key::generate();
        let request = request::upgrade(&self.endpoint, &key, &self.offer.fields, &self.headers);
        let mut reader = response::HeadReader::new(&self.settings.config);
        let (response, leftover) = exchange(&mut io, &request, READ_SIZE, |received| reader.read(received)).await?;
        if response.status() != StatusCode::SWITCHING_PROTOCOLS {
            return Err(refused(&mut io, response, &leftover, &mut self.progress).await);
        }
        response::check_upgrade(response.headers(), &key)?;
        let mut opened = self.offer.check_response(response)?;
        opened.leftover = leftover;
        Ok((io, opened))
    }

    #[cfg(feature = "hixie")]
    async fn hixie<T: AsyncRead + AsyncWrite + Unpin>(&mut self, mut io: T) -> Result<(T, Opened), ConnectCause> {
        use crate::handshake::client::hixie::HixieHandshake;

        let (config, protocol) = (&self.settings.config, self.offer.subprotocols.first().map(String::as_str));
        let mut handshake = HixieHandshake::new(&self.endpoint, &self.headers, protocol, config);
        let request = handshake.request();
        let (response, leftover) = exchange(&mut io, &request, READ_SIZE, |received| handshake.read(received)).await?;
        if response.status() != StatusCode::SWITCHING_PROTOCOLS {
            return Err(refused(&mut io, response, &leftover, &mut self.progress).await);
        }
        let mut opened = Opened::new(crate::Role::Client, config.clone());
        opened.wire = crate::WireProtocol::Hixie;
        opened.subprotocol = protocol.map(Into::into);
        opened.response = Some(response);
        opened.leftover = leftover;
        Ok((io, opened))
    }
}
