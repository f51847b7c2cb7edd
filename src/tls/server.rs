//! A server's TLS settings.

use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, Mutex};

use rustls::ServerConfig;
use rustls::server::{ClientHello, ResolvesServerCert, ServerSessionMemoryCache, WebPkiClientVerifier};
use rustls::sign::CertifiedKey;
use tokio_rustls::TlsAcceptor;

use super::expiry::SessionExpiry;
use super::verifier::ClientVerifier;
use super::{ALPN_HTTP1, ALPN_HTTP2, Identity, Roots};
use crate::error::ConfigError;
use crate::lock::lock;

/// As many as rustls keeps by default.
const SESSIONS: usize = 256;

/// The certificates that a server presents, and those that it asks of clients.
///
/// ```no_run
/// use halyard_ws::Server;
/// use halyard_ws::tls::{Identity, ServerTls};
///
/// let tls = ServerTls::new(Identity::from_pem_files("site.pem", "site.key")?)
///     .identity_for("*.example.org", Identity::from_pem_files("org.pem", "org.key")?);
/// let server = Server::builder().tls(tls).build()?;
/// # Ok::<(), halyard_ws::Error>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct ServerTls {
    base: Base,
    named: Vec<(String, Identity)>,
    clients: Option<ClientCertificates>,
}

#[derive(Clone)]
enum Base {
    Identity(Identity),
    Rustls(Arc<ServerConfig>),
}

#[derive(Clone, Debug)]
enum ClientCertificates {
    Optional(Roots),
    Required(Roots),
}

impl ServerTls {
    /// Presents `identity` to every client that [`identity_for`](Self::identity_for) does not cover.
    pub fn new(identity: Identity) -> Self {
        Self { base: Base::Identity(identity), named: Vec::new(), clients: None }
    }

    /// Uses a whole rustls configuration, except for `h2` in its ALPN list. No other setting can be added to it.
    ///
    /// Whom to trust and which sessions to resume are then up to that configuration. rustls resumes a session without
    /// looking at its certificates again.
    pub fn from_rustls(config: impl Into<Arc<ServerConfig>>) -> Self {
        Self { base: Base::Rustls(config.into()), named: Vec::new(), clients: None }
    }

    /// Presents `identity` to clients that ask for `name` by SNI. In `*.example.org` the star stands for exactly
    /// one label. An exact name wins over a wildcard.
    pub fn identity_for(mut self, name: impl Into<String>, identity: Identity) -> Self {
        self.named.push((name.into(), identity));
        self
    }

    /// Refuses clients without a certificate that is among `roots` or was issued under them.
    ///
    /// The server names the issuers that it accepts, so that a client with several certificates can choose. If the
    /// names take more than 32,000 bytes, as those of a few hundred self-signed clients do, it names none, and a client
    /// may send any.
    pub fn require_client_certificate(mut self, roots: Roots) -> Self {
        self.clients = Some(ClientCertificates::Required(roots));
        self
    }

    /// Lets in clients with a certificate that is among `roots` or was issued under them, and clients with none.
    pub fn request_client_certificate(mut self, roots: Roots) -> Self {
        self.clients = Some(ClientCertificates::Optional(roots));
        self
    }

    pub(crate) fn build(&self) -> Result<Acceptor, ConfigError> {
        let expiry = Arc::<SessionExpiry>::default();
        match &self.base {
            Base::Identity(default) => self.assemble(default, expiry.clone()),
            Base::Rustls(_) if !self.named.is_empty() || self.clients.is_some() => {
                Err(super::mixed_with_rustls_config())
            }
            Base::Rustls(config) => {
                // A browser that was promised HTTP/2 would speak it, and the handshake here is HTTP/1.1.
                let mut config = ServerConfig::clone(config);
                config.alpn_protocols.retain(|protocol| protocol != ALPN_HTTP2);
                Ok(config)
            }
        }
        .map(|config| Acceptor { config: Mutex::new(Arc::new(config)), expiry })
    }

    fn assemble(&self, default: &Identity, expiry: Arc<SessionExpiry>) -> Result<ServerConfig, ConfigError> {
        let verifier = match &self.clients {
            None => WebPkiClientVerifier::no_client_auth(),
            Some(ClientCertificates::Optional(roots)) => Arc::new(ClientVerifier::new(roots, false, expiry)?),
            Some(ClientCertificates::Required(roots)) => Arc::new(ClientVerifier::new(roots, true, expiry)?),
        };
        let mut config = ServerConfig::builder_with_provider(super::provider())
            .with_safe_default_protocol_versions()
            .map_err(super::unusable_provider)?
            .with_client_cert_verifier(verifier)
            .with_cert_resolver(Arc::new(SniResolver::new(default, &self.named)?));
        config.alpn_protocols = vec![ALPN_HTTP1.to_vec()];
        Ok(config)
    }
}

impl fmt::Debug for ServerTls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ServerTls").field("named", &self.named).field("clients", &self.clients).finish_non_exhaustive()
    }
}

/// A server's rustls configuration, whose sessions are forgotten when a client's certificate expires.
pub(crate) struct Acceptor {
    config: Mutex<Arc<ServerConfig>>,
    expiry: Arc<SessionExpiry>,
}

impl Acceptor {
    /// The acceptor for one handshake.
    pub(crate) fn current(&self) -> TlsAcceptor {
        let mut config = lock(&self.config);
        if self.expiry.has_passed() {
            self.expiry.reset();
            // A handshake that is under way keeps the old store, so it cannot leave a session in the new one.
            Arc::make_mut(&mut config).session_storage = ServerSessionMemoryCache::new(SESSIONS);
        }
        config.clone().into()
    }
}

#[derive(Debug)]
struct SniResolver {
    default: Identity,
    exact: HashMap<String, Identity>,
    /// Keyed by what follows the `*.`.
    wildcard: HashMap<String, Identity>,
}

impl SniResolver {
    fn new(default: &Identity, named: &[(String, Identity)]) -> Result<Self, ConfigError> {
        let mut this = Self { default: default.clone(), exact: HashMap::new(), wildcard: HashMap::new() };
        for (name, identity) in named {
            let (table, domain) = match name.strip_prefix("*.") {
                Some(parent) => (&mut this.wildcard, parent),
                None => (&mut this.exact, name.as_str()),
            };
            let domain = match url::Host::parse(domain.trim_end_matches('.')) {
                Ok(url::Host::Domain(domain)) if !domain.contains('*') => domain,
                _ => {
                    let problem = format!("{name:?} is neither a DNS name nor `*.` followed by one");
                    return Err(ConfigError::new("identity_for", problem));
                }
            };
            if table.insert(domain, identity.clone()).is_some() {
                return Err(ConfigError::new("identity_for", format!("{name:?} is given twice")));
            }
        }
        Ok(this)
    }
}

impl ResolvesServerCert for SniResolver {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        // rustls hands over the name in lower case.
        let name = hello.server_name().map(|name| name.trim_end_matches('.'));
        let named = name.and_then(|name| self.exact.get(name).or_else(|| self.wildcard.get(name.split_once('.')?.1)));
        Some(named.unwrap_or(&self.default).current())
    }
}
