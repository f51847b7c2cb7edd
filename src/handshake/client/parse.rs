//! Parses a response's head. Like a browser, it passes over a malformed field that the handshake does not depend on.

use bytes::Bytes;
use http::{HeaderName, HeaderValue, Response, StatusCode};

use crate::error::{ConnectCause, HandshakeError};
use crate::handshake::head;

/// Parses a whole head, as measured by [`head::Finder`].
pub(crate) fn parse_response(head: &[u8], max_fields: usize) -> Result<Response<()>, ConnectCause> {
    let head = Bytes::copy_from_slice(head);
    let mut lines = head.split_inclusive(|&byte| byte == b'\n').skip_while(|line| without_line_end(line).is_empty());
    let mut response = parse_status_line(lines.next().unwrap_or_default())
        .ok_or(ConnectCause::InvalidResponse(HandshakeError::MalformedStartLine))?;
    let too_many = |limit| ConnectCause::InvalidResponse(HandshakeError::TooManyFields { limit });

    let mut lines = lines.map(without_line_end).take_while(|line| !line.is_empty()).peekable();
    let mut count = 0;
    while let Some(line) = lines.next() {
        if count == max_fields {
            return Err(too_many(max_fields));
        }
        let continuations = std::iter::from_fn(|| lines.next_if(|line| matches!(line, [b' ' | b'\t', ..])));
        if let Some((name, value)) = parse_field(unfold(head.slice_ref(line), continuations), line, response.status())?
        {
            response.headers_mut().try_append(name, value).map_err(|_| too_many(count))?;
        }
        count += 1;
    }
    Ok(response)
}

pub(crate) fn is_redirect(status: StatusCode) -> bool {
    matches!(status.as_u16(), 301 | 302 | 303 | 307 | 308)
}

fn parse_status_line(line: &[u8]) -> Option<Response<()>> {
    let mut parsed = httparse::Response::new(&mut []);
    // With no fields after the line, success is `Partial`.
    httparse::ParserConfig::default()
        .allow_multiple_spaces_in_response_status_delimiters(true)
        .parse_response(&mut parsed, line)
        .ok()?;
    let mut response = Response::new(());
    *response.status_mut() = StatusCode::from_u16(parsed.code?).ok()?;
    *response.version_mut() = head::version(parsed.version);
    Some(response)
}

/// `None` is a malformed field that can be left out.
fn parse_field(
    field: Bytes,
    first_line: &[u8],
    status: StatusCode,
) -> Result<Option<(HeaderName, HeaderValue)>, ConnectCause> {
    let unnamed = ConnectCause::InvalidResponse(HandshakeError::MalformedField);
    let Some(colon) = first_line.iter().position(|&byte| byte == b':') else {
        // This may be the rest of a value that an LF cut in two, so nothing shows that it is unrelated.
        let first_word = first_line.split(|&byte| byte == b' ').next().unwrap_or_default();
        return Err(
            essential_field(first_word, status).map_or(unnamed, |name| ConnectCause::MalformedField(name.into()))
        );
    };
    let (name, value) = (trim_end(&field[..colon]), trim(&field[colon + 1..]));
    if let (Ok(name), Ok(mut value)) =
        (HeaderName::from_bytes(name), HeaderValue::from_maybe_shared(field.slice_ref(value)))
    {
        value.set_sensitive(head::is_sensitive(&name));
        return Ok(Some((name, value)));
    }
    if let Some(name) = essential_field(name, status) {
        return Err(ConnectCause::MalformedField(name.into()));
    }
    let printable = str::from_utf8(name).ok().filter(|_| head::is_token(name));
    // Some parsers end a line at a CR or a NUL, and would see other fields than we do.
    if field.contains(&b'\r') || field.contains(&0) {
        return Err(printable.map_or(unnamed, |name| ConnectCause::MalformedField(name.into())));
    }
    tracing::debug!(name = printable, "skipping a malformed field of the response");
    Ok(None)
}

/// The proper name of the field, if a response with this status depends on it. Case and punctuation in `name` are
/// ignored, so that a damaged name is still recognised.
fn essential_field(name: &[u8], status: StatusCode) -> Option<&'static str> {
    fn letters(name: &[u8]) -> impl Iterator<Item = u8> {
        name.iter().filter(|byte| byte.is_ascii_alphanumeric()).map(u8::to_ascii_lowercase)
    }
    let names: &[&str] = match status {
        StatusCode::SWITCHING_PROTOCOLS => {
            &["Upgrade", "Connection", "Sec-WebSocket-Accept", "Sec-WebSocket-Protocol", "Sec-WebSocket-Extensions"]
        }
        _ if is_redirect(status) => &["Location"],
        _ => &[],
    };
    names.iter().copied().find(|needed| letters(needed.as_bytes()).eq(letters(name)))
}

/// Joins the lines of a folded field with spaces, as RFC 9112 section 5.2 asks of a client.
fn unfold<'a>(first: Bytes, continuations: impl Iterator<Item = &'a [u8]>) -> Bytes {
    let mut joined: Option<Vec<u8>> = None;
    for line in continuations.map(trim).filter(|line| !line.is_empty()) {
        let joined = joined.get_or_insert_with(|| trim_end(&first).to_vec());
        joined.push(b' ');
        joined.extend_from_slice(line);
    }
    joined.map_or(first, Bytes::from)
}

/// A line without its CRLF or LF.
fn without_line_end(line: &[u8]) -> &[u8] {
    line.strip_suffix(b"\r\n").or_else(|| line.strip_suffix(b"\n")).unwrap_or(line)
}

/// Trims spaces and tabs. `trim_ascii` would also remove a stray CR, which must be reported.
fn trim(mut text: &[u8]) -> &[u8] {
    while let [b' ' | b'\t', rest @ ..] = text {
        text = rest;
    }
    trim_end(text)
}

fn trim_end(mut text: &[u8]) -> &[u8] {
    while let [rest @ .., b' ' | b'\t'] = text {
        text = rest;
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn responses_may_be_folded_and_lack_a_reason() {
        let response = parse_response(b"HTTP/1.0 503\r\nA : one, \r\n \r\n\t two\r\nB:\r\n b\r\n\r\n", 2).unwrap();
        assert_eq!((response.status().as_u16(), response.version()), (503, http::Version::HTTP_10));
        assert_eq!(response.headers()["a"], "one, two");
        assert_eq!(response.headers()["b"], "b");
    }

    #[test]
    fn skipped_fields_count_towards_the_limit() {
        let head = b"HTTP/1.1 200 OK\r\nA a: 1\r\nB: 2\r\n\r\n";
        assert_eq!(parse_response(head, 2).unwrap().headers().len(), 1);
        let outcome = parse_response(head, 1);
        assert!(matches!(outcome, Err(ConnectCause::InvalidResponse(HandshakeError::TooManyFields { limit: 1 }))));
    }
}
