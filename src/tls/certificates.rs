//! Certificates to present and certificates to trust.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use rustls::sign::CertifiedKey;
use rustls::{InconsistentKeys, RootCertStore};

use super::pem::Pem;
use crate::Error;

/// A certificate chain and its private key. Cheap to clone.
///
/// The key may be PKCS#8, PKCS#1 or SEC1, and must not be encrypted.
///
/// ```no_run
/// use halyard_ws::tls::Identity;
///
/// let identity = Identity::from_pem_files("fullchain.pem", "privkey.pem")?;
/// # Ok::<(), halyard_ws::Error>(())
/// ```
#[derive(Clone)]
pub struct Identity(pub(super) Arc<CertifiedKey>);

impl Identity {
    /// Reads two PEM files, blocking the thread. Name one file twice if it holds both the chain and the key.
    ///
    /// # Errors
    ///
    /// [`Error::Config`], naming the file and the cause, also when the key belongs to none of the certificates.
    pub fn from_pem_files(chain: impl AsRef<Path>, key: impl AsRef<Path>) -> Result<Self, Error> {
        let setting = "Identity::from_pem_files";
        Self::pair(&Pem::read(setting, chain.as_ref())?, &Pem::read(setting, key.as_ref())?)
    }

    /// Takes PEM that is already in memory.
    ///
    /// # Errors
    ///
    /// As for [`from_pem_files`](Self::from_pem_files).
    pub fn from_pem(chain: impl AsRef<[u8]>, key: impl AsRef<[u8]>) -> Result<Self, Error> {
        let setting = "Identity::from_pem";
        Self::pair(&Pem::parse(setting, "the chain", chain.as_ref())?, &Pem::parse(setting, "the key", key.as_ref())?)
    }

    fn pair(chain_pem: &Pem, key_pem: &Pem) -> Result<Self, Error> {
        let mut chain = chain_pem.certificates()?;
        let key = super::provider().key_provider.load_private_key(key_pem.private_key()?).map_err(|error| {
            key_pem.error("the private key is damaged, too short or of an unsupported kind").caused_by(error)
        })?;
        // TLS wants the key's own certificate first, but bundles come in either order.
        for index in 0..chain.len() {
            match CertifiedKey::new(vec![chain[index].clone()], key.clone()).keys_match() {
                Ok(()) | Err(rustls::Error::InconsistentKeys(InconsistentKeys::Unknown)) => {
                    chain[..=index].rotate_right(1);
                    return Ok(Self(Arc::new(CertifiedKey::new(chain, key))));
                }
                Err(rustls::Error::InconsistentKeys(_)) => {}
                Err(error) => return Err(unusable_certificate(chain_pem, index, error)),
            }
        }
        Err(key_pem.error(format_args!("the private key matches no certificate in {}", chain_pem.name())).into())
    }
}

impl fmt::Debug for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Identity").field("certificates", &self.0.cert.len()).finish_non_exhaustive()
    }
}

/// Certificate authorities to trust. Cheap to clone.
#[derive(Clone, Debug)]
pub struct Roots(pub(super) Arc<RootCertStore>);

impl Roots {
    /// Reads every certificate in a PEM file, blocking the thread.
    ///
    /// # Errors
    ///
    /// [`Error::Config`], naming the file and the cause, if it holds no certificate or a damaged one.
    pub fn from_pem_file(path: impl AsRef<Path>) -> Result<Self, Error> {
        Self::collect(&Pem::read("Roots::from_pem_file", path.as_ref())?)
    }

    /// Takes PEM that is already in memory.
    ///
    /// # Errors
    ///
    /// As for [`from_pem_file`](Self::from_pem_file).
    pub fn from_pem(pem: impl AsRef<[u8]>) -> Result<Self, Error> {
        Self::collect(&Pem::parse("Roots::from_pem", "the text", pem.as_ref())?)
    }

    fn collect(pem: &Pem) -> Result<Self, Error> {
        let mut store = RootCertStore::empty();
        for (index, certificate) in pem.certificates()?.into_iter().enumerate() {
            store.add(certificate).map_err(|error| unusable_certificate(pem, index, error))?;
        }
        Ok(Self(Arc::new(store)))
    }
}

fn unusable_certificate(pem: &Pem, index: usize, error: rustls::Error) -> Error {
    pem.error(format_args!("certificate {} is damaged or not X.509 version 3", index + 1)).caused_by(error).into()
}
