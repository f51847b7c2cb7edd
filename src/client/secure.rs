//! The TLS handshake, with a server or with a proxy.

use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use crate::error::ConnectCause;
use crate::handshake::client::endpoint::Authority;
use crate::tls::Connector;

pub(super) async fn secure<S: AsyncRead + AsyncWrite + Unpin>(
    tls: &Connector,
    peer: &Authority,
    io: S,
) -> Result<TlsStream<S>, ConnectCause> {
    let name = ServerName::try_from(peer.bare_host()).map_err(|_| ConnectCause::InvalidHost)?;
    Ok(TlsConnector::from(tls.config().await?).connect(name, io).await?)
}
