//! From a URL to a stream that reaches the server, directly or through a proxy.

use std::io;
use std::net::SocketAddr;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::builder::Settings;
use super::dial;
use super::exchange::{exchange, refused};
use super::link::Link;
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
    pub(super) async fn reach(&mut self) -> Result<(Link, Turn), ConnectCause> {
        let (settings, server) = (self.settings, &self.endpoint.authority);
        let network = &settings.network;
        let overrides = network.overrides.get(&server.host);
        let proxy = settings.proxies.choose(&self.endpoint, overrides.map(Vec::as_slice));
        let proxy = proxy.inspect_err(|_| self.progress.enter(Stage::Proxy, server))?;

        let resolving_proxy = proxy.filter(|proxy| proxy.kind != ProxyKind::SocksLocalDns && overrides.is_none());
        let is_left_to_connector = proxy.is_none() && network.leaves_unresolved(server);
        let doubt = self.endpoint.doubt;
        // Only a lookup of our own can tell a host from a user name before the port is given away.
        if (resolving_proxy.is_some() || is_left_to_connector) && doubt.is_some_and(|doubt| doubt.is_likely) {
            return Err(ConnectCause::UnescapedLogin);
        }
        if let Some(proxy) = resolving_proxy {
            self.progress.enter(Stage::Tcp, server);
            let turn = settings.turn([server.clone()]).await;
            return Ok((self.tunnel(proxy, &server.clone()).await?, turn));
        }
        if is_left_to_connector {
            self.progress.enter(network.stage(), server);
            let turn = settings.turn([server.clone()]).await;
            return Ok((settings.tuned(network.connect(server).await?), turn));
        }

        self.progress.enter(Stage::Dns, server);
        let addresses = network.addresses(server).await.map_err(|error| match doubt {
            Some(_) => io::Error::new(error.kind(), format!("{error}; {}", ConnectCause::UnescapedLogin)),
            None => error,
        })?;
        self.progress.enter(network.stage(), server);
        let turn = settings.turn(addresses.iter().map(|&address| address.into())).await;
        let link = match proxy {
            Some(proxy) => self.tunnel_to_any(proxy, &addresses).await?,
            None => settings.tuned(network.connect_to_any(&addresses).await?),
        };
        Ok((link, turn))
    }

    /// A proxy often lacks one address family, so a refusal moves on to the next address.
    async fn tunnel_to_any(&mut self, proxy: &Proxy, addresses: &[SocketAddr]) -> Result<Link, ConnectCause> {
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

    async fn tunnel(&mut self, proxy: &Proxy, destination: &Authority) -> Result<Link, ConnectCause> {
        let mut link = self.reach_proxy(proxy).await?;
        let mut io = link.io();
        if proxy.kind.is_socks() {
            let (mut socks, first) = Socks::start(destination, proxy.credentials.as_ref());
            let mut next = Some(first);
            while let Some(step) = next {
                io.write_all(&step.write).await?;
                io.flush().await?;
                let mut reply = vec![0; step.read];
                io.read_exact(&mut reply).await?;
                next = socks.receive(&reply)?;
            }
        } else {
            let request = request::tunnel(destination, proxy.credentials.as_ref());
            let mut reader = HeadReader::new(&self.settings.config);
            // A byte at a time, because what follows the head is the server's, and an HTTP/2 server speaks at once.
            let (response, _) = exchange(&mut io, &request, 1, |received| reader.read(received)).await?;
            if !response.status().is_success() {
                return Err(refused(&mut io, response, &[], &mut self.progress).await);
            }
        }
        Ok(link)
    }

    async fn reach_proxy(&mut self, proxy: &Proxy) -> Result<Link, ConnectCause> {
        self.progress.enter(Stage::Proxy, &proxy.authority);
        let link = self.settings.tuned(self.settings.network.connect(&proxy.authority).await?);
        #[cfg(feature = "tls")]
        if proxy.kind == ProxyKind::Https {
            let securing = super::secure::secure(&self.settings.proxy_tls, &proxy.authority, link.into_boxed());
            return Ok(Link::Boxed(Box::new(Box::pin(securing).await?)));
        }
        Ok(link)
    }
}

impl Settings {
    pub(super) fn tune(&self, socket: Option<&TcpStream>) {
        if let Some(tcp) = socket.filter(|_| self.config.nodelay) {
            // This fails only on a socket that is already dead, which the next write reports better.
            let _ = tcp.set_nodelay(true);
        }
    }

    fn tuned(&self, mut link: Link) -> Link {
        self.tune(link.io().socket());
        link
    }

    async fn turn(&self, hosts: impl IntoIterator<Item = Authority>) -> Turn {
        match &self.turns {
            Some(turns) => turns.take(hosts.into_iter().collect()).await,
            None => Turn::default(),
        }
    }
}
