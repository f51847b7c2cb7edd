//! The header of the PROXY protocol, versions 1 and 2, in which a load balancer names the client behind it.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::str::FromStr;

use crate::error::HandshakeError;

const V1_SIGNATURE: &[u8] = b"PROXY ";
const V2_SIGNATURE: &[u8] = b"\r\n\r\n\0\r\nQUIT\n";
/// The longest line of version 1, with its CRLF.
const V1_MAX_LEN: usize = 107;

pub(crate) struct ProxyHeader {
    /// `None` if the balancer speaks for itself, as in a health check, or its client has no IP address.
    pub(crate) client: Option<SocketAddr>,
    pub(crate) len: usize,
}

/// Whether a connection that begins with these bytes has a header, or `None` if it is too early to tell.
pub(crate) fn is_present(received: &[u8]) -> Option<bool> {
    match [V1_SIGNATURE, V2_SIGNATURE] {
        signatures if signatures.iter().any(|signature| received.starts_with(signature)) => Some(true),
        signatures if signatures.iter().any(|signature| signature.starts_with(received)) => None,
        _ => Some(false),
    }
}

/// The header that begins `received`, or `None` until all of it is there.
pub(crate) fn parse(received: &[u8]) -> Result<Option<ProxyHeader>, HandshakeError> {
    match is_present(received) {
        None => Ok(None),
        Some(false) => Err(HandshakeError::MissingProxyHeader),
        Some(true) if received.starts_with(V1_SIGNATURE) => parse_v1(received),
        Some(true) => parse_v2(received),
    }
}

fn parse_v1(received: &[u8]) -> Result<Option<ProxyHeader>, HandshakeError> {
    let Some(end) = received.iter().take(V1_MAX_LEN).position(|&byte| byte == b'\n') else {
        return if received.len() < V1_MAX_LEN { Ok(None) } else { Err(HandshakeError::MalformedProxyHeader) };
    };
    let line = received[V1_SIGNATURE.len()..end].strip_suffix(b"\r").ok_or(HandshakeError::MalformedProxyHeader)?;
    let fields: Vec<_> = line.split(|&byte| byte == b' ').collect();
    let client = match fields[..] {
        [b"UNKNOWN", ..] => return Ok(Some(ProxyHeader { client: None, len: end + 1 })),
        [b"TCP4", ref addresses @ ..] => v1_source::<Ipv4Addr>(addresses),
        [b"TCP6", ref addresses @ ..] => v1_source::<Ipv6Addr>(addresses),
        _ => None,
    };
    Ok(Some(ProxyHeader { client: Some(client.ok_or(HandshakeError::MalformedProxyHeader)?), len: end + 1 }))
}

fn v1_source<Ip: FromStr + Into<IpAddr>>(fields: &[&[u8]]) -> Option<SocketAddr> {
    let [source, destination, source_port, destination_port] = fields else { return None };
    v1_address::<Ip>(destination, destination_port).and(v1_address::<Ip>(source, source_port))
}

fn v1_address<Ip: FromStr + Into<IpAddr>>(ip: &[u8], port: &[u8]) -> Option<SocketAddr> {
    // `parse` would take a sign and leading zeros, which the protocol forbids.
    let port = str::from_utf8(port).ok().filter(|port| *port == "0" || !port.starts_with(['+', '0']))?;
    Some(SocketAddr::new(str::from_utf8(ip).ok()?.parse::<Ip>().ok()?.into(), port.parse().ok()?))
}

fn parse_v2(received: &[u8]) -> Result<Option<ProxyHeader>, HandshakeError> {
    const LOCAL: u8 = 0x20;
    const PROXY: u8 = 0x21;

    let Some((&[command, family, high, low], rest)) = received[V2_SIGNATURE.len()..].split_first_chunk() else {
        return Ok(None);
    };
    // The high half of `family` is unspecified, IPv4, IPv6 or Unix. The low half is unspecified, stream or datagram.
    let source: Option<fn(&[u8]) -> _> = match (command, family >> 4, family & 0xf) {
        (LOCAL, ..) | (PROXY, 0 | 3, 0..=2) | (PROXY, 1 | 2, 0) => None,
        (PROXY, 1, 1 | 2) => Some(v2_source::<4>),
        (PROXY, 2, 1 | 2) => Some(v2_source::<16>),
        _ => return Err(HandshakeError::MalformedProxyHeader),
    };
    let Some(body) = rest.get(..u16::from_be_bytes([high, low]).into()) else { return Ok(None) };
    let client = source.map(|source| source(body).ok_or(HandshakeError::MalformedProxyHeader)).transpose()?;
    Ok(Some(ProxyHeader { client, len: received.len() - rest.len() + body.len() }))
}

/// The body holds both addresses and then both ports. The optional fields behind them are skipped.
fn v2_source<const N: usize>(body: &[u8]) -> Option<SocketAddr>
where
    IpAddr: From<[u8; N]>,
{
    let (source, rest) = body.split_first_chunk::<N>()?;
    let &[high, low, _, _] = rest.get(N..)?.first_chunk()?;
    Some(SocketAddr::new(IpAddr::from(*source), u16::from_be_bytes([high, low])))
}
