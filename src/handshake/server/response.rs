//! What a server answers: an acceptance, a refusal, or a response of the application's own.

use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use http::header::{self, HeaderName};
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode, Version};

use super::Negotiation;
use super::request::Kind;
use crate::config::Config;
use crate::error::HandshakeError;
use crate::handshake::Opened;
use crate::handshake::{head, key};

impl Negotiation {
    /// The head that accepts the request, with the application's `extra` headers.
    #[cfg_attr(not(feature = "hixie"), expect(unused_variables))]
    pub(crate) fn accept_as_bytes(
        &self,
        config: &Arc<Config>,
        extra: &HeaderMap,
        encrypted: bool,
    ) -> Result<(Vec<u8>, Opened), HandshakeError> {
        if extra.keys().any(is_reserved) {
            return Err(HandshakeError::ReservedHeader);
        }
        let (opened, extensions) = self.negotiate_parameters(config);
        let mut out = Vec::with_capacity(256);
        match self.kind {
            #[cfg(feature = "hixie")]
            Kind::Hixie => super::hixie::write_answer(&mut out, &self.request, self.subprotocol(), encrypted)?,
            _ => {
                head::write_status_line(&mut out, StatusCode::SWITCHING_PROTOCOLS);
                self.each_field(extensions, |name, value| head::write_field(&mut out, &name, value));
            }
        }
        head::finish(&mut out, extra);
        Ok((out, opened))
    }

    /// The response that accepts the request, for an HTTP server to send.
    pub(crate) fn accept_as_response(&self, config: &Arc<Config>) -> (Response<()>, Opened) {
        let (opened, extensions) = self.negotiate_parameters(config);
        let mut response = Response::new(());
        if self.kind == Kind::Http1 {
            *response.status_mut() = StatusCode::SWITCHING_PROTOCOLS;
        }
        self.each_field(extensions, |name, value| {
            let value = HeaderValue::from_bytes(value).expect("no value here holds a control character");
            response.headers_mut().insert(name, value);
        });
        (response, opened)
    }

    /// Whether this is a hixie request. hyper cannot answer one, because the answer's bytes must be exact.
    #[cfg(feature = "hyper")]
    pub(crate) fn is_hixie(&self) -> bool {
        !matches!(self.kind, Kind::Http1 | Kind::Http2)
    }

    fn each_field(&self, extensions: Option<HeaderValue>, mut emit: impl FnMut(HeaderName, &[u8])) {
        if self.kind == Kind::Http1
            && let Some(key) = self.request.headers().get(header::SEC_WEBSOCKET_KEY)
        {
            emit(header::UPGRADE, b"websocket");
            emit(header::CONNECTION, b"Upgrade");
            emit(header::SEC_WEBSOCKET_ACCEPT, &key::accept(key.as_bytes()));
        }
        if let Some(subprotocol) = self.subprotocol() {
            emit(header::SEC_WEBSOCKET_PROTOCOL, subprotocol.as_bytes());
        }
        if let Some(extensions) = extensions {
            emit(header::SEC_WEBSOCKET_EXTENSIONS, extensions.as_bytes());
        }
    }
}

/// Logs a refusal, and gives the response that tells the client its cause.
pub(crate) fn refusal(error: &HandshakeError, request: Option<&Request<()>>) -> Response<String> {
    tracing::debug!(
        status = error.status().as_u16(),
        path = request.map(|request| request.uri().path()),
        origin = request.and_then(loggable_origin),
        %error,
        "handshake refused",
    );
    let mut response = Response::new(format!("{error}\n"));
    *response.status_mut() = error.status();
    let mut set = |name, value| response.headers_mut().insert(name, HeaderValue::from_static(value));
    set(header::CONTENT_TYPE, "text/plain; charset=utf-8");
    match error.status() {
        StatusCode::UPGRADE_REQUIRED => {
            if request.is_none_or(|request| request.version() < Version::HTTP_2) {
                set(header::UPGRADE, "websocket");
                set(header::CONNECTION, "Upgrade");
            }
            set(header::SEC_WEBSOCKET_VERSION, "13")
        }
        StatusCode::METHOD_NOT_ALLOWED => set(header::ALLOW, "GET"),
        _ => None,
    };
    response
}

/// The head and body of the last response on a connection. The library sets the headers that frame it.
pub(crate) fn encode_last_response(response: Response<Bytes>, method: &Method) -> (Vec<u8>, Bytes) {
    let (http::response::Parts { mut status, mut headers, .. }, mut body) = response.into_parts();
    if status.is_informational() {
        // The client would wait for more, or take a 101 for an acceptance.
        status = StatusCode::INTERNAL_SERVER_ERROR;
    }
    let mut out = Vec::with_capacity(256);
    head::write_status_line(&mut out, status);

    let is_bodiless = matches!(status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED);
    let declared = headers.remove(header::CONTENT_LENGTH).filter(|_| method == Method::HEAD && body.is_empty());
    if !is_bodiless {
        let length = declared.unwrap_or_else(|| body.len().into());
        head::write_field(&mut out, &header::CONTENT_LENGTH, length.as_bytes());
    }
    if is_bodiless || method == Method::HEAD {
        body.clear();
    }
    if !headers.contains_key(header::DATE) {
        head::write_field(&mut out, &header::DATE, httpdate::fmt_http_date(SystemTime::now()).as_bytes());
    }
    headers.remove(header::TRANSFER_ENCODING);
    headers.remove(header::CONNECTION);
    let connection = if headers.contains_key(header::UPGRADE) { "Upgrade, close" } else { "close" };
    head::write_field(&mut out, &header::CONNECTION, connection.as_bytes());
    head::finish(&mut out, &headers);
    (out, body)
}

/// The request's origin, unless it has a login or a query. Those could hold a secret, and no real origin has them.
fn loggable_origin(request: &Request<()>) -> Option<&str> {
    request.headers().get(header::ORIGIN)?.to_str().ok().filter(|origin| !origin.contains(['@', '?']))
}

/// Whether this header belongs to the handshake or describes a body, so that the application may not set it.
fn is_reserved(name: &HeaderName) -> bool {
    [header::UPGRADE, header::CONNECTION, header::CONTENT_LENGTH, header::TRANSFER_ENCODING].contains(name)
        || name.as_str().trim_start_matches("sec-").starts_with("websocket-")
}
