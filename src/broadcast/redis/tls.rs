//! TLS to any server of one deployment.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use rustls::CertificateError::{NotValidForName, NotValidForNameContext};
use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use super::endpoint::Endpoint;
use super::settings::Settings;
use crate::error::{ConfigError, ConnectCause, RedisError, RedisErrorKind};
use crate::tls::{ClientTls, Connector};

const NO_TLS_ADVICE: &str = "if this port has no TLS, the URL must start with redis://";

pub(super) struct Tls {
    connector: Connector,
    /// The index of the name that a certificate last matched. It is tried first, as each miss costs a connection.
    last_matching_name: AtomicUsize,
}

impl Tls {
    pub(super) fn new(tls: Option<ClientTls>, is_secure: bool) -> Result<Option<Self>, ConfigError> {
        if tls.is_some() && !is_secure {
            return Err(ConfigError::new("tls", "would go unused, because the URL's scheme is not rediss"));
        }
        let tls = tls.unwrap_or_default();
        tls.validate()?;
        Ok(is_secure.then(|| Self { connector: Connector::new(tls, b""), last_matching_name: AtomicUsize::new(0) }))
    }

    /// Clusters and Sentinels mostly announce IP addresses, which few certificates name. So the certificate of an
    /// announced server may name a host of the URLs instead.
    pub(super) async fn dial<F: Future<Output = Result<TcpStream, RedisError>>>(
        &self,
        settings: &Settings,
        endpoint: &Endpoint,
        connect: impl Fn() -> F,
    ) -> Result<TlsStream<TcpStream>, RedisError> {
        let is_announced = !settings.seeds.contains(endpoint);
        let seeds = settings.seeds.iter().filter(|_| is_announced);
        let names = Vec::from_iter([endpoint].into_iter().chain(seeds).filter_map(Endpoint::host));
        let (first, mut tried) = (self.last_matching_name.load(Ordering::Relaxed), 0);
        loop {
            let index = (first + tried) % names.len();
            tried += 1;
            let Ok(outcome) = timeout(settings.timeout, self.shake_hands(names[index], connect().await?)).await else {
                let why = format!("the TLS handshake did not finish; {NO_TLS_ADVICE}");
                return Err(RedisError::at(endpoint, RedisErrorKind::TimedOut, why));
            };
            match outcome {
                Ok(stream) => {
                    if is_announced {
                        self.last_matching_name.store(index, Ordering::Relaxed);
                    }
                    return Ok(stream);
                }
                Err(ConnectCause::Certificate(NotValidForName | NotValidForNameContext { .. }))
                    if tried < names.len() => {}
                Err(cause) => return Err(failure(endpoint, cause)),
            }
        }
    }

    async fn shake_hands(&self, name: &str, stream: TcpStream) -> Result<TlsStream<TcpStream>, ConnectCause> {
        let mut config = Arc::unwrap_or_clone(self.connector.config().await?);
        // Redis has no name in ALPN.
        config.alpn_protocols.clear();
        let name = ServerName::try_from(name.to_owned()).map_err(|_| ConnectCause::InvalidHost)?;
        Ok(TlsConnector::from(Arc::new(config)).connect(name, stream).await?)
    }
}

pub(super) fn failure(endpoint: &Endpoint, cause: ConnectCause) -> RedisError {
    let why = match cause {
        ConnectCause::Io(error) => return RedisError::at(endpoint, RedisErrorKind::Connection, error),
        // These two get messages of their own, because the usual ones speak of WebSockets.
        ConnectCause::NotTls => format!("its answer is not TLS; {NO_TLS_ADVICE}"),
        ConnectCause::ClosedEarly => format!("it hung up in the TLS handshake; {NO_TLS_ADVICE}"),
        cause => cause.to_string(),
    };
    RedisError::at(endpoint, RedisErrorKind::Connection, why)
}
