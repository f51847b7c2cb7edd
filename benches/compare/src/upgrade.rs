//! The least opening handshake that works between the load and the subjects.

use base64::Engine;
use sha1::{Digest, Sha1};

use crate::Outcome;

pub const END_OF_HEAD: &[u8] = b"\r\n\r\n";
pub const DEFLATE: &str = "permessage-deflate";

pub fn request(extensions: Option<&str>) -> String {
    format!(
        "GET / HTTP/1.1\r\nHost: localhost\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n\
         Sec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\nSec-WebSocket-Version: 13\r\n{}\r\n",
        extensions_line(extensions)
    )
}

pub fn response(request: &[u8], extensions: Option<&str>) -> Outcome<String> {
    let key = str::from_utf8(request)?.lines().find_map(|line| line.strip_prefix("Sec-WebSocket-Key: "));
    let digest = Sha1::digest(format!("{}258EAFA5-E914-47DA-95CA-C5AB0DC85B11", key.ok_or("no key in the request")?));
    Ok(format!(
        "HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n\
         Sec-WebSocket-Accept: {}\r\n{}\r\n",
        base64::engine::general_purpose::STANDARD.encode(digest),
        extensions_line(extensions)
    ))
}

/// Checks that `response` accepts [`request`], with compression exactly if it was offered.
pub fn check(response: &[u8], compressed: bool) -> Outcome {
    let response = str::from_utf8(response)?;
    let accepted = response.starts_with("HTTP/1.1 101") && response.contains("s3pPLMBiTxaQ9kYGzzhZRbK+xOo=");
    if accepted && response.contains(DEFLATE) == compressed { Ok(()) } else { Err("the upgrade was refused".into()) }
}

fn extensions_line(extensions: Option<&str>) -> String {
    extensions.map(|value| format!("Sec-WebSocket-Extensions: {value}\r\n")).unwrap_or_default()
}
