//! `Sec-WebSocket-Key` and the `Sec-WebSocket-Accept` that answers it.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::HeaderValue;
use rand::RngExt;
use sha1::{Digest, Sha1};

use crate::random;

const GUID: &[u8] = b"258EAFA5-E914-47DA-95CA-C5AB0DC85B11";

/// A fresh value for a client's `Sec-WebSocket-Key`, from a cryptographic generator.
pub fn generate_key() -> String {
    STANDARD.encode(random::with(RngExt::random::<[u8; 16]>))
}

/// The `Sec-WebSocket-Accept` that answers a `Sec-WebSocket-Key`. It does not check that the key is well formed.
///
/// ```
/// use halyard_ws::handshake::derive_accept_key;
///
/// assert_eq!(derive_accept_key(b"dGhlIHNhbXBsZSBub25jZQ=="), "s3pPLMBiTxaQ9kYGzzhZRbK+xOo=");
/// ```
pub fn derive_accept_key(key: &[u8]) -> String {
    accept(key).into_iter().map(char::from).collect()
}

pub(crate) fn generate() -> HeaderValue {
    HeaderValue::try_from(generate_key()).expect("base64 is a valid header value")
}

/// Whether this is the base64 of 16 bytes. The unused bits of the last digit may be set, as they are in the example
/// of RFC 6455 section 4.1.
pub(crate) fn is_valid(key: &[u8]) -> bool {
    let is_digit = |byte: &u8| byte.is_ascii_alphanumeric() || matches!(byte, b'+' | b'/');
    key.strip_suffix(b"==").is_some_and(|digits| digits.len() == 22 && digits.iter().all(is_digit))
}

/// The `Sec-WebSocket-Accept` value for a key.
pub(crate) fn accept(key: &[u8]) -> [u8; 28] {
    let digest = Sha1::new_with_prefix(key).chain_update(GUID).finalize();
    let mut value = [0; 28];
    STANDARD.encode_slice(digest, &mut value).expect("20 bytes are 28 in base64");
    value
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn answers_the_key_of_the_rfc() {
        assert_eq!(&accept(b"dGhlIHNhbXBsZSBub25jZQ=="), b"s3pPLMBiTxaQ9kYGzzhZRbK+xOo=");
    }

    #[test]
    fn generated_keys_are_valid_and_differ() {
        assert!(is_valid(generate().as_bytes()));
        assert_ne!(generate(), generate());
    }

    #[test]
    fn a_key_is_sixteen_bytes_of_base64() {
        assert!(is_valid(b"AQIDBAUGBwgJCgsMDQ4PEC=="));
        for key in ["", "dGhlIHNhbXBsZSBub25jZQ", "dGhlIHNhbXBsZSBub25jZQA=", "dGhlIHNhbXBsZSBub25j!Q==", "AAAA=="] {
            assert!(!is_valid(key.as_bytes()), "{key}");
        }
    }
}
