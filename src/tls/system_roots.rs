//! The roots that the operating system trusts.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustls::pki_types::CertificateDer;
use tokio::sync::Mutex;

use super::roots::{Roots, Trusted};

/// An incomplete load is repeated for the next connection. But a file may be unreadable for good, and loading is slow,
/// so after this many loads they are spaced by [`RETRY_INTERVAL`].
const LOADS_BEFORE_THROTTLING: u32 = 8;
const RETRY_INTERVAL: Duration = Duration::from_secs(10);

struct LoadedRoots {
    roots: Arc<Roots>,
    is_complete: bool,
    load_count: u32,
    finished: Instant,
}

/// The system's roots, in the same `Arc` for as long as they do not change.
///
/// Only a complete load is final, because a failure may be transient, such as running out of file descriptors.
pub(super) async fn get() -> io::Result<Arc<Roots>> {
    static LAST: Mutex<Option<LoadedRoots>> = Mutex::const_new(None);
    let mut last = LAST.lock().await;
    if let Some(last) = &*last
        && (last.is_complete
            || (last.load_count >= LOADS_BEFORE_THROTTLING && last.finished.elapsed() < RETRY_INTERVAL))
    {
        return Ok(last.roots.clone());
    }

    let found = tokio::task::spawn_blocking(rustls_native_certs::load_native_certs).await?;
    let roots = collect(&found.certs);
    let error = found.errors.into_iter().next();
    let roots = match &*last {
        Some(last) if roots.for_servers.is_empty() || last.roots.for_servers == roots.for_servers => last.roots.clone(),
        None if roots.for_servers.is_empty() => {
            return Err(error.map_or_else(|| io::Error::other("its store is empty"), io::Error::other));
        }
        _ => Arc::new(roots),
    };
    if let (Some(error), None) = (&error, &*last) {
        tracing::warn!(%error, "some of the system's root certificates could not be read");
    }
    let load_count = last.as_ref().map_or(1, |last| last.load_count.saturating_add(1));
    *last =
        Some(LoadedRoots { roots: roots.clone(), is_complete: error.is_none(), load_count, finished: Instant::now() });
    Ok(roots)
}

fn collect(certificates: &[CertificateDer<'static>]) -> Roots {
    let mut trusted = Trusted::default();
    for certificate in certificates {
        if let Err(error) = trusted.add(certificate) {
            tracing::debug!(%error, "skipped one of the system's root certificates");
        }
    }
    Roots { for_servers: Arc::new(trusted), for_clients: Arc::default(), revocation_lists: Arc::new([]) }
}
