//! The SOCKS5 exchange (RFC 1928), with a user name and password (RFC 1929).

use url::Host;

use super::endpoint::{Authority, Credentials};
use crate::error::ConnectCause;

const VERSION: u8 = 5;
const NO_AUTHENTICATION: u8 = 0;
const PASSWORD: u8 = 2;
const PASSWORD_VERSION: u8 = 1;
const CONNECT: u8 = 1;
const IPV4: u8 = 1;
const DOMAIN: u8 = 3;
const IPV6: u8 = 4;

/// Names and credentials must be at most 255 bytes long.
pub(crate) struct Socks<'a> {
    destination: &'a Authority,
    credentials: Option<&'a Credentials>,
    awaited: Awaited,
}

/// Bytes to write, then the exact number to read, so that nothing of the tunnel is read with them.
#[derive(Debug, PartialEq)]
pub(crate) struct Step {
    pub(crate) write: Vec<u8>,
    pub(crate) read: usize,
}

#[derive(Clone, Copy)]
enum Awaited {
    Method,
    LoginStatus,
    /// The reply code is read before the rest of the reply, since some proxies cut a refusal short.
    ReplyCode,
    AddressKind,
    Address,
}

impl<'a> Socks<'a> {
    pub(crate) fn start(destination: &'a Authority, credentials: Option<&'a Credentials>) -> (Self, Step) {
        let write = match credentials {
            Some(_) => vec![VERSION, 2, NO_AUTHENTICATION, PASSWORD],
            None => vec![VERSION, 1, NO_AUTHENTICATION],
        };
        (Self { destination, credentials, awaited: Awaited::Method }, Step { write, read: 2 })
    }

    /// Takes the bytes that the last step asked for. `None` means that the tunnel is open.
    pub(crate) fn receive(&mut self, reply: &[u8]) -> Result<Option<Step>, ConnectCause> {
        let (awaited, write, read) = match (self.awaited, reply, self.credentials) {
            (Awaited::Method, [VERSION, PASSWORD], Some(Credentials { user, password })) => (
                Awaited::LoginStatus,
                [vec![PASSWORD_VERSION], length_prefixed(user), length_prefixed(password)].concat(),
                2,
            ),
            (Awaited::Method, [VERSION, NO_AUTHENTICATION], _) | (Awaited::LoginStatus, [_, 0], _) => {
                (Awaited::ReplyCode, self.request(), 2)
            }
            (Awaited::Method, [VERSION, _], _) | (Awaited::LoginStatus, ..) => {
                return Err(ConnectCause::SocksAuthentication);
            }
            (Awaited::ReplyCode, [VERSION, 0], _) => (Awaited::AddressKind, Vec::new(), 3),
            (Awaited::ReplyCode, [VERSION, code], _) => return Err(ConnectCause::SocksRefused(*code)),
            // One byte of the address has been read with its kind. Two bytes of port follow it.
            (Awaited::AddressKind, [_, IPV4, _], _) => (Awaited::Address, Vec::new(), 3 + 2),
            (Awaited::AddressKind, [_, IPV6, _], _) => (Awaited::Address, Vec::new(), 15 + 2),
            (Awaited::AddressKind, [_, DOMAIN, length], _) => (Awaited::Address, Vec::new(), usize::from(*length) + 2),
            (Awaited::Address, ..) => return Ok(None),
            _ => return Err(ConnectCause::NotSocks),
        };
        self.awaited = awaited;
        Ok(Some(Step { write, read }))
    }

    fn request(&self) -> Vec<u8> {
        let (kind, address) = match &self.destination.host {
            Host::Ipv4(ip) => (IPV4, ip.octets().to_vec()),
            Host::Ipv6(ip) => (IPV6, ip.octets().to_vec()),
            Host::Domain(name) => (DOMAIN, length_prefixed(name.as_bytes())),
        };
        [&[VERSION, CONNECT, 0, kind], &*address, &self.destination.port.to_be_bytes()].concat()
    }
}

fn length_prefixed(bytes: &[u8]) -> Vec<u8> {
    [&[bytes.len() as u8], bytes].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What the client wrote, and what it left unread of `replies`.
    fn exchange<'a>(host: &str, login: bool, mut replies: &'a [u8]) -> Result<(Vec<u8>, &'a [u8]), ConnectCause> {
        let destination = Authority { host: Host::parse(host).unwrap(), port: 0x1234 };
        let credentials = Credentials { user: b"me".into(), password: b"pwd".into() };
        let (mut socks, first) = Socks::start(&destination, login.then_some(&credentials));
        let (mut written, mut next) = (Vec::new(), Some(first));
        while let Some(step) = next {
            written.extend(step.write);
            next = socks.receive(replies.split_off(..step.read).unwrap())?;
        }
        Ok((written, replies))
    }

    #[test]
    fn every_kind_of_address_is_written_and_read_exactly() {
        let (written, rest) = exchange("a.b", true, b"\x05\x02\x01\x00\x05\x00\x00\x03\x02xy\0\0rest").unwrap();
        assert_eq!(written, b"\x05\x02\x00\x02\x01\x02me\x03pwd\x05\x01\x00\x03\x03a.b\x12\x34");
        assert_eq!(rest, b"rest");

        let (written, rest) = exchange("127.0.0.1", false, b"\x05\x00\x05\x00\x00\x04sixteen bytes ip\0\0!").unwrap();
        assert_eq!((&*written, rest), (&b"\x05\x01\x00\x05\x01\x00\x01\x7f\0\0\x01\x12\x34"[..], &b"!"[..]));

        let (written, rest) = exchange("[::1]", true, b"\x05\x00\x05\x00\x00\x01four\0\0!").unwrap();
        assert_eq!((&written[7..], rest), (&[&[4][..], &[0; 15], &[1, 0x12, 0x34]].concat()[..], &b"!"[..]));
    }

    #[test]
    fn refusals_and_nonsense_are_named() {
        for (login, replies, cause) in [
            (false, &b"\x05\xff"[..], "SocksAuthentication"),
            (false, b"\x05\x02", "SocksAuthentication"),
            (true, b"\x05\x02\x01\x01", "SocksAuthentication"),
            (false, b"\x05\x00\x05\x04", "SocksRefused(4)"),
            (false, b"HT", "NotSocks"),
            (false, b"\x05\x00\x05\x00\x00\x09\x00", "NotSocks"),
        ] {
            assert_eq!(format!("{:?}", exchange("a.b", login, replies).unwrap_err()), cause);
        }
    }
}
