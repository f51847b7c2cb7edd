//! A client's TLS settings.

use std::fmt;
use std::sync::{Arc, Mutex};

use rustls::ClientConfig;
use rustls::sign::{CertifiedKey, SingleCertAndKey};

use super::expiry::SessionExpiry;
use super::verifier::ServerVerifier;
use super::{Identity, Roots, system_roots};
use crate::error::{ConfigError, ConnectCause};
use crate::lock::lock;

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
#[doc(alias = "Connector")]
#[must_use]
pub struct ClientTls {
    roots: Vec<Roots>,
    no_system_roots: bool,
    platform_verifier: bool,
    identity: Option<Identity>,
    rustls_config: Option<Arc<ClientConfig>>,
}

impl ClientTls {
    /// Trusts the system's roots. The variables `SSL_CERT_FILE` and `SSL_CERT_DIR` replace them.
    ///
    /// The roots are read at the process's first `wss` connection, without blocking the runtime, and are kept. If some
    /// cannot be read, the client logs a warning, goes on with the rest, and tries again for later connections.
    pub fn new() -> Self {
        Self::default()
    }

    /// Uses a whole rustls configuration, except for its ALPN list, which is replaced by the protocol that the
    /// client speaks. No other setting can be added to it.
    ///
    /// Whom to trust and which sessions to resume are then up to that configuration. rustls resumes a session without
    /// looking at its certificates again.
    pub fn from_rustls(config: impl Into<Arc<ClientConfig>>) -> Self {
        Self { rustls_config: Some(config.into()), ..Self::default() }
    }

    /// Trusts `roots` as well: a private authority, or the very certificate that a server presents.
    pub fn trust(mut self, roots: Roots) -> Self {
        self.roots.push(roots);
        self
    }

    /// Trusts only what is passed to [`trust`](Self::trust).
    pub fn no_system_roots(mut self) -> Self {
        self.no_system_roots = true;
        self
    }

    /// Has Windows, macOS, iOS or Android judge servers, in place of the system's roots. On Linux and every other
    /// system it changes nothing.
    ///
    /// - Roots given to [`trust`](Self::trust) still count. The platform is asked if they do not admit the server.
    /// - Their revocation lists apply to the certificates that the server presents, even if the platform trusts it.
    /// - Sessions are not resumed, because the platform may change its mind at any time.
    /// - The platform may block the thread while it fetches revocation data.
    /// - On Android, first set up the crate `rustls-platform-verifier` as it describes.
    ///
    /// ```
    /// use halyard_ws::Client;
    /// use halyard_ws::tls::ClientTls;
    ///
    /// let client = Client::builder().tls(ClientTls::new().platform_verifier()).build()?;
    /// # Ok::<(), halyard_ws::Error>(())
    /// ```
    #[cfg(feature = "platform-verifier")]
    pub fn platform_verifier(mut self) -> Self {
        self.platform_verifier = true;
        self
    }

    /// Presents `identity` to servers that ask for a client certificate.
    pub fn identity(mut self, identity: Identity) -> Self {
        self.identity = Some(identity);
        self
    }

    pub(crate) fn validate(&self) -> Result<(), ConfigError> {
        let changes_trust = !self.roots.is_empty() || self.no_system_roots || self.platform_verifier;
        if self.rustls_config.is_some() && (changes_trust || self.identity.is_some()) {
            return Err(super::mixed_with_rustls_config());
        }
        if self.no_system_roots && self.platform_verifier {
            return Err(ConfigError::new(
                "platform_verifier",
                "trusts the system's roots; leave out `no_system_roots`",
            ));
        }
        if self.no_system_roots && self.roots.is_empty() {
            return Err(ConfigError::new("no_system_roots", "leaves nothing to trust; add roots with `trust`"));
        }
        Ok(())
    }

    /// On other systems rustls-platform-verifier only hands the system's roots to webpki, which would take each of
    /// them for an authority.
    fn asks_platform(&self) -> bool {
        self.platform_verifier && cfg!(any(windows, target_vendor = "apple", target_os = "android"))
    }

