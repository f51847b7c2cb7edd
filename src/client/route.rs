//! From a URL to a stream that reaches the server, directly or through a proxy.

use std::io;
use std::net::SocketAddr;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::builder::Settings;
use super::dial;
use super::exchange::{exchange, refused};
use super::host_locks::HostGuard;
use super::link::Link;
use super::opening::Opening;
use super::proxy::{Proxy, ProxyKind};
use crate::error::{ConnectCause, Stage};
use crate::handshake::client::endpoint::Authority;
use crate::handshake::client::request;
use crate::handshake::client::response::HeadReader;
use crate::handshake::client::socks::Socks;

impl Opening<'_> {
    /// Opens a stream to the server. The caller holds the guard until the handshake has ended.
    pub(super) async fn reach_server(&mut self) -> Result<(Link, HostGuard), ConnectCause> {
        let (settings, server) = (self.settings, &self.endpoint.authority);
        let network = &settings.network;
        let overrides = network.overrides.get(&server.host);
        let proxy = settings.proxies.choose(&self.endpoint, overrides.map(Vec::as_slice));
        let proxy = proxy.inspect_err(|_| self.progress.enter(Stage::Proxy, server))?;

        let resolving_proxy = proxy.filter(|proxy| proxy.kind != ProxyKind::SocksLocalDns && overrides.is_none());
        let is_left_to_connector = proxy.is_none() && network.leaves_unresolved(server);
        let suspected_login = self.endpoint.suspected_login;
        // If the "host" is really a user name, the "port" is part of a password. Our own DNS lookup would fail before
        // the port is used, but a proxy or a connector would be given both.
        if (resolving_proxy.is_some() || is_left_to_connector) && suspected_login.is_some_and(|login| login.is_likely) {
            return Err(ConnectCause::UnescapedLogin);
        }
        if let Some(proxy) = resolving_proxy {
            self.progress.enter(Stage::Tcp, server);
            let guard = settings.lock_hosts([server.clone()]).await;
            return Ok((self.tunnel(proxy, &server.clone()).await?, guard));
        }
        if is_left_to_connector {
            self.progress.enter(network.stage(), server);
            let guard = settings.lock_hosts([server.clone()]).await;
            return Ok((settings.with_nodelay(network.connect(server).await?), guard));
        }

        self.progress.enter(Stage::Dns, server);
        let addresses = network.addresses(server).await.map_err(|error| match suspected_login {
            Some(_) => io::Error::new(error.kind(), format!("{error}; {}", ConnectCause::UnescapedLogin)),
            None => error,
        })?;
        self.progress.enter(network.stage(), server);
        let guard = settings.lock_hosts(addresses.iter().map(|&address| address.into())).await;
        let link = match proxy {
            Some(proxy) => self.tunnel_to_any(proxy, &addresses).await?,
            None => settings.with_nodelay(network.connect_to_any(&addresses).await?),
        };
        Ok((link, guard))
    }

    /// A proxy often lacks one address family, so a refusal moves on to the next address.
    async fn tunnel_to_any(&mut self, proxy: &Proxy, addresses: &[SocketAddr]) -> Result<Link, ConnectCause> {
        let mut outcome = Err(dial::no_addresses().into());
        for &address in addresses {
            (self.progress.refusal, self.progress.known_cause) = (None, None);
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
        let link = self.settings.with_nodelay(self.settings.network.connect(&proxy.authority).await?);
        #[cfg(feature = "tls")]
        if proxy.kind == ProxyKind::Https {
            let securing = super::secure::secure(&self.settings.proxy_tls, &proxy.authority, link.into_boxed());
            return Ok(Link::Boxed(Box::new(Box::pin(securing).await?)));
        }
        Ok(link)
    }
}

impl Settings {
    pub(super) fn apply_nodelay(&self, socket: Option<&TcpStream>) {
        if let Some(tcp) = socket.filter(|_| self.config.nodelay) {
            // This fails only on a socket that is already dead, which the next write reports better.
            let _ = tcp.set_nodelay(true);
        }
    }

    fn with_nodelay(&self, mut link: Link) -> Link {
        link.io().visit_socket(&mut |socket| self.apply_nodelay(Some(socket)));
        link
    }

    async fn lock_hosts(&self, hosts: impl IntoIterator<Item = Authority>) -> HostGuard {
        match &self.host_locks {
            Some(host_locks) => host_locks.take(hosts.into_iter().collect()).await,
            None => HostGuard::default(),
        }
    }
}
