//! One call to `connect`: its deadline, its redirects, and the record of how far it came.

use std::borrow::Cow;
use std::pin::pin;

use bytes::Bytes;
use http::header::{AUTHORIZATION, ORIGIN, USER_AGENT};
use http::{HeaderMap, HeaderName, Response};
use tokio::io::{AsyncRead, AsyncWrite};

use super::builder::Settings;
use super::offer::Offer;
use super::target::Target;
use crate::WebSocket;
use crate::deadline::{expiry, until};
use crate::engine::Transport;
use crate::error::client::DroppedByRedirect;
use crate::error::{ConnectCause, ConnectError, Error, Stage};
use crate::handshake::Opened;
use crate::handshake::client::cookies::Cookies;
use crate::handshake::client::endpoint::{Authority, Endpoint};
use crate::handshake::client::login::SuspectedLogin;
use crate::handshake::client::parse::is_redirect;

/// A transport whose handshake has succeeded.
pub(super) type Upgraded<S = tokio::net::TcpStream> = (Transport<S>, Opened);

/// One attempt to open a connection. Its steps are in `route` (DNS, TCP, proxy) and `upgrade` (TLS, HTTP).
pub(super) struct Opening<'a> {
    pub(super) settings: &'a Settings,
    pub(super) offer: Cow<'a, Offer>,
    pub(super) endpoint: Endpoint,
    pub(super) headers: HeaderMap,
    pub(super) progress: Progress,
}

/// How far an opening has come. It is kept outside the future that a timeout drops, so that the error can still name
/// the stage and the host.
pub(super) struct Progress {
    stage: Stage,
    host: Authority,
    /// The URL's host and port, if they may be the start of a login.
    suspected_login: Option<(Authority, SuspectedLogin)>,
    dropped: Option<DroppedByRedirect>,
    pub(super) refusal: Option<Response<Bytes>>,
    /// Set when the opening has failed but is still reading a refusal's body or closing. A timeout during that reports
    /// this cause instead of `TimedOut`.
    pub(super) known_cause: Option<ConnectCause>,
}

impl<'a> Opening<'a> {
    pub(super) fn new(settings: &'a Settings, target: Target) -> Result<Self, Error> {
        let (mut endpoint, credentials) =
            Endpoint::parse(&target.url).map_err(|cause| report(ConnectError::new(Stage::Url, None, cause, None)))?;
        (endpoint.given_host, endpoint.given_resource) = (target.host, target.resource);
        let offer = match target.subprotocols {
            Some(names) => Cow::Owned(Offer::new(settings.config.clone(), names, settings.dialect)?),
            None => Cow::Borrowed(&settings.offer),
        };
        let mut headers = settings.headers.clone();
        headers.extend(
            credentials.map(|credentials| (AUTHORIZATION, credentials.basic())).into_iter().collect::<HeaderMap>(),
        );
        headers.extend(target.headers.finish()?);
        let (host, suspected_login) =
            (endpoint.authority.clone(), endpoint.suspected_login.map(|login| (endpoint.authority.clone(), login)));
        let progress =
            Progress { stage: Stage::Url, host, suspected_login, dropped: None, refusal: None, known_cause: None };
        Ok(Self { settings, offer, endpoint, headers, progress })
    }

    pub(super) async fn dial(self) -> Result<WebSocket, Error> {
        self.dial_transport().await.map(|(transport, opened)| WebSocket::new(transport, opened, None))
    }

    pub(super) async fn dial_transport(mut self) -> Result<Upgraded, Error> {
        let expiry = expiry(self.settings.config.open_timeout);
        let outcome = until(pin!(self.follow_redirects()), expiry).await;
        self.conclude(outcome)
    }

    pub(super) async fn over<S>(mut self, io: S) -> Result<WebSocket<S>, Error>
    where
        S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    {
        self.settings.apply_nodelay(crate::engine::as_tcp(&io));
        let expiry = expiry(self.settings.config.open_timeout);
        let outcome = until(pin!(self.upgrade(io)), expiry).await;
        self.conclude(outcome).map(|(transport, opened)| WebSocket::new(transport, opened, None))
    }

