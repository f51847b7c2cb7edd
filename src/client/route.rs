//! From a URL to a socket that reaches the server, directly or through a proxy.

use std::io;
use std::net::SocketAddr;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, lookup_host};

use super::builder::Settings;
use super::dial;
use super::exchange::{exchange, refused};
use super::opening::Opening;
use super::proxy::{Proxy, ProxyKind};
use super::turns::Turn;
use crate::error::{ConnectCause, Stage};
use crate::handshake::client::endpoint::Authority;
use crate::handshake::client::request;
use crate::handshake::client::response::HeadReader;
use crate::handshake::client::socks::Socks;

impl Opening<'_> {
    /// The turn is to be held until the handshake has ended.
    pub(super) async fn reach(&mut self) -> Result<(TcpStream, Turn), ConnectCause> {
        let (settings, server) = (self.settings, &self.endpoint.authority);
        let overrides = settings.overrides.get(&server.host);
        let proxy = settings.proxies.choose(&self.endpoint, overrides.map(Vec::as_slice));
        let proxy = proxy.inspect_err(|_| self.progress.enter(Stage::Proxy, server))?;

        if let Some(proxy) = proxy.filter(|proxy| proxy.kind != ProxyKind::SocksLocalDns && overrides.is_none()) {
            self.progress.enter(Stage::Tcp, server);
            let turn = settings.turn([server.clone()]).await;
            return Ok((self.tunnel(proxy, &server.clone()).await?, turn));
        }

        self.progress.enter(Stage::Dns, server);
        let addresses = settings.addresses(server).await?;
        self.progress.enter(Stage::Tcp, server);
        let turn = settings.turn(addresses.iter().map(|&address| address.into())).await;
        let tcp = match proxy {
            Some(proxy) => self.tunnel_to_any(proxy, &addresses).await?,
            None => dial::staggered(&addresses, TcpStream::connect).await?,
        };
        Ok((tcp, turn))
    }

    /// A proxy often lacks one address family, so a refusal moves on to the next address.
    async fn tunnel_to_any(&mut self, proxy: &Proxy, addresses: &[SocketAddr]) -> Result<TcpStream, ConnectCause> {
        let mut outcome = Err(dial::no_addresses().into());
        for &address in addresses {
            (self.progress.refusal, self.progress.verdict) = (None, None);
            outcome = self.tunnel(proxy, &address.into()).await;
            match &outcome {
                Err(ConnectCause::SocksRefused(_)) => {}
                Err(ConnectCause::Rejected(status)) if status.is_server_error() => {}
                _ => break,
            }
        }
        outcome
    }

    async fn tunnel(&mut self, proxy: &Proxy, destination: &Authority) -> Result<TcpStream, ConnectCause> {
        self.progress.enter(Stage::Proxy, &proxy.authority);
        let addresses = self.settings.addresses(&proxy.authority).await?;
        let mut tcp = dial::staggered(&addresses, TcpStream::connect).await?;
        if proxy.kind == ProxyKind::Http {
            let request = request::tunnel(destination, proxy.credentials.as_ref());
            let mut reader = HeadReader::new(&self.settings.config);
            // A byte at a time, because what follows the head is the server's, and an HTTP/2 server speaks at once.
            let (response, _) = exchange(&mut tcp, &request, 1, |received| reader.read(received)).await?;
            if !response.status().is_success() {
                return Err(refused(&mut tcp, response, &[], &mut self.progress).await);
            }
        } else {
            let (mut socks, first) = Socks::start(destination, proxy.credentials.as_ref());
            let mut next = Some(first);
            while let Some(step) = next {
                tcp.write_all(&step.write).await?;
                let mut reply = vec![0; step.read];
                tcp.read_exact(&mut reply).await?;
                next = socks.receive(&reply)?;
            }
        }
        Ok(tcp)
    }
}

impl Settings {
    /// In the order in which to try them.
    async fn addresses(&self, authority: &Authority) -> io::Result<Vec<SocketAddr>> {
        let mut addresses = match (self.overrides.get(&authority.host), authority.ip()) {
            (Some(addresses), _) => addresses.clone(),
            (None, Some(ip)) => return Ok(vec![SocketAddr::new(ip, authority.port)]),
            (None, None) => lookup_host((authority.host.to_string(), authority.port)).await?.collect(),
        };
        for address in addresses.iter_mut().filter(|address| address.port() == 0) {
            address.set_port(authority.port);
        }
        Ok(dial::alternate_families(addresses))
    }

    async fn turn(&self, hosts: impl IntoIterator<Item = Authority>) -> Turn {
        match &self.turns {
            Some(turns) => turns.take(hosts.into_iter().collect()).await,
            None => Turn::default(),
        }
    }
}
