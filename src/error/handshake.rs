//! Errors of the opening handshake, as a server sees it.

use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};

use http::StatusCode;

use super::ExtensionError;

/// What was wrong with an HTTP head, or why a server did not accept a request.
#[derive(Debug)]
#[non_exhaustive]
pub enum HandshakeError {
    /// The TLS handshake failed.
    #[cfg(all(feature = "tls", not(target_family = "wasm")))]
    Tls(std::io::Error),
    /// Something other than TLS arrived at a server that has TLS.
    #[cfg(all(feature = "tls", not(target_family = "wasm")))]
    PlainOnTlsPort,
    /// A TLS handshake arrived at a server that has no TLS.
    TlsOnPlainPort,
    /// The transport ended before the head did.
    IncompleteHead,
    /// The head is larger than `max_head_size`.
    #[non_exhaustive]
    HeadTooLarge {
        /// The limit, in bytes.
        limit: usize,
    },
    /// The head has more fields than `max_head_fields`.
    #[non_exhaustive]
    TooManyFields {
        /// The limit.
        limit: usize,
    },
    /// The first line is not that of an HTTP/1.x message.
    MalformedStartLine,
    /// A header field is not a name, a colon and a value.
    MalformedField,
    /// The request's target is neither a path nor an absolute URL.
    InvalidTarget,
    /// A plain HTTP request, which does not ask for a WebSocket.
    NotWebSocket,
    /// The method is not GET.
    WrongMethod,
    /// The request is older than HTTP/1.1.
    OldHttpVersion,
    /// `Connection` does not list `Upgrade`.
    MissingConnectionUpgrade,
    /// The request declares a body, which could not be told from frames.
    UnexpectedBody,
    /// `Host` is missing, repeated, or not a host with an optional port.
    InvalidHost,
    /// `Sec-WebSocket-Version` is missing.
    MissingVersion,
    /// `Sec-WebSocket-Version` is not 13.
    UnsupportedVersion,
    /// `Sec-WebSocket-Key` is missing.
    MissingKey,
    /// `Sec-WebSocket-Key` is repeated, or not the base64 of 16 bytes.
    InvalidKey,
    /// A subprotocol's name holds a space or is not printable ASCII, or a response names more than one.
    InvalidSubprotocol,
    /// The request comes from a page whose origin is not allowed.
    ForbiddenOrigin,
    /// A handshake of the hixie protocol, up to draft 75, where that is not turned on, through hyper, or at
    /// `accept_framed`.
    HixieDisabled,
    /// A handshake of hixie draft 76, which is never accepted.
    HixieDraft76,
    /// A hixie handshake without exactly one ASCII `Origin`, which its answer has to repeat.
    #[cfg(feature = "hixie")]
    HixieOrigin,
    /// The server already has `max_connections` connections.
    TooManyConnections,
    /// The application chose a subprotocol that the client did not offer.
    SubprotocolNotOffered,
    /// The application added a header that the handshake itself sets, or that a 101 response may not have.
    ReservedHeader,
    /// The response of an adopted upgrade agrees to an extension that cannot be used.
    Extension(ExtensionError),
    /// hyper cannot hand over this request's connection.
    #[cfg(feature = "hyper")]
    NotUpgradable,
    /// The request's target holds a character that the client should have percent-encoded, and that the server
    /// cannot encode for it because the target might have been meant to end there.
    #[non_exhaustive]
    UnescapedTarget {
        /// The character: a space, `#` or a control character.
        character: char,
    },
    /// A PROXY protocol header came from an address that `proxy_protocol` does not list.
    UnexpectedProxyHeader,
    /// A connection from an address that `proxy_protocol` lists did not begin with a PROXY protocol header.
    MissingProxyHeader,
    /// A PROXY protocol header is neither valid version 1 nor valid version 2.
    MalformedProxyHeader,
    /// The client's address already has `max_connections_per_address` connections.
    TooManyConnectionsFromAddress,
    /// The client's address already has `max_pending_handshakes_per_address` unfinished handshakes.
    TooManyHandshakesFromAddress,
    /// The server has been shut down.
    ShuttingDown,
}

impl HandshakeError {
    /// The status with which a server answers this error.
    pub fn status(&self) -> StatusCode {
        match self {
            Self::HeadTooLarge { .. } | Self::TooManyFields { .. } => StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
            Self::NotWebSocket | Self::MissingVersion | Self::UnsupportedVersion => StatusCode::UPGRADE_REQUIRED,
            Self::WrongMethod => StatusCode::METHOD_NOT_ALLOWED,
            Self::ForbiddenOrigin => StatusCode::FORBIDDEN,
            Self::TooManyConnections | Self::ShuttingDown => StatusCode::SERVICE_UNAVAILABLE,
            Self::TooManyConnectionsFromAddress | Self::TooManyHandshakesFromAddress => StatusCode::TOO_MANY_REQUESTS,
            Self::SubprotocolNotOffered | Self::ReservedHeader | Self::Extension(_) => {
                StatusCode::INTERNAL_SERVER_ERROR
            }
            #[cfg(feature = "hyper")]
            Self::NotUpgradable => StatusCode::INTERNAL_SERVER_ERROR,
            _ => StatusCode::BAD_REQUEST,
        }
    }
}

