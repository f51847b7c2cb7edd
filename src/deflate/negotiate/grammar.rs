//! The grammar of `Sec-WebSocket-Extensions` (RFC 6455, section 9.1).

use std::borrow::Cow;

use http::HeaderMap;
use http::header::SEC_WEBSOCKET_EXTENSIONS;

use crate::error::ExtensionError;

/// One element of the list: `name *( ";" parameter )`.
pub(super) struct Extension<'a> {
    pub(super) name: &'a [u8],
    pub(super) parameters: Vec<Parameter<'a>>,
}

/// `name [ "=" value ]`, with a quoted value unescaped.
pub(super) struct Parameter<'a> {
    pub(super) name: &'a [u8],
    pub(super) value: Option<Cow<'a, [u8]>>,
}

/// The elements of all the header's lines, in order. HTTP lets a list hold empty elements, which mean nothing.
pub(super) fn extensions(headers: &HeaderMap) -> impl Iterator<Item = Result<Extension<'_>, ExtensionError>> {
    headers
        .get_all(SEC_WEBSOCKET_EXTENSIONS)
        .iter()
        .flat_map(|line| split_outside_quotes(line.as_bytes(), b','))
        .filter(|element| !element.is_empty())
        .map(|element| extension(element).ok_or(ExtensionError::Malformed))
}

fn extension(element: &[u8]) -> Option<Extension<'_>> {
    let mut parts = split_outside_quotes(element, b';');
    let name = parts.next().filter(|name| is_token(name))?;
    Some(Extension { name, parameters: parts.map(parameter).collect::<Option<_>>()? })
}

fn parameter(part: &[u8]) -> Option<Parameter<'_>> {
    let mut sides = part.splitn(2, |&byte| byte == b'=').map(<[u8]>::trim_ascii);
    let name = sides.next().filter(|name| is_token(name))?;
    let value = match sides.next() {
        None => None,
        Some([b'"', quoted @ .., b'"']) => Some(Cow::Owned(unescape(quoted)?)),
        Some(bare) => Some(Cow::Borrowed(bare)),
    };
    value.as_deref().is_none_or(is_token).then_some(Parameter { name, value })
}

fn unescape(quoted: &[u8]) -> Option<Vec<u8>> {
    let mut bytes = quoted.iter().copied();
    let mut plain = Vec::with_capacity(quoted.len());
    while let Some(byte) = bytes.next() {
        plain.push(if byte == b'\\' { bytes.next()? } else { byte });
    }
    Some(plain)
}

/// Heeding quotes keeps text inside another extension's value from being read as an offer.
fn split_outside_quotes(text: &[u8], separator: u8) -> impl Iterator<Item = &[u8]> {
    let (mut quoted, mut escaped) = (false, false);
    text.split(move |&byte| {
        match byte {
            _ if escaped => escaped = false,
            b'\\' => escaped = quoted,
            b'"' => quoted = !quoted,
            _ => return byte == separator && !quoted,
        }
        false
    })
    .map(<[u8]>::trim_ascii)
}

fn is_token(text: &[u8]) -> bool {
    !text.is_empty() && text.iter().all(|byte| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(byte))
}
