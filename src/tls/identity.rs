//! The certificate that one side presents, and its renewal.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError, RwLock};

use rustls::sign::CertifiedKey;

use super::key_pair;
use super::pem::Pem;
use super::x509::Certificate;
use crate::Error;
use crate::error::ConfigError;
use crate::lock::lock;

/// A certificate chain and its private key. Clones are cheap, and are all renewed by one [`reload`](Self::reload).
///
/// The key may be PKCS#8, PKCS#1 or SEC1, and must not be encrypted.
///
/// Whether the certificate is good enough is for the peer to say. So a client will present a version 1 certificate,
/// which many servers accept, although a halyard-ws server does not.
///
/// ```no_run
/// use halyard_ws::tls::Identity;
///
/// let identity = Identity::from_pem_files("fullchain.pem", "privkey.pem")?;
/// # Ok::<(), halyard_ws::Error>(())
/// ```
#[derive(Clone)]
pub struct Identity(Arc<Shared>);

struct Shared {
    current: RwLock<Arc<CertifiedKey>>,
    /// Locked for the whole of a reload, so that a slow one cannot undo a later one.
    files: Option<Mutex<Files>>,
}

struct Files {
    chain: PathBuf,
    key: PathBuf,
}

impl Identity {
    /// Reads two PEM files, blocking the thread. Name one file twice if it holds both the chain and the key.
    ///
    /// # Errors
    ///
    /// [`Error::Config`], naming the file and the cause, also when the key belongs to none of the certificates.
    pub fn from_pem_files(chain: impl AsRef<Path>, key: impl AsRef<Path>) -> Result<Self, Error> {
        let (setting, chain, key) = ("Identity::from_pem_files", chain.as_ref(), key.as_ref());
        let pair = key_pair::assemble(&Pem::read(setting, chain)?, &Pem::read(setting, key)?)?;
        // The working directory may change. Links stay unresolved, because renewal often points them elsewhere.
        let absolute = |path: &Path| std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
        Ok(Self::new(pair, Some(Files { chain: absolute(chain), key: absolute(key) })))
    }

    /// Takes PEM that is already in memory.
    ///
    /// # Errors
    ///
    /// As for [`from_pem_files`](Self::from_pem_files).
    pub fn from_pem(chain: impl AsRef<[u8]>, key: impl AsRef<[u8]>) -> Result<Self, Error> {
        let parse = |name, pem| Pem::parse("Identity::from_pem", name, pem);
        Ok(Self::new(key_pair::assemble(&parse("the chain", chain.as_ref())?, &parse("the key", key.as_ref())?)?, None))
    }

    /// Reads the files again, blocking the thread, and returns whether the chain has changed.
    ///
    /// Every server and client that was given a clone of this identity presents the new certificate from its next
    /// full TLS handshake on. Open connections are not disturbed. Call it on a timer or on a signal.
    ///
    /// ```no_run
    /// use halyard_ws::Server;
    /// use halyard_ws::tls::{Identity, ServerTls};
    ///
    /// let identity = Identity::from_pem_files("fullchain.pem", "privkey.pem")?;
    /// let server = Server::builder().tls(ServerTls::new(identity.clone())).build()?;
    /// // Later, when the files have been renewed:
    /// identity.reload()?;
    /// # Ok::<(), halyard_ws::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::Config`], and the old certificate stays in use, if:
    ///
    /// - [`from_pem_files`](Self::from_pem_files) would fail, as it does for a half-written or mismatched pair;
    /// - the new certificate is outside its dates while the old one is not;
    /// - the new chain lacks its issuer's certificate, while the old chain has an intermediate;
    /// - this identity was not made from files.
    ///
    /// The issuer is required because a chain file that is cut off after its first certificate still looks valid. If
    /// your new certificate is signed directly by a root, put that root's certificate in the file too.
    pub fn reload(&self) -> Result<bool, Error> {
        let setting = "Identity::reload";
        let Some(files) = &self.0.files else {
            return Err(ConfigError::new(setting, "there are no files to read; use `from_pem_files`").into());
        };
        let files = lock(files);
        let chain = Pem::read(setting, &files.chain)?;
        let (old, new) = (self.current(), key_pair::assemble(&chain, &Pem::read(setting, &files.key)?)?);
        if new.cert == old.cert {
            return Ok(false);
        }
        if let Some(problem) = reason_to_keep_old(&old, &new) {
            return Err(chain.error(problem).into());
        }
        *self.0.current.write().unwrap_or_else(PoisonError::into_inner) = Arc::new(new);
        Ok(true)
    }

    pub(super) fn current(&self) -> Arc<CertifiedKey> {
        self.0.current.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    fn new(pair: CertifiedKey, files: Option<Files>) -> Self {
        Self(Arc::new(Shared { current: RwLock::new(Arc::new(pair)), files: files.map(Mutex::new) }))
    }
}

impl fmt::Debug for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Identity").field("certificates", &self.current().cert.len()).finish_non_exhaustive()
    }
}

/// Why peers that accept `old` would refuse `new`, although it is well formed.
fn reason_to_keep_old(old: &CertifiedKey, new: &CertifiedKey) -> Option<&'static str> {
    let [old, new] = [old, new].map(|pair| Vec::from_iter(pair.cert.iter().filter_map(|der| Certificate::parse(der))));
    let leaf = new.first()?;
    if !leaf.is_in_date() && old.first()?.is_in_date() {
        return Some("the new certificate has expired or is not valid yet");
    }
    // A file that is cut between two blocks is still valid PEM, so look for a lost intermediate. A self-signed root
    // may be left out of the new chain, since peers have their own copy.
    let intermediates = || old.iter().skip(1).filter(|issuer| issuer.subject != issuer.issuer);
    let is_intermediate = |name| intermediates().any(|issuer| issuer.subject == name);
    // Authorities rotate their intermediates, so an unfamiliar issuer is assumed to be one. Only the old chain's root
    // is known not to be.
    let is_under_old_root = !is_intermediate(leaf.issuer) && old.iter().any(|issued| issued.issuer == leaf.issuer);
    let is_cut = is_intermediate(old.first()?.issuer)
        && !is_under_old_root
        && !new.iter().any(|issuer| issuer.subject == leaf.issuer);
    is_cut.then_some(
        "lacks the intermediate certificate that it had before; is the file cut short? If the new issuer is a root, \
         add its certificate",
    )
}
