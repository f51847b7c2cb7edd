//! The opening handshake over HTTP/2 (RFC 8441), through hyper.

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::{Method, Request, Response, StatusCode};
use hyper::body::{Body, Incoming};
use hyper::client::conn::http2;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::exchange::BODY_PATIENCE;
use super::opening::Opening;
use crate::connection::Transport;
use crate::error::{ConnectCause, HandshakeError};
use crate::handshake::Opened;
use crate::handshake::client::body::MAX_BODY;
use crate::handshake::client::preface;
use crate::handshake::head;

impl Opening<'_> {
    pub(super) async fn http2<S>(&mut self, io: Transport<S>) -> Result<(Transport<S>, Opened), ConnectCause>
    where
        S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    {
        let request = self.extended_connect()?;
        let config = &self.settings.config;
        let (report, verdict) = oneshot::channel();
        let io = TokioIo::new(PrefaceWatch { io, watching: Some((Vec::new(), report)) });
        let (mut sender, connection) = http2::Builder::new(TokioExecutor::new())
            .max_header_list_size(config.max_head_size.try_into().unwrap_or(u32::MAX))
            .handshake(io)
            .await
            .map_err(ConnectCause::Http2)?;
        // Ends once `sender` and the stream are gone, however the opening turns out.
        tokio::spawn(connection);
        verdict.await.unwrap_or(Err(ConnectCause::ClosedEarly))?;

        let mut response = sender.send_request(request).await.map_err(ConnectCause::Http2)?;
        let upgrade = hyper::upgrade::on(&mut response);
        let (mut parts, body) = response.into_parts();
        if parts.headers.len() > config.max_head_fields {
            return Err(ConnectCause::InvalidResponse(HandshakeError::TooManyFields { limit: config.max_head_fields }));
        }
        for (name, value) in &mut parts.headers {
            value.set_sensitive(head::is_sensitive(name));
        }
        let response = Response::from_parts(parts, ());
        if response.status() != StatusCode::OK {
            return Err(self.progress.refused(response, read_body(body)).await);
        }
        let opened = self.settings.agreed(response)?;
        Ok((Transport::hyper(upgrade.await.map_err(ConnectCause::Http2)?), opened))
    }

    fn extended_connect(&self) -> Result<Request<String>, ConnectCause> {
        let uri = self.endpoint.http_origin() + self.endpoint.resource();
        let mut request = Request::new(String::new());
        *request.method_mut() = Method::CONNECT;
        *request.uri_mut() = uri.parse().map_err(|_| ConnectCause::InvalidCharacter)?;
        request.extensions_mut().insert(hyper::ext::Protocol::from_static("websocket"));
        request.headers_mut().extend(self.settings.offer.clone());
        request.headers_mut().extend(self.headers.clone());
        Ok(request)
    }
}

async fn read_body(mut body: Incoming) -> Bytes {
    let mut kept = Vec::new();
    let _ = timeout(BODY_PATIENCE, async {
        while kept.len() < MAX_BODY {
            let Some(Ok(frame)) = poll_fn(|cx| Pin::new(&mut body).poll_frame(cx)).await else { break };
            kept.extend(frame.data_ref().into_iter().flatten().take(MAX_BODY - kept.len()));
        }
    })
    .await;
    kept.into()
}

/// Looks at the server's first frame on its way to hyper. The request may only be sent once that frame has allowed
/// it, and hyper has no way to wait for it.
struct PrefaceWatch<T> {
    io: T,
    watching: Option<(Vec<u8>, Report)>,
}

type Report = oneshot::Sender<Result<(), ConnectCause>>;

impl<T: AsyncRead + Unpin> AsyncRead for PrefaceWatch<T> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let start = buf.filled().len();
        let outcome = ready!(Pin::new(&mut self.io).poll_read(cx, buf));
        let Some((mut received, report)) = self.watching.take() else { return Poll::Ready(outcome) };
        if let Err(error) = outcome {
            let kind = error.kind();
            let _ = report.send(Err(error.into()));
            return Poll::Ready(Err(kind.into()));
        }
        received.extend_from_slice(&buf.filled()[start..]);
        match preface::check(&received) {
            Some(verdict) => drop(report.send(verdict)),
            None => self.watching = Some((received, report)),
        }
        Poll::Ready(Ok(()))
    }
}

impl<T: AsyncWrite + Unpin> AsyncWrite for PrefaceWatch<T> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.io).poll_write(cx, buf)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.io).poll_write_vectored(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        self.io.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_shutdown(cx)
    }
}
