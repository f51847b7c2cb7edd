//! Failures of HTTP/2, in either role.

use std::{fmt, io};

use h2::Reason;

/// Why an HTTP/2 stream or connection ended. Its text says who ended it, and what to change.
///
/// A failed opening has it in [`ConnectCause::Http2Failed`](super::ConnectCause::Http2Failed). An open connection has
/// it inside an [`Error::Io`](super::Error::Io) of the kind `ConnectionReset`:
///
/// ```
/// use halyard_ws::{Error, error::Http2Error};
///
/// fn http2_code(error: &Error) -> Option<u32> {
///     let Error::Io(error) = error else { return None };
///     error.get_ref()?.downcast_ref().map(Http2Error::code)
/// }
/// ```
#[derive(Clone, Debug)]
pub struct Http2Error {
    reason: Reason,
    ending: Ending,
    stream: StreamOf,
}

#[derive(Clone, Debug)]
enum Ending {
    PeerReset,
    /// With the frame's debug data, escaped.
    PeerGoAway(Box<str>),
    /// h2 found fault with what the peer sent.
    Violation,
    /// It is not known who ended the stream, because h2 and hyper tell a writer only the code.
    Unknown,
}

/// Whose stream failed, which decides what the reader of the error can change.
#[derive(Clone, Copy, Debug)]
pub(crate) enum StreamOf {
    OpeningClient,
    Client,
    Server,
}

impl Http2Error {
    /// The error code of the RST_STREAM or GOAWAY frame (RFC 9113 section 7), such as 11 for ENHANCE_YOUR_CALM.
    pub fn code(&self) -> u32 {
        self.reason.into()
    }

    pub(crate) fn go_away(reason: Reason, debug_data: &[u8], stream: StreamOf) -> Self {
        Self { reason, ending: Ending::PeerGoAway(debug_data.escape_ascii().to_string().into()), stream }
    }

    pub(crate) fn into_io(self) -> io::Error {
        io::Error::new(io::ErrorKind::ConnectionReset, self)
    }

    fn advice(&self) -> Option<&'static str> {
        use Ending::{Unknown, Violation};
        use StreamOf::{Client, OpeningClient, Server};

        Some(match (self.stream, &self.ending, self.reason) {
            (OpeningClient, Violation, Reason::PROTOCOL_ERROR | Reason::ENHANCE_YOUR_CALM) => {
                "the response may be larger than `max_head_size`, or have what HTTP/2 forbids: an upper-case name, \
                 `Connection`, `Upgrade` or `Transfer-Encoding`"
            }
            (Server, Violation | Unknown, Reason::PROTOCOL_ERROR) => {
                "if the client's CONNECT has a `content-length`, it must leave that out"
            }
            (Server, Violation | Unknown, Reason::ENHANCE_YOUR_CALM) => {
                "if many small messages were waiting to be read, raise hyper's `initial_connection_window_size`"
            }
            (_, Violation, _) => "fix the peer, or use HTTP/1.1",
            (OpeningClient, _, Reason::PROTOCOL_ERROR) => {
                "the server finds the request malformed; check your headers, or remove `http2()`"
            }
            (OpeningClient | Client, _, Reason::HTTP_1_1_REQUIRED) => "the server wants HTTP/1.1, so remove `http2()`",
            (_, _, Reason::INTERNAL_ERROR) => "the peer had an internal error, which its log may explain",
            (_, _, Reason::REFUSED_STREAM) => "the peer did not act on the request, so try again later",
            (_, _, Reason::CONNECT_ERROR) => "a proxy lost its connection to the other end",
            (_, _, Reason::ENHANCE_YOUR_CALM) => "the peer wants less load: fewer messages, pings or connections",
            (_, _, Reason::INADEQUATE_SECURITY) => "the peer wants a newer version of TLS or a stronger cipher",
            (
                _,
                _,
                Reason::PROTOCOL_ERROR
                | Reason::FLOW_CONTROL_ERROR
                | Reason::SETTINGS_TIMEOUT
                | Reason::FRAME_SIZE_ERROR
                | Reason::COMPRESSION_ERROR,
            ) => "the two ends disagree about HTTP/2, so try HTTP/1.1",
            _ => return None,
        })
    }
}

impl fmt::Display for Http2Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.ending {
            Ending::PeerReset => "the peer closed the HTTP/2 stream (",
            Ending::PeerGoAway(_) => "the peer closed the HTTP/2 connection (GOAWAY with ",
            Ending::Violation => "the peer broke a rule or a limit of HTTP/2 (",
            Ending::Unknown => "the HTTP/2 stream was closed (",
        })?;
        match self.code() {
            // These have names in RFC 9113.
            0..=13 => write!(f, "{:?}", self.reason)?,
            code => write!(f, "code {code:#x}")?,
        }
        match &self.ending {
            Ending::PeerGoAway(debug_data) if !debug_data.is_empty() => write!(f, ", \"{debug_data}\")")?,
            _ => f.write_str(")")?,
        }
        self.advice().map_or(Ok(()), |advice| write!(f, "; {advice}"))
    }
}

impl std::error::Error for Http2Error {}

impl StreamOf {
    /// h2's error in our words, and of the kind that a socket would give.
    pub(crate) fn explain(self, error: &h2::Error) -> io::Error {
        let Some(reason) = error.reason() else {
            return match error.get_io() {
                Some(error) if error.kind() != io::ErrorKind::BrokenPipe => super::copy_of(error),
                Some(_) => io::Error::new(io::ErrorKind::BrokenPipe, "the HTTP/2 connection was closed"),
                None => stream_closed(),
            };
        };
        let ending = match (error.is_remote(), error.is_go_away()) {
            (true, true) => Ending::PeerGoAway("".into()),
            (true, false) => Ending::PeerReset,
            _ if error.is_library() => Ending::Violation,
            _ => Ending::Unknown,
        };
        Http2Error { reason, ending, stream: self }.into_io()
    }
}

/// For a stream that has ended without a code to show for it.
pub(crate) fn stream_closed() -> io::Error {
    io::Error::new(io::ErrorKind::ConnectionReset, "the HTTP/2 stream was closed")
}
