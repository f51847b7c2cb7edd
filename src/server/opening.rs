//! The steps from a new transport to a request that has passed the checks and is within the caps.

use std::io;

use tokio::io::{AsyncRead, AsyncWrite};

use super::attempt::{AddressCap, Attempt};
use super::read;
use super::refuse::Refused;
use crate::engine::Transport;
use crate::error::HandshakeError;
use crate::handshake::server::Negotiation;

/// A request that has passed the checks and is within the caps, and the transport that it came on.
pub(super) struct AdmittedRequest<S> {
    pub(super) transport: Transport<S>,
    pub(super) negotiation: Negotiation,
    /// Bytes that were read past the request's head.
    pub(super) leftover: Vec<u8>,
    #[cfg(feature = "tls")]
    pub(super) tls: Option<Box<TlsInfo>>,
}

/// A copy of what `Incoming` tells of a TLS session, for a transport whose type has been erased.
#[cfg(feature = "tls")]
#[cfg_attr(not(unix), allow(dead_code, reason = "only Unix sockets are boxed"))]
pub(super) struct TlsInfo {
    pub(super) server_name: Option<String>,
    pub(super) client_certificates: Vec<rustls::pki_types::CertificateDer<'static>>,
}

impl<S> AdmittedRequest<S> {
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
impl AdmittedRequest<tokio::net::UnixStream> {
    /// Boxes the Unix socket, so that a handler of `Incoming<TcpStream>` serves every kind of listener.
    pub(super) fn erase_socket_type<S>(self) -> AdmittedRequest<S> {
        AdmittedRequest {
            #[cfg(feature = "tls")]
            tls: self.tls_session().map(|session| {
                Box::new(TlsInfo {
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

/// Reads, checks and admits a request. The caller enforces the deadline, and sends any refusal.
pub(super) async fn read<S>(attempt: &mut Attempt, mut io: S) -> io::Result<Result<AdmittedRequest<S>, Refused<S>>>
where
    S: AsyncRead + AsyncWrite + Unpin + 'static,
{
    let mut received = Vec::new();
    if attempt.settings.balancers.is_trusted(attempt.peer, &io) {
        match read::proxy_header(&mut io, &mut received).await? {
            Ok(client) => attempt.peer = client.or(attempt.peer),
            Err(error) => return Ok(Err(Refused::new(Transport::Plain(io), error, None))),
        }
    }
    let address_cap = attempt.count_as_pending();
    if address_cap == AddressCap::TooManyRefusals {
        return Ok(Err(Refused::immediate(io, HandshakeError::TooManyHandshakesFromAddress)));
    }

    #[cfg(feature = "tls")]
    let mut transport = match &attempt.settings.tls {
        // Boxed, or the future of every handshake without TLS would have room for a TLS session too.
        Some(acceptor) => match Box::pin(read::tls(acceptor, io, std::mem::take(&mut received))).await? {
            Ok(stream) => Transport::Tls(stream),
            Err((error, io)) => return Ok(Err(Refused::new(Transport::Plain(io), error, None))),
        },
        None => Transport::Plain(io),
    };
    #[cfg(not(feature = "tls"))]
    let mut transport = Transport::Plain(io);

    if address_cap == AddressCap::Over {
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
) -> Result<AdmittedRequest<S>, Refused<S>> {
    let negotiation = match Negotiation::new(request, &attempt.settings.policy) {
        Ok(negotiation) => negotiation,
        Err(failed) => return Err(Refused::new(transport, failed.0, Some(failed.1))),
    };
    if let Err(error) = attempt.admit() {
        return Err(Refused::new(transport, error, Some(negotiation.into_request())));
    }
    Ok(AdmittedRequest {
        transport,
        negotiation,
        leftover,
        #[cfg(feature = "tls")]
        tls: None,
    })
}
