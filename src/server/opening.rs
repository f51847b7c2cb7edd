//! From a fresh transport to a checked request: TLS, then the head.

use std::future::poll_fn;
use std::io;
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::task::{Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::builder::Settings;
use super::refuse::Refused;
use crate::config::Config;
use crate::connection::Transport;
use crate::error::HandshakeError;
use crate::handshake::head::Finder;
use crate::handshake::server::{Negotiation, parse};

/// The first byte of a TLS handshake record, which no HTTP method begins with.
const TLS_HANDSHAKE: u8 = 0x16;

/// A request that has passed the checks, and the transport that it came on.
pub(super) struct Arrival<S> {
    pub(super) transport: Transport<S>,
    pub(super) negotiation: Negotiation,
    pub(super) leftover: Vec<u8>,
}

/// Reads and checks a request. The caller keeps the deadline, and answers a refusal.
pub(super) async fn read<S>(settings: &Settings, io: S) -> io::Result<Result<Arrival<S>, Refused<S>>>
where
    S: AsyncRead + AsyncWrite + Unpin,
{
    #[cfg(feature = "tls")]
    let mut transport = match &settings.tls {
        // Boxed, or every plain opening would allocate and copy room for a TLS session.
        Some(acceptor) => match Box::pin(accept_tls(acceptor, io)).await? {
            Ok(transport) => transport,
            Err(refused) => return Ok(Err(refused)),
        },
        None => Transport::Plain(io),
    };
    #[cfg(not(feature = "tls"))]
    let mut transport = Transport::Plain(io);

    Ok(match read_head(&mut transport, &settings.config).await? {
        Ok((request, leftover)) => match Negotiation::new(request, &settings.policy) {
            Ok(negotiation) => Ok(Arrival { transport, negotiation, leftover }),
            Err(failed) => Err(Refused::new(transport, failed.0, Some(failed.1))),
        },
        Err(error) => Err(Refused::new(transport, error, None)),
    })
}

/// Hands what arrives to `consume`, from the stack, so that a silent peer holds no buffer.
pub(super) async fn read_some<T>(
    io: &mut (impl AsyncRead + Unpin),
    mut consume: impl FnMut(&[u8]) -> T,
) -> io::Result<T> {
    poll_fn(|cx| {
        let mut space = [MaybeUninit::uninit(); 4096];
        let mut buffer = ReadBuf::uninit(&mut space);
        ready!(Pin::new(&mut *io).poll_read(cx, &mut buffer))?;
        Poll::Ready(Ok(consume(buffer.filled())))
    })
    .await
}

/// The request, and the bytes that came after it.
async fn read_head(
    io: &mut (impl AsyncRead + Unpin),
    config: &Config,
) -> io::Result<Result<(http::Request<()>, Vec<u8>), HandshakeError>> {
    let mut finder = Finder::new(config.max_head_size);
    let mut received = Vec::new();
    let mut advance = |bytes: &[u8]| {
        let is_first = received.is_empty();
        match bytes {
            [] => return Err(HandshakeError::IncompleteHead),
            [TLS_HANDSHAKE, ..] if is_first => return Err(HandshakeError::TlsOnPlainPort),
            _ => received.extend_from_slice(bytes),
        }
        match finder.find(&received)? {
            Some(end) => {
                let (head, leftover) = received.split_at(end);
                Ok(Some((parse::parse_request(head, config.max_head_fields)?, leftover.to_vec())))
            }
            None if is_first && !parse::may_begin_request(bytes) => Err(HandshakeError::MalformedStartLine),
            None => Ok(None),
        }
    };
    loop {
        if let Some(outcome) = read_some(io, &mut advance).await?.transpose() {
            return Ok(outcome);
        }
    }
}

#[cfg(feature = "tls")]
async fn accept_tls<S>(acceptor: &tokio_rustls::TlsAcceptor, mut io: S) -> io::Result<Result<Transport<S>, Refused<S>>>
where
    S: AsyncRead + AsyncWrite + Unpin,
{
    use tokio::io::AsyncReadExt;

    // rustls would answer plain HTTP with an alert, after which the client could not read a 400.
    let mut first = [0];
    let error = match io.read(&mut first).await? {
        0 => HandshakeError::IncompleteHead,
        _ if first != [TLS_HANDSHAKE] => HandshakeError::PlainOnTlsPort,
        _ => {
            let mut handed_over = Ok(0);
            let accepting = acceptor.accept_with(io, |session| handed_over = session.read_tls(&mut &first[..]));
            handed_over?;
            return Ok(match accepting.into_fallible().await {
                Ok(stream) => Ok(Transport::Tls(Box::new(stream.into()))),
                Err((error, io)) => Err(Refused::new(Transport::Plain(io), HandshakeError::Tls(error), None)),
            });
        }
    };
    Ok(Err(Refused::new(Transport::Plain(io), error, None)))
}
