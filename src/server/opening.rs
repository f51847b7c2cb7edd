//! From a fresh transport to a request that has passed the checks and has a place.

use std::io;

use tokio::io::{AsyncRead, AsyncWrite};

use super::attempt::{Attempt, Standing};
use super::read;
use super::refuse::Refused;
use crate::engine::Transport;
use crate::error::HandshakeError;
use crate::handshake::server::Negotiation;

/// A request that has passed the checks, and the transport that it came on.
pub(super) struct Arrival<S> {
    pub(super) transport: Transport<S>,
    pub(super) negotiation: Negotiation,
    pub(super) leftover: Vec<u8>,
    #[cfg(feature = "tls")]
    pub(super) tls: Option<Box<TlsFacts>>,
}

/// What the application may ask about a TLS session that has been boxed out of reach.
#[cfg(feature = "tls")]
#[cfg_attr(not(unix), allow(dead_code, reason = "only Unix sockets are boxed"))]
pub(super) struct TlsFacts {
    pub(super) server_name: Option<String>,
    pub(super) client_certificates: Vec<rustls::pki_types::CertificateDer<'static>>,
}

impl<S> Arrival<S> {
    #[cfg(feature = "tls")]
    pub(super) fn tls_session(&self) -> Option<&rustls::ServerConnection> {
        let Transport::Tls(stream) = &self.transport else { return None };
        let tokio_rustls::TlsStream::Server(stream) = &**stream else { return None };
        Some(stream.get_ref().1)
    }

    pub(super) fn is_encrypted(&self) -> bool {
        #[cfg(feature = "tls")]
        return self.tls.is_some() || self.tls_session().is_some();
        #[cfg(not(feature = "tls"))]
        false
    }
}

#[cfg(unix)]
impl Arrival<tokio::net::UnixStream> {
    /// Takes the socket out of the type, so that one handler serves every kind of listener.
    pub(super) fn boxed<S>(self) -> Arrival<S> {
        Arrival {
            #[cfg(feature = "tls")]
            tls: self.tls_session().map(|session| {
                Box::new(TlsFacts {
                    server_name: session.server_name().map(str::to_owned),
                    client_certificates: session.peer_certificates().unwrap_or_default().to_vec(),
                })
            }),
            transport: Transport::boxed(self.transport),
            negotiation: self.negotiation,
            leftover: self.leftover,
        }
    }
}

/// Reads, checks and admits a request. The caller keeps the deadline, and answers a refusal.
pub(super) async fn read<S>(attempt: &mut Attempt, mut io: S) -> io::Result<Result<Arrival<S>, Refused<S>>>
where
    S: AsyncRead + AsyncWrite + Unpin + 'static,
{
    let mut received = Vec::new();
    if attempt.settings.balancers.include(attempt.peer, &io) {
        match read::proxy_header(&mut io, &mut received).await? {
            Ok(client) => attempt.peer = client.or(attempt.peer),
            Err(error) => return Ok(Err(Refused::new(Transport::Plain(io), error, None))),
        }
    }
    let standing = attempt.count_as_pending();
    if standing == Standing::FarOver {
        return Ok(Err(Refused::curtly(io, HandshakeError::TooManyHandshakesFromAddress)));
    }

    #[cfg(feature = "tls")]
    let mut transport = match &attempt.settings.tls {
        // Boxed, or every plain opening would allocate and copy room for a TLS session.
        Some(acceptor) => match Box::pin(read::tls(acceptor, io, std::mem::take(&mut received))).await? {
            Ok(stream) => Transport::Tls(stream),
            Err((error, io)) => return Ok(Err(Refused::new(Transport::Plain(io), error, None))),
        },
        None => Transport::Plain(io),
    };
    #[cfg(not(feature = "tls"))]
    let mut transport = Transport::Plain(io);

    if standing == Standing::Over {
        return Ok(Err(Refused::new(transport, HandshakeError::TooManyHandshakesFromAddress, None)));
    }
    Ok(match read::head(&mut transport, received, &attempt.settings.config).await? {
        Ok((request, leftover)) => admit(attempt, transport, request, leftover),
        Err(error) => Err(Refused::new(transport, error, None)),
    })
}

fn admit<S: AsyncRead + AsyncWrite + Unpin>(
    attempt: &mut Attempt,
    transport: Transport<S>,
    request: http::Request<()>,
    leftover: Vec<u8>,
) -> Result<Arrival<S>, Refused<S>> {
    let negotiation = match Negotiation::new(request, &attempt.settings.policy) {
        Ok(negotiation) => negotiation,
        Err(failed) => return Err(Refused::new(transport, failed.0, Some(failed.1))),
    };
    if let Err(error) = attempt.admit() {
        return Err(Refused::new(transport, error, Some(negotiation.into_request())));
    }
    Ok(Arrival {
        transport,
        negotiation,
        leftover,
        #[cfg(feature = "tls")]
        tls: None,
    })
}
