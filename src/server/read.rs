//! Reading what a connection begins with: a PROXY protocol header, TLS, and the request's head.
//!
//! The outer error of each step is the transport's. The inner one is the client's, and can still be answered.

use std::future::poll_fn;
use std::io;
use std::mem::MaybeUninit;
use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{Poll, ready};

use tokio::io::{AsyncRead, ReadBuf};

use crate::config::Config;
use crate::error::HandshakeError;
use crate::handshake::head::Finder;
use crate::handshake::server::{parse, proxy_header};

/// The first byte of a TLS handshake record, which no HTTP method begins with.
const TLS_HANDSHAKE: u8 = 0x16;

/// Reads once, and passes the bytes to `consume`. The buffer is on the stack, so a silent peer costs no memory.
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

/// The client that a PROXY protocol header names. What came after the header is left in `received`.
pub(super) async fn proxy_header(
    io: &mut (impl AsyncRead + Unpin),
    received: &mut Vec<u8>,
) -> io::Result<Result<Option<SocketAddr>, HandshakeError>> {
    Ok(read_until(io, received, proxy_header::parse).await?.map(|header| {
        received.drain(..header.len);
        header.client
    }))
}

/// The request, and the bytes that came after it. `received` has already been read from `io`.
pub(super) async fn head(
    io: &mut (impl AsyncRead + Unpin),
    mut received: Vec<u8>,
    config: &Config,
) -> io::Result<Result<(http::Request<()>, Vec<u8>), HandshakeError>> {
    let mut finder = Finder::new(config.max_head_size);
    let mut has_begun = false;
    let advance = |received: &[u8]| {
        match proxy_header::is_present(received) {
            None => return Ok(None),
            Some(true) => return Err(HandshakeError::UnexpectedProxyHeader),
            Some(false) if received[0] == TLS_HANDSHAKE => return Err(HandshakeError::TlsOnPlainPort),
            Some(false) => {}
        }
        let is_first = !std::mem::replace(&mut has_begun, true);
        match finder.find(received)? {
            Some(end) => {
                let (head, leftover) = received.split_at(end);
                Ok(Some((parse::parse_request(head, config.max_head_fields)?, leftover.to_vec())))
            }
            None if is_first && !parse::may_begin_request(received) => Err(HandshakeError::MalformedStartLine),
            None => Ok(None),
        }
    };
    read_until(io, &mut received, advance).await
}

/// Runs the TLS handshake. `received` has already been read from `io`, which a failure gives back.
#[cfg(feature = "tls")]
pub(super) async fn tls<S: AsyncRead + tokio::io::AsyncWrite + Unpin>(
    acceptor: &crate::tls::Acceptor,
    mut io: S,
    mut received: Vec<u8>,
) -> io::Result<Result<Box<tokio_rustls::TlsStream<S>>, (HandshakeError, S)>> {
    use tokio::io::AsyncReadExt;

    // rustls would answer plain HTTP with an alert, after which the client could not read a 400.
    if received.is_empty() {
        let mut first = [0];
        let count = io.read(&mut first).await?;
        received.extend_from_slice(&first[..count]);
    }
    let is_tls = |received: &[u8]| match proxy_header::is_present(received) {
        None => Ok(None),
        Some(true) => Err(HandshakeError::UnexpectedProxyHeader),
        Some(false) if received[0] == TLS_HANDSHAKE => Ok(Some(())),
        Some(false) => Err(HandshakeError::PlainOnTlsPort),
    };
    if let Err(error) = read_until(&mut io, &mut received, is_tls).await? {
        return Ok(Err((error, io)));
    }
    let mut fed = Ok(());
    let accepting = acceptor.current().accept_with(io, |session| fed = feed_session(&received, session));
    fed?;
    drop(received);
    let outcome = accepting.into_fallible().await;
    Ok(outcome.map(|stream| Box::new(stream.into())).map_err(|(error, io)| (HandshakeError::Tls(error), io)))
}

/// Gives a new TLS session the bytes that were read before it existed.
#[cfg(feature = "tls")]
fn feed_session(mut received: &[u8], session: &mut rustls::ServerConnection) -> io::Result<()> {
    while !received.is_empty() && session.read_tls(&mut received)? > 0 {}
    // A whole ClientHello can arrive with a PROXY protocol header. Process it now, or tokio-rustls would wait for more.
    // An error can be ignored here: rustls repeats it to tokio-rustls, which then sends the alert.
    let _ = session.process_new_packets();
    Ok(())
}

/// Reads into `received` until `parse` gives a value or an error.
async fn read_until<T>(
    io: &mut (impl AsyncRead + Unpin),
    received: &mut Vec<u8>,
    mut parse: impl FnMut(&[u8]) -> Result<Option<T>, HandshakeError>,
) -> io::Result<Result<T, HandshakeError>> {
    loop {
        if let Some(outcome) = parse(received).transpose() {
            return Ok(outcome);
        }
        let known = received.len();
        read_some(io, |bytes| received.extend_from_slice(bytes)).await?;
        if received.len() == known {
            return Ok(Err(HandshakeError::IncompleteHead));
        }
    }
}
