//! The four parameters of permessage-deflate (RFC 7692, section 7.1), read and written.

use std::fmt;

use super::grammar::Extension;
use crate::error::ExtensionError;

pub(super) const SERVER_NO_CONTEXT_TAKEOVER: &str = "server_no_context_takeover";
pub(super) const SERVER_MAX_WINDOW_BITS: &str = "server_max_window_bits";
pub(super) const CLIENT_MAX_WINDOW_BITS: &str = "client_max_window_bits";
const CLIENT_NO_CONTEXT_TAKEOVER: &str = "client_no_context_takeover";
const EXTENSION_NAME: &str = "permessage-deflate";

/// One offer, or the response.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Parameters {
    pub(super) server_no_context_takeover: bool,
    pub(super) client_no_context_takeover: bool,
    pub(super) server_max_window_bits: Option<u8>,
    /// `Some(None)` is the parameter without a value, which only an offer may have.
    pub(super) client_max_window_bits: Option<Option<u8>>,
}

impl Parameters {
    pub(super) fn parse(extension: &Extension<'_>) -> Result<Self, ExtensionError> {
        if !extension.name.eq_ignore_ascii_case(EXTENSION_NAME.as_bytes()) {
            return Err(ExtensionError::NotOffered);
        }
        let mut parsed = Self::default();
        for parameter in &extension.parameters {
            let name = [
                SERVER_NO_CONTEXT_TAKEOVER,
                CLIENT_NO_CONTEXT_TAKEOVER,
                SERVER_MAX_WINDOW_BITS,
                CLIENT_MAX_WINDOW_BITS,
            ]
            .into_iter()
            .find(|name| parameter.name.eq_ignore_ascii_case(name.as_bytes()))
            .ok_or(ExtensionError::UnknownParameter)?;
            let invalid = ExtensionError::InvalidValue(name);
            let bits = parameter.value.as_deref().map(|value| window_bits(value).ok_or(invalid)).transpose()?;
            let repeated = match (name, bits) {
                (SERVER_NO_CONTEXT_TAKEOVER, None) => std::mem::replace(&mut parsed.server_no_context_takeover, true),
                (CLIENT_NO_CONTEXT_TAKEOVER, None) => std::mem::replace(&mut parsed.client_no_context_takeover, true),
                (SERVER_MAX_WINDOW_BITS, Some(bits)) => parsed.server_max_window_bits.replace(bits).is_some(),
                (CLIENT_MAX_WINDOW_BITS, bits) => parsed.client_max_window_bits.replace(bits).is_some(),
                _ => return Err(invalid),
            };
            if repeated {
                return Err(ExtensionError::RepeatedParameter(name));
            }
        }
        Ok(parsed)
    }
}

impl fmt::Display for Parameters {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(EXTENSION_NAME)?;
        if self.server_no_context_takeover {
            write!(f, "; {SERVER_NO_CONTEXT_TAKEOVER}")?;
        }
        if self.client_no_context_takeover {
            write!(f, "; {CLIENT_NO_CONTEXT_TAKEOVER}")?;
        }
        if let Some(bits) = self.server_max_window_bits {
            write!(f, "; {SERVER_MAX_WINDOW_BITS}={bits}")?;
        }
        match self.client_max_window_bits {
            Some(Some(bits)) => write!(f, "; {CLIENT_MAX_WINDOW_BITS}={bits}"),
            Some(None) => write!(f, "; {CLIENT_MAX_WINDOW_BITS}"),
            None => Ok(()),
        }
    }
}

/// 8 to 15 in decimal, with no sign and no leading zero.
fn window_bits(value: &[u8]) -> Option<u8> {
    match *value {
        [digit @ b'8'..=b'9'] => Some(digit - b'0'),
        [b'1', digit @ b'0'..=b'5'] => Some(10 + (digit - b'0')),
        _ => None,
    }
}
