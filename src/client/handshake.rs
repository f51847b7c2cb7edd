//! An opening handshake that another HTTP client carries.

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use http::header::{CONNECTION, SEC_WEBSOCKET_KEY, UPGRADE};
use http::{HeaderMap, HeaderValue, Response, StatusCode};

use super::builder::Settings;
use crate::error::{ConnectCause, ConnectError, Error, Stage};
use crate::handshake::Opened;
use crate::handshake::client::response;
use crate::handshake::key;

/// One opening handshake for another HTTP client to carry, such as reqwest or hyper. Made by
/// [`Client::handshake`](super::Client::handshake).
///
/// Send its [`headers`](Self::headers) in an HTTP/1.1 `GET`, [`check`](Self::check) the answer, and give the upgraded
/// stream to [`Client::adopt`](super::Client::adopt).
///
/// The request must go out as HTTP/1.1, since HTTP/2 has no such upgrade. reqwest and hyper keep any bytes that follow
/// the response inside the upgraded stream, so the last argument of `adopt` is empty here. The example needs `cargo add
/// reqwest`.
///
/// ```no_run
/// # async fn example(client: halyard_ws::Client) -> Result<(), Box<dyn std::error::Error>> {
/// let http = reqwest::Client::builder().http1_only().build()?;
/// let handshake = client.handshake();
/// let response = http.get("http://example.com/feed").headers(handshake.headers()).send().await?;
/// handshake.check(response.status(), response.headers())?;
/// let headers = response.headers().clone();
/// let ws = client.adopt(response.upgrade().await?, &headers, [])?;
/// # Ok(())
/// # }
/// ```
#[must_use]
pub struct Handshake {
    settings: Arc<Settings>,
    key: HeaderValue,
}

impl Handshake {
    /// The request's headers: those that ask for the upgrade, this handshake's key, and the client's subprotocols,
    /// offer of compression and own headers. `Host` is left to the HTTP client.
    pub fn headers(&self) -> HeaderMap {
        let mut headers = HeaderMap::new();
        headers.insert(UPGRADE, HeaderValue::from_static("websocket"));
        headers.insert(CONNECTION, HeaderValue::from_static("Upgrade"));
        headers.insert(SEC_WEBSOCKET_KEY, self.key.clone());
        headers.extend(self.settings.offer.fields.clone());
        headers.extend(self.settings.headers.clone());
        headers
    }

    /// Checks that a response accepts this very request, and agrees to nothing that was not offered.
    ///
    /// # Errors
    ///
    /// [`Error::Connect`], with the cause that [`Client::connect`](super::Client::connect) would give. The body of a
    /// refusal is not in it, and can still be read from the HTTP client.
    pub fn check(self, status: StatusCode, headers: &HeaderMap) -> Result<(), Error> {
        self.finish(response::from_parts(status, headers)).map(drop)
    }

    pub(super) fn new(settings: Arc<Settings>) -> Self {
        Self { settings, key: key::generate() }
    }

    /// Checks a response, and gives what it agrees to.
    pub(crate) fn finish(self, response: Response<()>) -> Result<Opened, Error> {
        let fail = |cause, refusal| ConnectError::new(Stage::Upgrade, None, cause, refusal).into();
        match response.status() {
            StatusCode::SWITCHING_PROTOCOLS => self.check_upgrade(response).map_err(|cause| fail(cause, None)),
            status => Err(fail(ConnectCause::Rejected(status), Some(response.map(|()| Bytes::new())))),
        }
    }

    fn check_upgrade(&self, response: Response<()>) -> Result<Opened, ConnectCause> {
        response::check_upgrade(response.headers(), &self.key)?;
        match self.settings.offer.check_response(response)? {
            #[cfg(feature = "deflate")]
            opened if super::offer::lacks_required_compression(&opened) => Err(ConnectCause::CompressionDeclined),
            opened => Ok(opened),
        }
    }
}

impl fmt::Debug for Handshake {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Handshake").finish_non_exhaustive()
    }
}