    async fn system_roots(&self) -> Result<Option<Arc<Roots>>, ConnectCause> {
        if self.no_system_roots || self.asks_platform() || self.rustls_config.is_some() {
            return Ok(None);
        }
        match system_roots::get().await {
            Ok(system) => Ok(Some(system)),
            Err(error) if self.roots.is_empty() => Err(ConnectCause::NoRoots(error)),
            Err(error) => {
                tracing::debug!(%error, "no system roots; trusting only the added ones");
                Ok(None)
            }
        }
    }

    fn assemble(
        &self,
        system: Option<&Roots>,
        presented: Option<Arc<CertifiedKey>>,
        expiry: Arc<SessionExpiry>,
    ) -> Result<ClientConfig, rustls::Error> {
        if let Some(config) = &self.rustls_config {
            return Ok(ClientConfig::clone(config));
        }
        let roots = Vec::from_iter(self.roots.iter().chain(system));
        if !self.asks_platform() && roots.iter().all(|roots| roots.for_servers.is_empty()) {
            return Err(rustls::Error::General("no TRUSTED CERTIFICATE among the roots is trusted for servers".into()));
        }
        let verifier = ServerVerifier::new(&roots, expiry);
        #[cfg(feature = "platform-verifier")]
        let verifier = match self.asks_platform() {
            true => verifier.or_platform(rustls_platform_verifier::Verifier::new(super::provider())?),
            false => verifier,
        };
        let builder = ClientConfig::builder_with_provider(super::provider())
            .with_safe_default_protocol_versions()?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        let mut config = match presented {
            Some(pair) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(pair))),
            None => builder.with_no_client_auth(),
        };
        if self.asks_platform() {
            // The platform does not say how long its verdict holds.
            config.resumption = rustls::client::Resumption::disabled();
        }
        Ok(config)
    }
}

impl fmt::Debug for ClientTls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ClientTls")
            .field("roots", &self.roots)
            .field("no_system_roots", &self.no_system_roots)
            .field("platform_verifier", &self.platform_verifier)
            .field("identity", &self.identity)
            .finish_non_exhaustive()
    }
}

/// Builds the rustls configuration at first use, so that a client that never speaks wss never pays for it.
pub(crate) struct Connector {
    settings: ClientTls,
    alpn: &'static [u8],
    built: Mutex<Option<CachedConfig>>,
}

/// A configuration, and those of its inputs that can change. When one changes, a new configuration is built, so that no
/// session from the old certificates is resumed.
struct CachedConfig {
    config: Arc<ClientConfig>,
    system: Option<Arc<Roots>>,
    presented: Option<Arc<CertifiedKey>>,
    expiry: Arc<SessionExpiry>,
}

impl Connector {
    pub(crate) fn new(settings: ClientTls, alpn: &'static [u8]) -> Self {
        Self { settings, alpn, built: Mutex::new(None) }
    }

    pub(crate) async fn config(&self) -> Result<Arc<ClientConfig>, ConnectCause> {
        let system = self.settings.system_roots().await?;
        let presented = self.settings.identity.as_ref().map(Identity::current);
        let mut built = lock(&self.built);
        if let Some(built) = &*built
            && is_same(&built.system, &system)
            && is_same(&built.presented, &presented)
            && !built.expiry.has_passed()
        {
            return Ok(built.config.clone());
        }
        let expiry = Arc::<SessionExpiry>::default();
        let config = self.settings.assemble(system.as_deref(), presented.clone(), expiry.clone());
        let mut config = config.map_err(ConnectCause::Tls)?;
        config.alpn_protocols = vec![self.alpn.to_vec()];
        Ok(built.insert(CachedConfig { config: Arc::new(config), system, presented, expiry }).config.clone())
    }
}

fn is_same<T>(a: &Option<Arc<T>>, b: &Option<Arc<T>>) -> bool {
    a.as_ref().map(Arc::as_ptr) == b.as_ref().map(Arc::as_ptr)
}