// The `tls` feature must not take an auto trait away.
impl UnwindSafe for HandshakeError {}
impl RefUnwindSafe for HandshakeError {}

impl fmt::Display for HandshakeError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            #[cfg(all(feature = "tls", not(target_family = "wasm")))]
            Self::Tls(error) => {
                f.write_str("the TLS handshake failed: ")?;
                return super::tls::explain_to_server(error, f);
            }
            #[cfg(all(feature = "tls", not(target_family = "wasm")))]
            Self::PlainOnTlsPort => "unencrypted bytes arrived on a TLS port; use wss:// instead of ws://",
            Self::TlsOnPlainPort => "a TLS handshake arrived on a port without TLS; use ws:// instead of wss://",
            Self::IncompleteHead => "the connection ended before the HTTP head did",
            Self::HeadTooLarge { limit } => {
                return write!(f, "the HTTP head is larger than the {limit} bytes of `max_head_size`");
            }
            Self::TooManyFields { limit } => {
                return write!(f, "the HTTP head has more than the {limit} fields of `max_head_fields`");
            }
            Self::MalformedStartLine => "the first line is not HTTP/1.x",
            Self::MalformedField => "an HTTP header field is malformed",
            Self::InvalidTarget => "the request's target is neither a path nor an absolute URL",
            Self::NotWebSocket => "a plain HTTP request arrived, without `Upgrade: websocket`",
            Self::WrongMethod => "a WebSocket request's method must be GET",
            Self::OldHttpVersion => "a WebSocket request must be HTTP/1.1 or later",
            Self::MissingConnectionUpgrade => "the `Connection` header does not list `Upgrade`",
            Self::UnexpectedBody => "a WebSocket request may not have a body",
            Self::InvalidHost => "the `Host` header is missing, repeated or malformed",
            Self::MissingVersion => "the `Sec-WebSocket-Version` header is missing",
            Self::UnsupportedVersion => "`Sec-WebSocket-Version` is not 13, the only version supported",
            Self::MissingKey => "the `Sec-WebSocket-Key` header is missing",
            Self::InvalidKey => "`Sec-WebSocket-Key` is repeated, or not the base64 of 16 bytes",
            Self::InvalidSubprotocol => "the subprotocol header is malformed",
            Self::ForbiddenOrigin => "the request's `Origin` is not its `Host`; `allow_origin` admits other origins",
            Self::HixieDisabled => {
                "a legacy hixie handshake arrived; only `hixie` admits it, and not through hyper or `accept_framed`"
            }
            Self::HixieDraft76 => "a handshake of hixie draft 76 (hybi-00) arrived, which is not supported",
            #[cfg(feature = "hixie")]
            Self::HixieOrigin => "a hixie handshake must have one `Origin` header, in ASCII",
            Self::TooManyConnections => "the server has reached `max_connections`; try again later",
            Self::SubprotocolNotOffered => "the server chose a subprotocol that the client did not offer",
            Self::ReservedHeader => "the server added a header that is reserved for the handshake",
            Self::Extension(error) => return error.fmt(f),
            #[cfg(feature = "hyper")]
            Self::NotUpgradable => "the HTTP server cannot hand over this request's connection",
            Self::UnescapedTarget { character } => {
                let (name, code) = (if *character == ' ' { "space" } else { "character" }, u32::from(*character));
                return write!(f, "the request's target holds the {name} {character:?}; send it as %{code:02X}");
            }
            Self::UnexpectedProxyHeader => {
                "a PROXY protocol header arrived from an address that `proxy_protocol` does not list"
            }
            Self::MissingProxyHeader => "no PROXY protocol header arrived from an address that `proxy_protocol` lists",
            Self::MalformedProxyHeader => "the PROXY protocol header is malformed",
            Self::TooManyConnectionsFromAddress => {
                "this address has reached `max_connections_per_address`; try again later"
            }
            Self::TooManyHandshakesFromAddress => {
                "this address has reached `max_pending_handshakes_per_address`; try again later"
            }
            Self::ShuttingDown => "the server is shutting down; try again later",
        })
    }
}

impl std::error::Error for HandshakeError {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        match self {
            #[cfg(all(feature = "tls", not(target_family = "wasm")))]
            Self::Tls(error) => Some(error),
            Self::Extension(error) => error.source(),
            _ => None,
        }
    }
}
