//! Reads from an HTTP/2 server's first frame whether it takes WebSockets (RFC 8441 section 3).

use super::response::check_opening_bytes;
use crate::error::ConnectCause;

const FRAME_HEADER: usize = 9;
const SETTINGS: u8 = 4;
const ENABLE_CONNECT_PROTOCOL: [u8; 2] = [0, 8];

/// The verdict, once `received` holds enough for one, which is never more than 64 KiB.
pub(crate) fn check(received: &[u8]) -> Option<Result<(), ConnectCause>> {
    if let Err(tls @ ConnectCause::UnexpectedTls) = check_opening_bytes(received) {
        return Some(Err(tls));
    }
    let (header, payload) = received.split_first_chunk::<FRAME_HEADER>()?;
    let [0, high, low, SETTINGS, ..] = *header else { return Some(Err(ConnectCause::Http2Unsupported)) };
    let (settings, _) = payload.get(..usize::from(u16::from_be_bytes([high, low])))?.as_chunks::<6>();
    Some(match settings.iter().rfind(|setting| setting.starts_with(&ENABLE_CONNECT_PROTOCOL)) {
        Some([_, _, 0, 0, 0, 1]) => Ok(()),
        _ => Err(ConnectCause::ExtendedConnectUnsupported),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_verdict_waits_for_the_whole_frame_and_the_last_value_counts() {
        let mut frame = *b"\0\0\x0c\x04\0\0\0\0\0\0\x08\0\0\0\0\0\x08\0\0\0\x01";
        assert!((0..frame.len()).all(|cut| check(&frame[..cut]).is_none()));
        assert!(matches!(check(&frame), Some(Ok(()))));
        frame[FRAME_HEADER..].rotate_left(6);
        assert!(matches!(check(&frame), Some(Err(ConnectCause::ExtendedConnectUnsupported))));
    }
}
