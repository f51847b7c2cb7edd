//! How a client finds and reaches a host: by the system's means, or by the application's.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;

use tokio::net::{TcpSocket, lookup_host};
use url::Host;

use super::dial;
use super::link::Link;
use crate::error::{ConfigError, Stage};
use crate::handshake::client::endpoint::Authority;

/// An application's async function of a host and a port.
type Hook<T> = Arc<dyn Fn(String, u16) -> Pin<Box<dyn Future<Output = io::Result<T>> + Send>> + Send + Sync>;

type Configure = Arc<dyn Fn(&TcpSocket, SocketAddr) -> io::Result<()> + Send + Sync>;

#[derive(Clone, Default)]
pub(super) struct Network {
    pub(super) overrides: HashMap<Host, Vec<SocketAddr>>,
    pub(super) resolver: Option<Hook<Vec<SocketAddr>>>,
    pub(super) connector: Option<Hook<Link>>,
    pub(super) configure: Option<Configure>,
}

impl Network {
    pub(super) fn validate(&self) -> Result<(), ConfigError> {
        if self.configure.is_some() && self.connector.is_some() {
            let problem = "has no socket to configure, since `connector` or `unix_socket` makes the connection";
            return Err(ConfigError::new("configure_socket", problem));
        }
        Ok(())
    }

    /// The stage in which a connection to the server is made.
    pub(super) fn stage(&self) -> Stage {
        if self.connector.is_some() { Stage::Connector } else { Stage::Tcp }
    }

    /// Whether the name is the connector's to interpret. It may be one that DNS has never heard of.
    pub(super) fn leaves_unresolved(&self, authority: &Authority) -> bool {
        self.connector.is_some() && self.resolver.is_none() && !self.overrides.contains_key(&authority.host)
    }

    pub(super) async fn connect(&self, authority: &Authority) -> io::Result<Link> {
        match &self.connector {
            Some(connector) if self.leaves_unresolved(authority) => {
                connector(authority.bare_host(), authority.port).await
            }
            _ => self.connect_to_any(&self.addresses(authority).await?).await,
        }
    }

    /// The host's addresses, in the order in which to try them.
    pub(super) async fn addresses(&self, authority: &Authority) -> io::Result<Vec<SocketAddr>> {
        let mut addresses = match (self.overrides.get(&authority.host), authority.ip(), &self.resolver) {
            (Some(addresses), ..) => addresses.clone(),
            (None, Some(ip), _) => return Ok(vec![SocketAddr::new(ip, authority.port)]),
            (None, None, Some(resolver)) => resolver(authority.bare_host(), authority.port).await?,
            (None, None, None) => lookup_host((authority.bare_host(), authority.port)).await?.collect(),
        };
        if addresses.is_empty() {
            return Err(dial::no_addresses());
        }
        for address in addresses.iter_mut().filter(|address| address.port() == 0) {
            address.set_port(authority.port);
        }
        Ok(dial::alternate_families(addresses))
    }

    pub(super) async fn connect_to_any(&self, addresses: &[SocketAddr]) -> io::Result<Link> {
        dial::staggered(addresses, |address| self.connect_to(address)).await
    }

    async fn connect_to(&self, address: SocketAddr) -> io::Result<Link> {
        if let Some(connector) = &self.connector {
            return connector(address.ip().to_string(), address.port()).await;
        }
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        if let Some(configure) = &self.configure {
            configure(&socket, address)
                .map_err(|error| io::Error::new(error.kind(), format!("`configure_socket` failed: {error}")))?;
        }
        socket.connect(address).await.map(Link::Tcp)
    }
}

#[cfg(unix)]
pub(super) async fn connect_unix(path: Arc<std::path::Path>) -> io::Result<tokio::net::UnixStream> {
    let outcome = tokio::net::UnixStream::connect(&path).await;
    outcome.map_err(|error| io::Error::new(error.kind(), format!("the Unix socket {}: {error}", path.display())))
}
