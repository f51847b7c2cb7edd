//! From the bytes of a request's head to an HTTP request.

use bytes::Bytes;
use http::{Method, Request, Uri};

use super::request::is_hixie;
use super::target::RequestLine;
use crate::error::HandshakeError;
use crate::handshake::head::{field_slots, header_map, require_complete, version};

/// Parses a whole request head, as measured by [`Finder`](crate::handshake::head::Finder).
pub(crate) fn parse_request(head: &[u8], max_fields: usize) -> Result<Request<()>, HandshakeError> {
    match parse_strictly(Bytes::copy_from_slice(head), max_fields) {
        Err(error @ (HandshakeError::MalformedStartLine | HandshakeError::InvalidTarget)) => {
            let Some(line) = RequestLine::split(head) else { return Err(error) };
            let request = parse_strictly(line.with_escaped_target()?.into(), max_fields)?;
            // A hixie answer has to repeat the target exactly as it was sent.
            if is_hixie(request.headers()) { Err(error) } else { Ok(request) }
        }
        outcome => outcome,
    }
}

/// Whether these bytes can begin a request, so that another protocol is refused without waiting for a whole head.
pub(crate) fn may_begin_request(received: &[u8]) -> bool {
    !matches!(
        require_complete(httparse::Request::new(&mut []).parse(received), 0),
        Err(HandshakeError::MalformedStartLine)
    ) || RequestLine::may_begin(received)
}

fn parse_strictly(head: Bytes, max_fields: usize) -> Result<Request<()>, HandshakeError> {
    let mut fields = field_slots(&head, max_fields);
    let mut parsed = httparse::Request::new(&mut fields);
    require_complete(parsed.parse(&head), max_fields)?;

    let method = Method::from_bytes(parsed.method.unwrap_or_default().as_bytes());
    let target = Uri::from_maybe_shared(head.slice_ref(parsed.path.unwrap_or_default().as_bytes()));
    let mut request = Request::new(());
    *request.method_mut() = method.map_err(|_| HandshakeError::MalformedStartLine)?;
    *request.uri_mut() = target.map_err(|_| HandshakeError::InvalidTarget)?;
    *request.version_mut() = version(parsed.version);
    *request.headers_mut() = header_map(&head, parsed.headers)?;
    Ok(request)
}
