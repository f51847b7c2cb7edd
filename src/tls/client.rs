//! A client's TLS settings.

use std::sync::Arc;
use std::{fmt, io};

use rustls::sign::SingleCertAndKey;
use rustls::{ClientConfig, RootCertStore};
use tokio::sync::OnceCell;

use super::{Identity, Roots};
use crate::error::{ConfigError, ConnectCause};

/// Whom a client trusts, and the certificate that it presents.
///
/// ```no_run
/// use halyard_ws::Client;
/// use halyard_ws::tls::{ClientTls, Roots};
///
/// let tls = ClientTls::new().trust(Roots::from_pem_file("company-ca.pem")?);
/// let client = Client::builder().tls(tls).build()?;
/// # Ok::<(), halyard_ws::Error>(())
/// ```
#[derive(Clone, Default)]
#[must_use]
pub struct ClientTls {
    roots: Vec<Roots>,
    no_system_roots: bool,
    identity: Option<Identity>,
    supplied: Option<Arc<ClientConfig>>,
}

impl ClientTls {
    /// Trusts the system's roots, which are read once for the process, at its first `wss` connection.
    pub fn new() -> Self {
        Self::default()
    }

    /// Uses a whole rustls configuration, except for its ALPN list, which is replaced by the protocol that the
    /// client speaks. No other setting can be added to it.
    pub fn from_rustls(config: impl Into<Arc<ClientConfig>>) -> Self {
        Self { supplied: Some(config.into()), ..Self::default() }
    }

    /// Trusts `roots` as well.
    pub fn trust(mut self, roots: Roots) -> Self {
        self.roots.push(roots);
        self
    }

    /// Trusts only what is passed to [`trust`](Self::trust).
    pub fn no_system_roots(mut self) -> Self {
        self.no_system_roots = true;
        self
    }

    /// Presents `identity` to servers that ask for a client certificate.
    pub fn identity(mut self, identity: Identity) -> Self {
        self.identity = Some(identity);
        self
    }

    pub(crate) fn validate(&self) -> Result<(), ConfigError> {
        if self.supplied.is_some() && (!self.roots.is_empty() || self.no_system_roots || self.identity.is_some()) {
            return Err(super::mixed_with_rustls_config());
        }
        if self.no_system_roots && self.roots.is_empty() {
            return Err(ConfigError::new("no_system_roots", "leaves nothing to trust; add roots with `trust`"));
        }
        Ok(())
    }

    async fn assemble(&self) -> Result<ClientConfig, ConnectCause> {
        if let Some(config) = &self.supplied {
            return Ok(ClientConfig::clone(config));
        }
        let mut store: RootCertStore = self.roots.iter().flat_map(|roots| roots.0.roots.iter().cloned()).collect();
        if !self.no_system_roots {
            match system_roots().await {
                Ok(system) => store.extend(system.roots.iter().cloned()),
                Err(error) if store.is_empty() => return Err(ConnectCause::NoRoots(error)),
                Err(error) => tracing::debug!(%error, "no system roots; trusting only the added ones"),
            }
        }
        let builder = ClientConfig::builder_with_provider(super::provider())
            .with_safe_default_protocol_versions()
            .map_err(ConnectCause::Tls)?
            .with_root_certificates(store);
        Ok(match &self.identity {
            Some(identity) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity.0.clone()))),
            None => builder.with_no_client_auth(),
        })
    }
}

impl fmt::Debug for ClientTls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ClientTls")
            .field("roots", &self.roots)
            .field("no_system_roots", &self.no_system_roots)
            .field("identity", &self.identity)
            .finish_non_exhaustive()
    }
}

/// Builds the rustls configuration at first use, so that a client that never speaks wss never pays for it.
pub(crate) struct Connector {
    settings: ClientTls,
    alpn: &'static [u8],
    config: OnceCell<Arc<ClientConfig>>,
}

impl Connector {
    pub(crate) fn new(settings: ClientTls, alpn: &'static [u8]) -> Self {
        Self { settings, alpn, config: OnceCell::new() }
    }

    pub(crate) async fn config(&self) -> Result<Arc<ClientConfig>, ConnectCause> {
        let config = self.config.get_or_try_init(|| async {
            let mut config = self.settings.assemble().await?;
            config.alpn_protocols = vec![self.alpn.to_vec()];
            Ok(Arc::new(config))
        });
        config.await.cloned()
    }
}

/// A failure is not remembered: it may be a passing one, such as running out of file descriptors.
async fn system_roots() -> io::Result<&'static RootCertStore> {
    static ROOTS: OnceCell<RootCertStore> = OnceCell::const_new();
    ROOTS.get_or_try_init(|| async { tokio::task::spawn_blocking(read_system_roots).await? }).await
}

fn read_system_roots() -> io::Result<RootCertStore> {
    let found = rustls_native_certs::load_native_certs();
    let mut store = RootCertStore::empty();
    store.add_parsable_certificates(found.certs);
    if !store.is_empty() {
        return Ok(store);
    }
    Err(found.errors.into_iter().next().map_or_else(|| io::Error::other("its store is empty"), io::Error::other))
}
