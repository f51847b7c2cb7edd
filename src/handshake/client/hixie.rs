//! The client's handshake of draft-hixie-thewebsocketprotocol-65, section 4.1.

use http::header::ORIGIN;
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};

use super::endpoint::Endpoint;
use super::response::{HeadReader, check_opening_bytes};
use crate::config::Config;
use crate::error::{ConnectCause, HandshakeError};
use crate::handshake::head;

const PREAMBLE: &[u8] = b"HTTP/1.1 101 Web Socket Protocol Handshake\r\nUpgrade: WebSocket\r\nConnection: Upgrade\r\n";

/// One handshake: what to send, and what the server has to repeat.
pub(crate) struct HixieHandshake<'a> {
    endpoint: &'a Endpoint,
    headers: &'a HeaderMap,
    protocol: Option<&'a str>,
    origin: Vec<u8>,
    config: &'a Config,
    finder: head::Finder,
    /// For a response other than the draft's, so that a refusal reaches the application like any other.
    refusal: HeadReader,
}

impl<'a> HixieHandshake<'a> {
    pub(crate) fn new(
        endpoint: &'a Endpoint,
        headers: &'a HeaderMap,
        protocol: Option<&'a str>,
        config: &'a Config,
    ) -> Self {
        let origin = match headers.get(ORIGIN) {
            Some(origin) => origin.as_bytes().trim_ascii().to_ascii_lowercase(),
            None => endpoint.http_origin().into_bytes(),
        };
        let (finder, refusal) = (head::Finder::new(config.max_head_size), HeadReader::new(config));
        Self { endpoint, headers, protocol, origin, config, finder, refusal }
    }

    /// The request, by steps 5 to 10 of the draft.
    pub(crate) fn request(&self) -> Vec<u8> {
        let (resource, host) = (self.endpoint.path_and_query(), self.endpoint.host_field());
        let mut out =
            format!("GET {resource} HTTP/1.1\r\nUpgrade: WebSocket\r\nConnection: Upgrade\r\nHost: {host}\r\n")
                .into_bytes();
        head::write_field(&mut out, &ORIGIN, &self.origin);
        if let Some(protocol) = self.protocol {
            head::write_field(&mut out, &HeaderName::from_static("websocket-protocol"), protocol.as_bytes());
        }
        for (name, value) in self.headers.iter().filter(|(name, _)| *name != ORIGIN) {
            head::write_field(&mut out, name, value.as_bytes());
        }
        out.extend_from_slice(b"\r\n");
        out
    }

    /// Reads the response from a buffer that grows between calls, by steps 11 to 23 of the draft. Gives a 101 that has
    /// passed every check, or a refusal, and the offset at which it ends.
    pub(crate) fn read(&mut self, received: &[u8]) -> Result<Option<(Response<()>, usize)>, ConnectCause> {
        check_opening_bytes(received)?;
        if received.iter().zip(PREAMBLE).any(|(got, wanted)| got != wanted) {
            return match self.refusal.read(received)? {
                Some((response, _)) if response.status().is_informational() => Err(ConnectCause::HixiePreamble),
                refusal => Ok(refusal),
            };
        }
        let Some(end) = self.finder.find(received).map_err(ConnectCause::InvalidResponse)? else { return Ok(None) };
        let fields = parse_fields(&received[PREAMBLE.len()..end], self.config.max_head_fields)
            .map_err(ConnectCause::InvalidResponse)?;

        let repeats = |wanted: &str, expected: &[u8]| {
            let named = fields.iter().filter(|(name, _)| name.eq_ignore_ascii_case(wanted.as_bytes()));
            named.map(|(_, value)| *value).eq([expected])
        };
        if !repeats("websocket-origin", &self.origin) {
            return Err(ConnectCause::HixieOrigin);
        }
        if !repeats("websocket-location", self.endpoint.url().as_bytes()) {
            return Err(ConnectCause::HixieLocation);
        }
        if self.protocol.is_some_and(|protocol| !repeats("websocket-protocol", protocol.as_bytes())) {
            return Err(ConnectCause::WrongSubprotocol);
        }
        Ok(Some((to_response(&fields), end)))
    }
}

type Field<'a> = (&'a [u8], &'a [u8]);

/// Parses the fields by steps 14 to 22 of the draft, which are stricter than HTTP about line ends and spaces, and laxer
/// about what a name may hold.
fn parse_fields(lines: &[u8], limit: usize) -> Result<Vec<Field<'_>>, HandshakeError> {
    let mut fields = Vec::new();
    for line in lines.split_inclusive(|&byte| byte == b'\n').filter(|line| *line != b"\r\n") {
        let line = line.strip_suffix(b"\r\n").filter(|line| !line.contains(&b'\r'));
        let line = line.ok_or(HandshakeError::MalformedField)?;
        let colon = line.iter().position(|&byte| byte == b':').filter(|&colon| colon > 0);
        let (name, rest) = line.split_at(colon.ok_or(HandshakeError::MalformedField)?);
        if fields.len() == limit {
            return Err(HandshakeError::TooManyFields { limit });
        }
        fields.push((name, rest.strip_prefix(b": ").unwrap_or(&rest[1..])));
    }
    Ok(fields)
}

/// Fields that HTTP's types cannot hold are left out: the draft says to ignore unknown ones.
fn to_response(fields: &[Field<'_>]) -> Response<()> {
    let mut response = Response::new(());
    *response.status_mut() = StatusCode::SWITCHING_PROTOCOLS;
    for (name, value) in fields {
        if let (Ok(name), Ok(mut value)) = (HeaderName::from_bytes(name), HeaderValue::from_bytes(value)) {
            value.set_sensitive(head::is_sensitive(&name) || name == "websocket-location");
            let _ = response.headers_mut().try_append(name, value);
        }
    }
    response
}
