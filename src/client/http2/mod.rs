//! The opening handshake over HTTP/2 (RFC 8441).
//!
//! It drives h2 itself, because hyper does not tell when a stream's bytes have been written, and its tasks cannot be
//! ended.

mod content_length;
mod filter;
mod frames;
mod socket;
mod stream;

use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::task::Poll;

use bytes::Bytes;
use h2::RecvStream;
use http::header::TE;
use http::{Method, Request, Response, StatusCode};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::timeout;

use self::socket::Socket;
use self::stream::{Connection, SEND_BUFFER, Stream};
use super::exchange::REFUSAL_BODY_TIMEOUT;
use super::opening::Opening;
use crate::engine::Transport;
use crate::error::http2::StreamOf;
use crate::error::{ConnectCause, HandshakeError};
use crate::handshake::Opened;
use crate::handshake::client::body::MAX_BODY;
use crate::handshake::head;

/// How much the server may send that the application has not read.
const WINDOW: u32 = 2 << 20;

impl Opening<'_> {
    pub(super) async fn http2<S>(&mut self, io: Transport<S>) -> Result<(Transport<S>, Opened), ConnectCause>
    where
        S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    {
        let request = self.extended_connect()?;
        let config = &self.settings.config;
        let socket = Socket::new(io, config.max_head_size);
        // A GOAWAY is the cause of whatever fails after it.
        let prefer_go_away = |cause| socket.go_away(StreamOf::OpeningClient).map_or(cause, ConnectCause::Http2Failed);
        let fail = |error| prefer_go_away(cause_of(&error));
        let (mut sender, connection) = h2::client::Builder::new()
            .enable_push(false)
            .max_header_list_size(config.max_head_size.try_into().unwrap_or(u32::MAX))
            .initial_window_size(WINDOW)
            .initial_connection_window_size(WINDOW)
            .max_send_buffer_size(SEND_BUFFER)
            // This limit protects h2 from many small unread frames. We take them out after every few reads instead.
            .data_frame_budget(usize::MAX)
            .handshake(socket.clone())
            .await
            .map_err(fail)?;
        let mut connection = Connection::new(connection);
        poll_fn(|cx| match (connection.poll(cx), socket.take_preface_check()) {
            (_, Some(verdict)) => Poll::Ready(verdict),
            (ended, None) => ended.map(|()| Err(ConnectCause::ClosedEarly)),
        })
        .await
        .map_err(prefer_go_away)?;

        let (response, send) = sender.send_request(request, false).map_err(fail)?;
        let (mut parts, body) = while_driving(&mut connection, response).await.map_err(fail)?.into_parts();
        if parts.headers.len() > config.max_head_fields {
            return Err(ConnectCause::InvalidResponse(HandshakeError::TooManyFields { limit: config.max_head_fields }));
        }
        content_length::restore(&mut parts.headers);
        for (name, value) in &mut parts.headers {
            value.set_sensitive(head::is_sensitive(name));
        }
        let response = Response::from_parts(parts, ());
        if response.status() != StatusCode::OK {
            return Err(self.progress.refused(response, while_driving(&mut connection, read_body(body))).await);
        }
        let opened = self.offer.check_response(response)?;
        Ok((Transport::boxed(Stream::new(connection, socket, send, body)), opened))
    }

    fn extended_connect(&self) -> Result<Request<()>, ConnectCause> {
        let uri = self.endpoint.http_origin() + self.endpoint.resource();
        let mut request = Request::new(());
        *request.method_mut() = Method::CONNECT;
        *request.uri_mut() = uri.parse().map_err(|_| ConnectCause::InvalidCharacter)?;
        request.extensions_mut().insert(h2::ext::Protocol::from_static("websocket"));
        let headers = request.headers_mut();
        headers.extend(self.offer.fields.clone());
        headers.extend(self.headers.clone());
        // These belong to an HTTP/1.1 connection, and HTTP/2 forbids them (RFC 9113 section 8.2.2).
        for name in ["keep-alive", "proxy-connection"] {
            headers.remove(name);
        }
        if headers.get_all(TE).iter().any(|value| value != "trailers") {
            headers.remove(TE);
        }
        Ok(request)
    }
}

fn cause_of(error: &h2::Error) -> ConnectCause {
    match StreamOf::OpeningClient.explain(error).downcast() {
        Ok(error) => ConnectCause::Http2Failed(error),
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => ConnectCause::ClosedEarly,
        Err(error) => error.into(),
    }
}

/// Awaits `future` while polling the connection, without which h2 does no I/O. If the connection ends first, h2 fails
/// the stream, which completes `future`.
async fn while_driving<S, T>(connection: &mut Connection<S>, future: impl Future<Output = T>) -> T
where
    S: AsyncRead + AsyncWrite + Unpin,
{
    let mut future = pin!(future);
    poll_fn(|cx| {
        let _ = connection.poll(cx);
        future.as_mut().poll(cx)
    })
    .await
}

async fn read_body(mut body: RecvStream) -> Bytes {
    let mut kept = Vec::new();
    let _ = timeout(REFUSAL_BODY_TIMEOUT, async {
        while kept.len() < MAX_BODY {
            let Some(Ok(data)) = body.data().await else { break };
            kept.extend(data.iter().take(MAX_BODY - kept.len()));
        }
    })
    .await;
    kept.into()
}
