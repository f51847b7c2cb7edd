//! From a URL to an open stream.

use std::{fmt, io};

use redis::{Cmd, ConnectionAddr, IntoConnectionInfo};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;

use crate::error::ConfigError;
#[cfg(feature = "tls")]
use crate::tls::{ClientTls, Connector};

#[derive(Clone, PartialEq, Eq)]
pub(super) enum Endpoint {
    Tcp(String, u16),
    #[cfg(unix)]
    Unix(std::path::PathBuf),
}

pub(super) trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin> Stream for S {}

/// Opens streams to any server of one deployment.
pub(super) struct Dialler {
    access: Access,
    #[cfg(feature = "tls")]
    tls: Option<Connector>,
}

#[derive(PartialEq, Eq)]
struct Access {
    is_secure: bool,
    user: Option<String>,
    password: Option<String>,
}

impl Dialler {
    pub(super) fn from_urls(urls: &[String]) -> Result<(Self, Vec<Endpoint>), ConfigError> {
        // No part of a bad URL is repeated, since any part may be a misplaced password.
        let malformed = || ConfigError::new("redis", "needs a URL such as redis://:PASSWORD@HOST:6379");
        let parsed: Option<(Vec<_>, Vec<_>)> = urls.iter().map(|url| parse(url)).collect();
        let (mut accesses, endpoints) = parsed.ok_or_else(malformed)?;
        let access = accesses.pop().ok_or_else(malformed)?;
        if accesses.iter().any(|other| *other != access) {
            return Err(ConfigError::new("seed", "all URLs must have the same scheme, user and password"));
        }
        if access.is_secure && cfg!(not(feature = "tls")) {
            return Err(ConfigError::new("redis", "a rediss URL needs the cargo feature `tls`"));
        }
        let dialler = Self {
            access,
            #[cfg(feature = "tls")]
            tls: None,
        };
        Ok((dialler, endpoints))
    }

    #[cfg(feature = "tls")]
    pub(super) fn with_tls(mut self, tls: Option<ClientTls>) -> Result<Self, ConfigError> {
        if tls.is_some() && !self.access.is_secure {
            return Err(ConfigError::new("tls", "would go unused, because the URL's scheme is not rediss"));
        }
        let tls = tls.unwrap_or_default();
        tls.validate()?;
        self.tls = self.access.is_secure.then(|| Connector::new(tls, b""));
        Ok(self)
    }

    /// The command to send first, if there is one.
    pub(super) fn login(&self) -> Option<Cmd> {
        let mut command = redis::cmd("AUTH");
        command.arg(&self.access.user).arg(self.access.password.as_ref()?);
        Some(command)
    }

    pub(super) async fn dial(&self, endpoint: &Endpoint) -> io::Result<Box<dyn Stream>> {
        match endpoint {
            Endpoint::Tcp(host, port) => self.dial_tcp(host, *port).await,
            #[cfg(unix)]
            Endpoint::Unix(path) => Ok(Box::new(tokio::net::UnixStream::connect(path).await?)),
        }
    }

    async fn dial_tcp(&self, host: &str, port: u16) -> io::Result<Box<dyn Stream>> {
        let stream = TcpStream::connect((host, port)).await?;
        stream.set_nodelay(true)?;
        #[cfg(feature = "tls")]
        if let Some(tls) = &self.tls {
            let config = tls.config().await.map_err(|cause| io::Error::other(cause.to_string()))?;
            let mut config = std::sync::Arc::unwrap_or_clone(config);
            // Redis has no name in ALPN.
            config.alpn_protocols.clear();
            let name = host.to_owned().try_into().map_err(io::Error::other)?;
            let connector = tokio_rustls::TlsConnector::from(std::sync::Arc::new(config));
            return Ok(Box::new(connector.connect(name, stream).await?));
        }
        Ok(Box::new(stream))
    }
}

fn parse(url: &str) -> Option<(Access, Endpoint)> {
    let mut url = redis::parse_redis_url(url).filter(|url| url.fragment().is_none())?;
    // TLS is this crate's job, and `redis` refuses these schemes unless it has TLS of its own.
    let is_secure = matches!(url.scheme(), "rediss" | "valkeys");
    if is_secure {
        url.set_scheme("redis").ok()?;
    }
    let info = url.into_connection_info().ok()?;
    let endpoint = match info.addr() {
        ConnectionAddr::Tcp(host, port) => Endpoint::Tcp(host.clone(), *port),
        #[cfg(unix)]
        ConnectionAddr::Unix(path) => Endpoint::Unix(path.clone()),
        _ => return None,
    };
    let login = info.redis_settings();
    let (user, password) = (login.username().map(str::to_owned), login.password().map(str::to_owned));
    Some((Access { is_secure, user, password }, endpoint))
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(host, port) if host.contains(':') => write!(f, "[{host}]:{port}"),
            Self::Tcp(host, port) => write!(f, "{host}:{port}"),
            #[cfg(unix)]
            Self::Unix(path) => path.display().fmt(f),
        }
    }
}
