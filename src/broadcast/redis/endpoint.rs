//! From an address to an open stream.

use std::fmt;

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;

use super::connection::with_timeout;
use super::settings::Settings;
use crate::error::RedisError;

#[derive(Clone, PartialEq, Eq)]
pub(super) enum Endpoint {
    Tcp(String, u16),
    #[cfg(unix)]
    Unix(std::path::PathBuf),
}

pub(super) trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin> Stream for S {}

impl Endpoint {
    pub(super) async fn dial(&self, settings: &Settings) -> Result<Box<dyn Stream>, RedisError> {
        let (host, port) = match self {
            Self::Tcp(host, port) => (host.as_str(), *port),
            #[cfg(unix)]
            Self::Unix(path) => {
                return Ok(Box::new(
                    with_timeout(settings.timeout, self, tokio::net::UnixStream::connect(path)).await?,
                ));
            }
        };
        let connect = || {
            with_timeout(settings.timeout, self, async move {
                let stream = TcpStream::connect((host, port)).await?;
                stream.set_nodelay(true).map(|()| stream)
            })
        };
        #[cfg(feature = "tls")]
        if let Some(tls) = &settings.tls {
            return Ok(Box::new(tls.dial(settings, self, connect).await?));
        }
        Ok(Box::new(connect().await?))
    }

    pub(super) fn host(&self) -> Option<&str> {
        match self {
            Self::Tcp(host, _) => Some(host),
            #[cfg(unix)]
            Self::Unix(_) => None,
        }
    }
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