    async fn follow_redirects(&mut self) -> Result<Upgraded, ConnectCause> {
        let (mut redirects, mut cookies) = (0, Cookies::default());
        // The application's headers, without the cookies that redirects have set.
        let mut given = None;
        loop {
            if self.endpoint.is_secure() && !cfg!(feature = "tls") {
                self.progress.enter(Stage::Url, &self.endpoint.authority);
                return Err(ConnectCause::TlsDisabled);
            }
            let (link, _guard) = self.reach_server().await?;
            let outcome = self.upgrade_link(link).await;
            let Some(redirect) = self.progress.refusal.as_ref().filter(|refusal| self.follows(refusal)) else {
                return outcome;
            };
            if redirects == self.settings.max_redirects {
                return Err(ConnectCause::TooManyRedirects);
            }
            redirects += 1;
            let next = self.endpoint.redirect(redirect.headers())?;
            let name = |endpoint: &Endpoint| self.progress.loggable_host(&endpoint.authority);
            tracing::debug!(from = name(&self.endpoint), to = name(&next), "following a redirect");
            let given = given.get_or_insert_with(|| self.headers.clone());
            if !next.same_origin(&self.endpoint) {
                // Credentials travel under any name, so only the headers known to hold none go along.
                let is_kept = |name: &HeaderName| [USER_AGENT, ORIGIN].contains(name);
                if given.contains_key(AUTHORIZATION) {
                    self.progress.dropped = Some(DroppedByRedirect::Login);
                } else if !given.keys().all(is_kept) {
                    self.progress.dropped = Some(DroppedByRedirect::Headers);
                }
                let kept = given.iter().filter(|(name, _)| is_kept(name));
                *given = kept.map(|(name, value)| (name.clone(), value.clone())).collect();
            }
            self.headers.clone_from(given);
            cookies.store(&self.endpoint, redirect.headers());
            cookies.add_to(&mut self.headers, &next);
            self.endpoint = next;
            (self.progress.refusal, self.progress.known_cause) = (None, None);
        }
    }

    fn follows(&self, refusal: &Response<Bytes>) -> bool {
        #[cfg(feature = "hixie")]
        if self.settings.dialect == super::offer::Dialect::Hixie {
            return false;
        }
        self.settings.max_redirects > 0 && is_redirect(refusal.status())
    }

    /// `outcome` is `None` if the time ran out.
    fn conclude<S>(self, outcome: Option<Result<Upgraded<S>, ConnectCause>>) -> Result<Upgraded<S>, Error> {
        let host = || self.progress.loggable_host(&self.progress.host);
        let cause = match outcome {
            Some(Ok(upgraded)) => {
                tracing::debug!(host = host(), secure = self.endpoint.is_secure(), dialect = ?self.settings.dialect, "connected");
                return Ok(upgraded);
            }
            Some(Err(cause)) => Some(cause),
            None => None,
        };
        let (host, Progress { stage, dropped, refusal, known_cause, .. }) = (host(), self.progress);
        let cause = cause.or(known_cause).unwrap_or(ConnectCause::TimedOut);
        // In TLS 1.3 a server turns down the client's certificate after the client has finished its handshake.
        #[cfg(feature = "tls")]
        let stage = if stage == Stage::Upgrade && matches!(cause, ConnectCause::Tls(_)) { Stage::Tls } else { stage };
        Err(report(ConnectError::new(stage, host, cause, refusal).after_dropping(dropped)))
    }
}

impl Progress {
    pub(super) fn enter(&mut self, stage: Stage, host: &Authority) {
        tracing::trace!(?stage, host = self.loggable_host(host), "opening");
        self.stage = stage;
        if self.host != *host {
            self.host = host.clone();
        }
    }

    /// As much of `host` as errors and events may show, which is nothing that may be part of a password.
    fn loggable_host(&self, host: &Authority) -> Option<String> {
        match &self.suspected_login {
            Some((suspect, login)) if suspect == host => (!login.host_may_be_password).then(|| host.host.to_string()),
            _ => Some(host.to_string()),
        }
    }

    /// Records a refusal, and waits for its body.
    pub(super) async fn refused(&mut self, head: Response<()>, body: impl Future<Output = Bytes>) -> ConnectCause {
        let status = head.status();
        self.known_cause = Some(ConnectCause::Rejected(status));
        let refusal = self.refusal.insert(head.map(|()| Bytes::new()));
        *refusal.body_mut() = body.await;
        ConnectCause::Rejected(status)
    }
}

fn report(error: ConnectError) -> Error {
    tracing::debug!(%error, "could not connect");
    error.into()
}
